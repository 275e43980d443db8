import numpy as np
import pytest

from dataflow_core import Dag, DataFlowError, Tile, node, nodes
from dataflow_core.sources import Input, Synthetic, Table
from tests.frames import assert_same_bits, chain, only, panel
from tests.random_graphs import random_graph


@pytest.mark.parametrize("seed", range(120))
def test_any_tiling_of_any_graph_gives_the_same_bits(seed):
    dag, random, times, length = random_graph(seed)
    whole = dag.predict()
    for _ in range(2):
        tile = Tile(
            time=[None, int(random.integers(7, 60)), length, "MS"][random.integers(4)],
            entities=[None, 1, 3, [["e", "b"], ["a"]]][random.integers(4)],
            fields=[None, 1][random.integers(2)],
        )
        assert_same_bits(dag.predict(tile=tile), whole)
    zone = next(iter(whole.values())).index.tz
    edges = times[np.sort(random.choice(range(8, len(times) - 8), 2, replace=False))]
    start, end = edges if edges.tz else edges.tz_localize(zone)
    part = {name: f[(f.index >= start) & (f.index < end)] for name, f in whole.items()}
    again = dag.predict(start, end, tile=int(random.integers(1, 9)))
    assert_same_bits({name: again[name].loc[part[name].index] for name in part}, part)


def test_what_lies_between_meeting_points_still_splits():
    widths = []

    @node(per_entity=True)
    def spy(x):
        widths.append(x.shape[1])
        return x

    chain(panel(entities="abcde"), spy(), nodes.Demean(), spy()).predict(tile=Tile(entities=2))
    assert widths == [2, 2, 1, 2, 2, 1]


def test_months_are_cut_in_the_grids_zone():
    firsts = []

    @node
    def spy(x):
        firsts.append(f"{x.index[0]:%m-%d %H}")
        return x

    chain(panel(24 * 70, tz="Asia/Tokyo"), spy()).predict(tile="MS")
    assert firsts == ["01-01 00", "02-01 00", "03-01 00"]


@pytest.mark.parametrize("tile", [0, -3, "fortnight", Tile(entities=["a"]), Tile(fields=0)])
def test_a_bad_tile_is_refused(tile):
    with pytest.raises(DataFlowError, match="tile"):
        chain(panel()).predict(tile=tile)


def test_a_long_run_can_show_its_progress(capsys):
    chain(panel(), nodes.Log()).predict(tile=50, progress=True)
    assert "100%" in capsys.readouterr().err


def test_synthetic_values_do_not_depend_on_the_tiling_or_on_other_entities():
    fields = ["open", "high", "low", "close", "volume"]
    dag = chain(Synthetic("2024-01-01", "2024-07-01", "1h", ["a", "b"], fields, gaps=0.1))
    whole = only(dag.predict())
    assert_same_bits(only(dag.predict(tile=Tile(1013, 1, 2))), whole)
    alone = only(chain(Synthetic("2024-01-01", "2024-07-01", "1h", ["b"], gaps=0.1)).predict())
    assert_same_bits(alone, whole[[("close", "b")]])
    returns = np.log(whole["close"]).diff()
    assert returns.std().between(0.0095, 0.0105).all()
    assert abs(returns["a"].autocorr()) < 0.05 > abs(returns["a"].corr(returns["b"]))
    assert not (whole["high"] < whole["close"]).any(axis=None)
    assert 0.09 < whole.isna().mean(axis=None) < 0.11


def test_a_sub_graph_is_reused_under_prefixes():
    part = Dag()
    part.add("prices", Input())
    part.add("change", nodes.Diff(), "prices")
    dag = Dag()
    for seed, name in enumerate(["stocks", "bonds"]):
        dag.add(name, Table(panel(seed=seed), freq="1h"))
        dag.include(f"of {name}", part, prices=name)
    assert_same_bits(dag.predict()["of bonds/change"], panel(seed=1).diff())
    with pytest.raises(DataFlowError, match="Input that nothing feeds"):
        part.predict()
