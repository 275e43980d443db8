"""A universe whose members match no entity says so."""

import pytest

from dataflow_core import Tile, nodes
from dataflow_core.errors import DataFlowWarning
from tests.frames import chain, panel

X = panel(5, "abc")


@pytest.mark.parametrize("tile", [None, Tile(entities=1)])
def test_a_universe_warns_only_if_it_has_none_of_the_entities(tile):
    chain(X, nodes.Universe({"a": (None, None)})).predict(tile=tile)
    with pytest.warns(DataFlowWarning, match="members are A, but its input has"):
        chain(X, nodes.Universe({"A": (None, None)})).predict(tile=tile)
