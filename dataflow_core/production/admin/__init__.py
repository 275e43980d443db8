"""Looking after a deployment.

doctor.py tests the configured services for `dataflow doctor`, and with schedule_check.py a system's
schedule. retention.py deletes old captures for `dataflow prune`.
"""
