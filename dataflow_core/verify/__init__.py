"""Checks that a graph's nodes keep their contract, compares two runs, and finds why they differ.

- `compare.py` compares two results cell by cell. Start here: everything else builds on it.
- `contract/` is `check`, which tries to make each node see the future or reach past its window.
- `causes/` finds why production's outputs differ from research's, for the daily reconciliation.
- `recording_replay.py` tells whether a graph still gives what a stream's capture recorded.

`causes` may import `contract`, and both may import `compare.py`, but not the other way round.
"""
