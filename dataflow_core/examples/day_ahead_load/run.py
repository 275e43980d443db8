"""Backtest the forecast, and print a part of its table. Run it with `python run.py`."""

from pathlib import Path

from dataflow_core import research

if __name__ == "__main__":
    table = research.backtest(Path(__file__).parent).forecasts().dropna(subset="actual")
    error = (table["forecast"] - table["actual"]).abs().sum() / table["actual"].sum()
    covered = table["actual"].between(table["q0.1"], table["q0.9"]).mean()
    print(f"On made-up data, it misses by {error:.1%}, and its 80% band holds {covered:.0%}.")

    print("\nIn the north on Easter Sunday, which had 23 hours, as forecast the morning before:")
    easter = table[(table["entity"] == "north") & (table["time"] == "2024-03-30 10:00")]
    columns = ["target_time", "horizon", "q0.1", "forecast", "q0.9", "actual"]
    print(easter[columns].to_string(index=False, float_format="{:,.0f}".format))
