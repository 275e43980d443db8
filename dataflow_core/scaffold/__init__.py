"""Write the folder of a new system, for `dataflow init`.

Start with `project.py`, which writes the files, from a user's data or from an example. The other
modules look at the data and each choose a part of the settings:

- `proposal.py` the source and the target, and `ahead_inputs.py` the inputs that are known ahead;
- `forecast_settings.py` the `Forecaster`'s arguments;
- `timing.py` the embargo, the schedule and the backtest's design.

`system_files.py` turns those into `pipeline.py` and `system.yaml`.
"""
