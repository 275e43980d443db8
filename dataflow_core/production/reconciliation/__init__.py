"""The job `reconcile`, which compares what production published with what research computes.

Research is a batch run of today's code and config on today's data, with the fitted state that
production used. One call goes through these files, in this order:

1. `reconcile_job.py`: `reconcile` leads through the steps, and hands the result to `report/`.
2. `interval.py`: chooses the bars to cover.
3. `audit.py`: compares each published cell with research, and finds the bars that are missing.
4. `replays.py`: where cells differ, replays production from its captures. The experiments that
   name each cause are in `verify/causes`.

`bar_replay.py` is `dataflow replay --bar`, which shows one published bar node by node.
"""
