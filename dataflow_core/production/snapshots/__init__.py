"""Snapshots, called *captures*, of exactly which source rows each production run saw.

With them, a reconciliation can replay a run even after its sources have changed. Start with
captures.py, which writes and reads their files. deltas.py computes what changed between two.
"""
