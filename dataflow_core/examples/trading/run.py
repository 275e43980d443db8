"""Trade the signal in a loop of orders, a simulated broker, and a portfolio that feeds back.

A `System` calls each part once a bar, with the time and its inputs. Each input is a frame with a
row for each asset, or None if its part gave nothing.

Run it with `python run.py`, or `python run.py FOLDER` for your own bars.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from dataflow_core import Dag, System, load_system

CASH = 1_000_000.0


@dataclass
class Broker:
    """A simulated broker, whose fee is the share `cost` of the value traded."""

    cost: float = 1e-4

    def __call__(
        self, time: pd.Timestamp, orders: pd.DataFrame | None, bars: pd.DataFrame
    ) -> pd.DataFrame | None:
        """Fill the last bar's orders at this bar's open. An order lapses if there is no price."""
        if orders is None:
            return None
        fills = orders.assign(price=bars["open"]).dropna()
        return fills.assign(fee=(fills["shares"] * fills["price"]).abs() * self.cost)


class Portfolio:
    """The cash and shares held. `marks` has the last known price of each asset."""

    def start(self) -> None:
        """Reset to cash only. A `System` calls this before each run."""
        self.cash, self.shares, self.marks = CASH, pd.Series(dtype=float), pd.Series(dtype=float)

    def __call__(
        self, time: pd.Timestamp, fills: pd.DataFrame | None, bars: pd.DataFrame
    ) -> pd.DataFrame:
        """Book this bar's fills, and return the holdings valued at its close."""
        self.shares = self.shares.reindex(bars.index, fill_value=0.0)
        if fills is not None:
            self.shares = self.shares + fills["shares"].reindex(bars.index, fill_value=0.0)
            self.cash -= (fills["shares"] * fills["price"] + fills["fee"]).sum()
        self.marks = bars["close"].fillna(self.marks)
        equity = self.cash + (self.shares * self.marks).sum()
        book = {"shares": self.shares, "mark": self.marks, "cash": self.cash, "equity": equity}
        return pd.DataFrame(book)


def orders(time: pd.Timestamp, signal: pd.DataFrame, book: pd.DataFrame) -> pd.DataFrame | None:
    """Return the orders that spread the equity, long and short, in proportion to the signal.

    Changes worth no more than 2% of the equity are skipped, to save fees.
    """
    score = signal["signal"].fillna(0.0)
    target = score / max(score.abs().sum(), 1.0) * book["equity"] / book["mark"]
    change = (target - book["shares"]).dropna()
    large = change[(change * book["mark"][change.index]).abs() > 0.02 * book["equity"].iloc[0]]
    return large.to_frame("shares") if len(large) else None


def trading_system(dag: Dag) -> System:
    """Connect a fitted graph, the broker, the portfolio and the orders in a loop."""
    system = System()
    system.add("model", dag)
    # `previous` closes the loop: the broker gets the orders of the bar before.
    system.add("broker", Broker(), orders=system.previous("orders"), bars="model.bars")
    system.add("portfolio", Portfolio(), fills="broker", bars="model.bars")
    system.add("orders", orders, signal="model.signal", book="portfolio")
    return system


def main(folder: str | None = None) -> None:
    """Fit on the first three quarters of the bars, trade the rest, and print the outcome."""
    overrides = {"dag.bars.folder": folder and str(Path(folder).absolute())}
    dag = load_system(Path(__file__).parent, overrides)
    times = dag.predict(outputs="close")["close"].index
    split = times[len(times) * 3 // 4]
    result = trading_system(dag.fit(end=split)).run(split)
    fills, equity = result["broker"], result["portfolio"]["equity"].iloc[-1]
    print(f"From {split}: {len(fills):,} trades, and {fills['fee'].sum():,.0f} in fees.")
    print(f"Equity went from {CASH:,.0f} to {equity:,.0f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
