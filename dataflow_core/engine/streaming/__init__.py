"""Running a graph bar by bar, as data arrives, with the same bits as a batch run.

Start at `stream.py`: `Stream` is what users hold. It waits on the clock, takes pushed rows, and
gives a `Decision` (`decision.py`) at each decision time. A bar is computed in one of two ways:

- The general path serves any graph. `stream_engine.py` keeps the sources and carries, `inbox.py`
  the pushed rows, and `incremental.py` runs the nodes on the bars that are new or have changed.
- The fast path, `fast_path.py`, runs a graph of built-in formulas as one compiled call a bar.

`bar_range.py` chooses where a stream starts and ends. `autosave.py` writes, between bars, the
checkpoint for a restart (`checkpoint.py`) and the capture for a replay (`recorder.py`).
"""
