"""Execute the planner's tiles in this process.

Start at `run.py`, which goes through a run's tiles. `tile_runner.py` runs one tile in its column
groups, and `step_runner.py` runs one node. Around them:

- `fit.py` fits the stateful nodes, and `carries.py` keeps the state of nodes without a window.
  `shared_state.py` and `turns.py` keep fits and calls from overwriting objects that they share.
- `simulation.py` computes each bar from what was known at its decision time, and `single_bar.py`
  does so for one bar, for production.
- `left_out.py` counts the rows that are in no bar, along the ways that `routes.py` finds.
- `strips.py` and `fusion.py` make built-in nodes fast, and change no bit.
- `sinks.py` and `journal.py` write results, and let a killed run go on.
"""
