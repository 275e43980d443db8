"""Runner classes, which pair a graph with one way to run it, for those who prefer an object."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dataflow_core.engine.dag import Dag, Result
from dataflow_core.engine.streaming.decision import blocks_of
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.research.designs import Design, Expanding, Rolling, Size, TrainTest
from dataflow_core.research.result import Backtest
from dataflow_core.research.setup import Subject
from dataflow_core.research.sweeps import backtest
from dataflow_core.timeline.clocks import Clock
from dataflow_core.timeline.moments import Duration, Moment


@dataclass(frozen=True)
class FitPredictDagRunner:
    """Fit, then predict, as a design says. `run` takes the arguments of `backtest`."""

    dag: Subject
    design: Design = field(default_factory=TrainTest)

    def run(
        self, start: Moment | None = None, end: Moment | None = None, **options: Any
    ) -> Backtest:
        """Backtest the graph on an interval."""
        return backtest(self.dag, self.design, start, end, **options)


@dataclass(frozen=True)
class RollingFitPredictDagRunner:
    """Refit `every` so often on the last `train` or, if `expanding`, on all bars so far."""

    dag: Subject
    train: Size
    every: int | Duration
    gap: Size = 0
    expanding: bool = False

    def run(
        self, start: Moment | None = None, end: Moment | None = None, **options: Any
    ) -> Backtest:
        """Backtest the graph on an interval, with a fit for each fold."""
        design = (Expanding if self.expanding else Rolling)(self.train, self.every, self.gap)
        return backtest(self.dag, design, start, end, **options)


@dataclass(frozen=True)
class RealTimeDagRunner:
    """Stream a fitted graph on a clock. `run` takes the arguments of `Dag.stream`."""

    dag: Dag
    clock: Clock | None = None

    def run(
        self, start: Moment | None = None, end: Moment | None = None, **options: Any
    ) -> dict[str, pd.DataFrame]:
        """Stream an interval to its end, and return each output's bars."""
        bars: dict[str, list[Block]] = {}
        for decision in self.dag.stream(start, end, clock=self.clock, **options):
            for name, block in blocks_of(decision).items():
                bars.setdefault(name, []).append(block)
        return Result({name: to_frame(join_in_time(blocks)) for name, blocks in bars.items()})
