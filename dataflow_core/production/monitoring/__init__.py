"""Read-only views of how systems are doing.

history.py lists runs and published values, freshness.py says whether the sources have caught up,
and overview.py gathers what the page in Airflow shows. verdicts.py has the rules for putting
verdicts on a calendar.
"""
