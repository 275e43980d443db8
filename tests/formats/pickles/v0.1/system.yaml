name: sample
builder: pipeline.py:build
dag: {nested: true}
