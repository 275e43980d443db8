format: 1
name: sample
builder: pipeline.py:build
dag: {smooth: {window: 3}}
backtest: {design: train_test, test: 12}
production: {embargo: 10min}
