"""The record of the graph in which a state was fitted, and how today's graph differs from it.

A model is right only for features that are computed as they were in its training. So a state file
records each stateful node and all that feed it, and loading warns of any change.

- `record.py` makes the record, and `changes.py` compares two. Start with these.
- `descriptions.py` turns one node's settings into JSON.
- `user_code.py` finds what a user's function or object depends on, with `code_summary.py`.
"""
