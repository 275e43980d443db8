"""How a `Forecaster` gets from its inputs to features.

Read the modules in this order:

- `layout.py` decides the steps, seasons and lags, from the grid and the node's arguments.
- `panel.py` lays the inputs out as arrays, with `calendar.py` and `static.py`, whose files
  `static_file.py` reads.
- `windows.py` cuts one window for each entity and origin, fills its gaps and scales it.
  `clock.py` takes it across a change of the clocks.
- `features.py` turns windows into features.
"""
