"""Looking after a deployment.

doctor.py tests the configured services for `dataflow doctor`, and retention.py deletes old
captures for `dataflow prune`.
"""
