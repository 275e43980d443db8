from dataflow_core import Dag, nodes, sources


def build(config):
    dag = Dag()
    dag.add("data", sources.Table("data.csv", "time", freq="1h", tz="Europe/Berlin"))
    dag.add("bins", nodes.Resample("6h", "sum"), "data")
    dag.add("total", nodes.CumSum("2024-07-01"), "bins")
    return dag
