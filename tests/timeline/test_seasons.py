"""The seasons of each kind of grid."""

import pytest

from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.seasons import natural_seasons


@pytest.mark.parametrize(
    ("freq", "calendar", "seasons"),
    [
        ("1s", None, ()),
        ("1min", None, (1440,)),
        ("15min", None, (96, 672)),
        ("1h", None, (24, 168)),
        ("6h", None, (4, 28)),
        ("7h", None, (24,)),
        ("1D", None, (7, 364)),
        ("B", None, (5, 260)),
        ("W-FRI", None, (52,)),
        ("2W-MON", None, (26,)),
        ("MS", None, (12,)),
        ("QE-NOV", None, (4,)),
        ("YS", None, ()),
        ("30min", "XNYS", (13, 65)),
        ("1D", "XNYS", (5, 250)),
    ],
)
def test_a_grid_has_the_seasons_of_the_calendar(freq, calendar, seasons):
    grid = Frequency.parse(freq, calendar, None).bin_grid("America/New_York")
    assert natural_seasons(grid) == seasons
