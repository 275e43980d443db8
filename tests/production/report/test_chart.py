"""The report's chart draws a forecast's quantiles as its band."""

import numpy as np
import pytest

from dataflow_core.graph.data.block import Block
from dataflow_core.production.report import chart
from dataflow_core.timeline.grid import FixedGrid
from dataflow_core.timeline.moments import HOUR
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import compare


def forecast(bars):
    """Return three steps for two entities, each with a band from 1 below to 2 above."""
    offsets = {"": 0, "@0.1": -1, "@0.9": 2}
    fields = {
        f"x+{step}{quantile}": np.full((2, bars), 10.0 * step + offset)
        for step in (1, 2, 3)
        for quantile, offset in offsets.items()
    }
    return Block(FixedGrid(HOUR), Span(0, bars), ("a", "b"), fields)


def panels(production, research, monkeypatch):
    monkeypatch.setattr(chart, "render_png", lambda figure: figure.axes)
    drawn = chart.draw_chart([compare(production, research)], "UTC")
    return {panel.get_title("left"): panel for panel in drawn}


@pytest.mark.parametrize(
    ("bars", "title", "edges"),
    [(9, "x+1, b", {9, 12}), (1, "x, b, issued 1970-01-01 00:00", {9, 12, 19, 22, 29, 32})],
)
def test_the_band_lies_around_its_forecast(bars, title, edges, monkeypatch):
    drawn = panels(forecast(bars), forecast(bars), monkeypatch)
    assert not any("@" in name for name in drawn)
    (band,) = drawn[title].collections
    assert set(band.get_paths()[0].vertices[:, 1]) == edges


def test_a_quantile_that_alone_differs_gets_a_panel(monkeypatch):
    research = forecast(9)
    research.fields["x+3@0.9"][1, 4] += 1
    assert "x+3@0.9, b" in panels(forecast(9), research, monkeypatch)
