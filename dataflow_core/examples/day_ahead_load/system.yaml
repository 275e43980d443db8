name: day-ahead-load
description: >-
  Tomorrow's hourly electricity load in three zones, in megawatts, with an 80% band.
  The load and the weather forecasts are made up.
builder: pipeline.py:build

dag:
  forecast:
    steps: next day  # 23 or 25 hours where the clocks change
    at: "10:00"
    quantiles: [0.1, 0.9]
    holidays: DE

backtest:
  design: rolling
  train: 730D
  every: MS

production:
  # The forecast of 10:00 waits this long for its rows, and predict runs then.
  embargo: 15min
  schedules: {train: "@weekly", predict: "15 10 * * *", reconcile: "@daily", tz: Europe/Berlin}
