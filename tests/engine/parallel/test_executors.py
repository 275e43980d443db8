import contextlib
import os
import signal

import pytest

from dataflow_core import DataFlowError, Tile, load_system, node, nodes
from dataflow_core.research import Rolling, backtest
from dataflow_core.sources import ParquetSink, Table
from tests.engine.streaming.test_stream import FRAME, remembering
from tests.frames import assert_same_bits, chain, long, only
from tests.random_graphs import random_graph

OWN_STATE = """
    from shapes import Centre

    dag.add("centred", Centre(), "own")
    dag.add("model", nodes.Model(Ridge(), 2, target="x"), "centred", "data")
"""
SHAPES = """
from dataflow_core import Node

class Centre(Node):
    per_entity = True

    def fit(self, x):
        self.mean_ = x.mean()

    def predict(self, x):
        return x - self.mean_[x.columns]
"""


@pytest.mark.parametrize("seed", range(40))
def test_the_task_graph_gives_the_bits_of_a_plain_run(seed):
    dag, random, _, _ = random_graph(seed)
    tile = Tile(int(random.integers(20, 90)), [None, 1, 2, [["e", "a"]]][seed % 4])
    assert_same_bits(dag.predict(tile=tile, executor="threads"), dag.predict())


def test_carries_and_failures_on_threads():
    dag = remembering(FRAME)
    assert_same_bits(dag.predict(tile=Tile(9, 2), workers=3), dag.predict())
    with pytest.raises(DataFlowError, match="'n0' failed on the bars.*ZeroDivisionError"):
        chain(FRAME, node(lambda x: 1 / 0)()).predict(workers=2)


@pytest.mark.parametrize("mode", ["batch", "simulate"])
def test_every_executor_gives_the_same_bits_with_users_code_and_one_cache(site, cluster, mode):
    (site.folder / "shapes.py").write_text(SHAPES)
    site.write_code("return x.rolling(3).std() * SCALE", OWN_STATE)
    options = {"design": Rolling("5D", "2D"), "tile": Tile("3D", 2), "mode": mode}
    expected = backtest(site.path, workers=1, **options)
    for executor in ("threads", "processes", cluster[0]):
        for cache in (None, site.folder / "cache"):
            result = backtest(site.path, executor=executor, cache=cache, **options)
            assert_same_bits(result.predictions, expected.predictions)
    assert result.cache["misses"].sum() == 0 < result.cache["hits"].sum()
    assert_same_bits(result.fitted().predict(), expected.fitted().predict())
    dag = load_system(site.path).fit()
    assert_same_bits(dag.predict(tile="2D", executor="processes"), dag.predict(tile="2D"))


@pytest.mark.slow
def test_dask_workers_read_and_write_their_tiles_and_one_may_be_killed(cluster, tmp_path):
    address, workers = cluster
    long(FRAME).to_parquet(tmp_path / "in.parquet")
    marks = tmp_path / "marks"
    marks.mkdir()

    @node(window=2, per_entity=True)
    def slow(x, folder=None):
        import time

        if folder:
            (folder / f"{os.getpid()} {x.index[-1].value}").touch()
            time.sleep(0.2)
            if len(list(folder.iterdir())) >= 6:
                # In the middle of a task, and only in the one worker that makes this folder.
                with contextlib.suppress(FileExistsError):
                    folder.with_name("killed").mkdir()
                    os.kill(os.getpid(), signal.SIGKILL)
        return x - x.shift()

    def graph(*ends, **settings):
        source = Table(tmp_path / "in.parquet", "time", "entity", freq="1h")
        return chain(source, slow(**settings), nodes.Demean(), *ends)

    def pids():
        return [int(mark.name.split()[0]) for mark in marks.iterdir()]

    graph(ParquetSink(tmp_path / "out"), folder=marks).predict(tile=3, executor=address)
    assert len(pids()) > 20, "the killed worker's tasks were not run again"
    assert set(pids()) <= set(workers)
    stored = chain(tmp_path / "out", time="time", entity="entity").predict()
    assert_same_bits(only(stored), only(graph().predict()))
