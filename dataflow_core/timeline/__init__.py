"""Time as the rest of DataFlow counts it: moments, grids of bars, spans and clocks.

Inside DataFlow a moment is an int64 of nanoseconds since the Unix epoch, and a bar is an integer
position on a grid. Read grid.py first, and then span.py.

- moments.py converts between what users write and nanoseconds.
- durations.py is the one parser of lengths of time, such as "5min" and "1 month".
- frequency.py turns a user's `freq=` into a grid: one of grid.py, wall_clock.py, periods.py or
  exchange.py.
- issues.py has the grid of a forecast that is issued at set times, and the steps of "next day".
- seasons.py counts the bars in a day, a week and a year.
- inference.py guesses `freq=` from times, and edges.py keeps the bars of release 0.1 readable.
- clocks.py tells a stream the time, real or simulated.

To add a kind of grid, subclass `Grid` as a frozen dataclass, build it in frequency.py, and name
it in grid_description.py so that it can be stored.
"""
