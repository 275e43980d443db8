name: sample
builder: pipeline.py:build
production:
  outputs:
  - bins
  - total
