name: sample
builder: pipeline.py:build
dag: {window: 2}
