"""Builds the zoo's nodes, and tells without `check` whether a fault acts on an input."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core import Dag, Node, node
from dataflow_core.sources import Table


@dataclass(frozen=True)
class Specimen:
    """A function with the window that it declares, or a node that learns."""

    window: int
    code: Any

    def dag(self, frame):
        dag = Dag()
        dag.add("data", Table(frame, freq=frame.index.freqstr))
        learns = isinstance(self.code, Node)
        made = copy.deepcopy(self.code) if learns else node(window=self.window)(self.code)()
        dag.add("specimen", made, "data")
        return dag

    def peeks_on(self, frame):
        """Whether cutting the frame off after some bar changes that bar. It tries every bar."""
        return self._changes(frame, lambda bar: frame.iloc[: bar + 1])

    def overreaches_on(self, frame):
        """Whether some bar changes when it is given just its window. It tries every bar."""
        return self._changes(frame, lambda bar: frame.iloc[bar + 1 - self.window : bar + 1])

    def _changes(self, frame, rows_for):
        function = self.code
        if isinstance(function, Node):
            fitted = copy.deepcopy(function)
            fitted.fit(frame.iloc[: len(frame) // 2])
            function = fitted.predict
        whole = _numbers(function(frame), frame.index)
        for bar in np.random.default_rng(0).permutation(np.arange(self.window, len(frame))):
            alone = _numbers(function(rows_for(bar)), frame.index[[bar]])[0]
            if not np.allclose(alone, whole[bar], rtol=1e-7, atol=1e-9, equal_nan=True):
                return True
        return False


def specimens(table):
    """Return a table's specimens. An entry is a node that learns, or (window, function)."""
    return {
        name: Specimen(entry.window, entry) if isinstance(entry, Node) else Specimen(*entry)
        for name, entry in table.items()
    }


def on_rows(x, rows, instead):
    """Return `x` with the values of `instead` on the marked rows."""
    return x.mask(np.broadcast_to(np.asarray(rows)[:, None], x.shape), instead)


def by_day(x):
    return x.groupby(x.index.normalize())


def like(x, array):
    return pd.DataFrame(array, x.index, x.columns)


def _numbers(result, index):
    return pd.DataFrame(result).reindex(index).to_numpy(float, na_value=np.nan)
