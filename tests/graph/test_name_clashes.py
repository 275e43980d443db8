"""Names that only look alike, or that become alike as text, never merge or miss silently."""

import pandas as pd
import pytest

from dataflow_core import Dag, DataFlowError, Tile, node, nodes
from dataflow_core.sources import Table
from tests.frames import long, only, panel, series, through


def combine(built_in, left, right, **options):
    dag = Dag()
    dag.add("left", Table(panel(3, left), freq="1h"))
    dag.add("right", Table(panel(3, right, ["y"]), freq="1h"))
    dag.add("both", built_in, "left", "right")
    return only(dag.predict(**options))


@pytest.mark.parametrize("columns", [[1, "1"], [(1, "a"), ("1", "a")]])
def test_fields_that_become_one_as_text_are_refused(columns):
    def function(x):
        return pd.DataFrame(dict(zip(columns, [x["x"], -x["x"]], strict=True)))

    with pytest.raises(DataFlowError, match="appear twice: 1"):
        through(series([1.0]), node(function)())


def test_an_entity_is_not_both_a_number_and_text_in_one_source():
    wide = panel(3, [1, "1"])
    for data, options in (
        (wide, {}),
        (long(wide), {"time": "time", "entity": "entity"}),
        (panel(3, [1, 2]), {"entities": ["1"]}),
    ):
        with pytest.raises(DataFlowError, match="entity 1 is a number in one place"):
            through(data, **options)


@pytest.mark.parametrize("tile", [None, Tile(2, entities=1)])
@pytest.mark.parametrize(
    "built_in", [nodes.Add(), nodes.Join(), nodes.AsOfJoin("1h"), nodes.FactorResiduals()], ids=repr
)
def test_an_entity_is_not_a_number_in_one_input_and_text_in_another(built_in, tile):
    with pytest.raises(DataFlowError, match="entity 1 is a number in one place"):
        combine(built_in, [1, 2], ["1", "2"], tile=tile)


@pytest.mark.parametrize("tile", [None, Tile(2, entities=1)])
@pytest.mark.parametrize(
    "built_in",
    [nodes.Divide(), nodes.RollingCorr(2), nodes.AsOfJoin("1h"), nodes.FactorResiduals()],
    ids=repr,
)
def test_inputs_need_an_entity_in_common(built_in, tile):
    with pytest.raises(DataFlowError, match="'both'.*no entity in common: one has 1, 2.*'01'"):
        combine(built_in, [1, 2], ["01", 2.0], tile=tile)
    assert combine(built_in, "ab", "bc", tile=tile)["x", "b"].notna().any()
