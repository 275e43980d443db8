import pandas as pd

from dataflow_core import Dag, nodes
from dataflow_core.engine.batch.run import run_batch
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.production.pyfunc import results_table
from dataflow_core.sources import Table


def test_numbered_entities_are_served_beside_their_total():
    rows = pd.DataFrame({"time": "2024-01-01 01:00", "store": [2, 10], "sales": [1.0, 2.0]})
    dag = Dag()
    dag.add("stores", Table(rows, "time", "store", freq="1h"))
    dag.add("all", nodes.SumBy(), "stores")
    table = results_table(run_batch(Plan.open(graph_of(dag), ["stores", "all"]), None, None))
    sales = table["stores.sales"].fillna(table["all.sales"])
    assert dict(zip(table["entity"], sales, strict=True)) == {"2": 1, "10": 2, "total": 3}
