from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, nodes, sources


class Centre(Node):
    def fit(self, x):
        self.mean_ = x.mean()

    def predict(self, x):
        return x - self.mean_


def build(config):
    dag = Dag()
    dag.add("data", sources.Table("data.csv", "time", "entity", known_at="known_at", freq="1h"))
    dag.add("smooth", nodes.RollingMean(**config["smooth"]), "data")
    dag.add("centred", Centre(), "smooth")
    dag.add("model", nodes.Model(Ridge(), 1), "centred", "data")
    dag.add("total", nodes.CumSum("2024-01-02"), "data")
    return dag
