"""Show how much better a naive backtest looks than an honest one. Run it with `python run.py`.

`predict` computes each bar from the data as it is now, late flights included. `simulate` uses only
what was known at the time, as production must.
"""

from pathlib import Path

import pandas as pd

from dataflow_core import load_system

SPLIT, END = "2013-07-01", "2014-01-01"


def errors() -> dict[str, float]:
    """Return the mean absolute error, in minutes, of three ways to backtest the same graph."""
    dag = load_system(Path(__file__).parent)
    truth = dag.predict(SPLIT, END, outputs="flights")["flights"]["delay"]
    dag.fit(end=SPLIT)
    runs = {
        "naive backtest": dag.predict(SPLIT, END),
        "honest backtest": dag.simulate(SPLIT, END, embargo="0s"),
    }
    dag.fit(end=SPLIT, embargo="0s")
    runs["honest, and trained on what was known"] = dag.simulate(SPLIT, END, embargo="0s")
    # A forecast is labelled with the bar that made it, so shift it to the bar that it is for.
    misses = {name: run["forecast"]["delay"].shift() - truth for name, run in runs.items()}
    table = pd.DataFrame({name: miss.stack() for name, miss in misses.items()})
    # Score all runs on the same hours and airports.
    return dict(table.dropna().abs().mean())


if __name__ == "__main__":
    print("Mean absolute error of the next hour's delay, July to December:")
    for name, error in errors().items():
        print(f"  {error:5.2f} minutes  {name}")
