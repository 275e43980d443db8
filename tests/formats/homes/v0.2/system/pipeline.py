from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, node, nodes, production


@node(window=5, per_entity=True)
def spread(x):
    return x.rolling(5).std()


class Holder(Node):
    def fit(self, x):
        self.held_ = nodes.Lag(2)

    def predict(self, x):
        return x * self.held_.window


def build(config):
    dag = Dag()
    dag.add("data", production.Observations("seen"))
    dag.add("spread", spread(), "data")
    dag.add("smooth", nodes.RollingMean(**config["smooth"]), "spread")
    dag.add("held", Holder(), "smooth")
    dag.add("model", nodes.Model(Ridge(), 1), "held", "data")
    dag.add("total", nodes.CumSum("2024-01-02"), "data")
    return dag
