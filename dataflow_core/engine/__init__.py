"""The engine runs a graph: in batch, in parallel or as a stream, always with the same bits.

Start at `dag.py`, the class that users call. `plan.py` opens a graph's sources, and `planner.py`
decides how a run is cut up: its tiles, column groups, warm-up and fits. The subpackages only
execute what the planner decided. `embargoes.py` chooses the embargo where a call states none,
`fallbacks.py` gathers the notes of forecasts, and `target_leak.py` checks a fit's features.

- `batch/` runs tiles in this process. `simulate`, fits and production use it too.
- `parallel/` turns the same tiles into tasks, for threads, processes or Dask.
- `streaming/` goes on bar by bar, on a clock or as rows are pushed.
- `cache/` keeps each node's results on disk.
- `serialization/` writes and reads fitted state and rows.

`system.py` joins graphs and components in a feedback loop, with `system_run.py` and
`system_graph.py`. `recording.py` replays a stream.
"""
