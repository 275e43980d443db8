"""The jobs that make a model version and choose the champion: `fit` and `save_state`.

Start with `fit_job.py`, which has both. It draws on these files:

- `gates.py`: what a version must pass to become the champion.
- `promotion.py`: promotes a version, rolls back, and lists the versions.
- `mlflow_display.py`: the description, metrics, tags and signature that MLflow shows for a fit.

`backtests.py` stands apart: it runs a system's backtests and sweeps as jobs, logged to MLflow.

To add a gate, check it in `gates.find_refusal`. If it needs the fit's own process or data, run it
in `gates.run_fit_gates`, which keeps its outcome as a tag of the fit. Earlier fits lack that tag.
"""
