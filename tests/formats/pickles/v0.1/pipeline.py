from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, nodes, sources


class Nested(Node):
    """Its state is a graph of built-in nodes."""

    window = 4

    def fit(self, x):
        self.inner_ = Dag()
        self.inner_.add("x", sources.Input())
        self.inner_.add("smooth", nodes.RollingMean(4), "x")
        self.model_ = self.graph(x, nodes.Model(Ridge(), 1)).fit()["model"]

    def predict(self, x):
        return self.graph(x, self.model_).predict()["model"]

    def graph(self, x, model):
        dag = Dag()
        dag.add("x", sources.Table(x, freq="1h"))
        dag.include("inner", self.inner_, x="x")
        dag.add("model", model, "inner/smooth")
        return dag


class Chosen(Node):
    """Its state is one of its settings, a built-in node, which skops can hold too."""

    window = 4

    def __init__(self, calm, wild):
        self.calm, self.wild = calm, wild

    def fit(self, x):
        self.node_ = self.wild if x.diff().std().max() > 0.1 else self.calm

    def predict(self, x):
        dag = Dag()
        dag.add("x", sources.Table(x, freq="1h"))
        dag.add("y", self.node_, "x")
        return dag.predict()["y"]


def build(config):
    dag = Dag()
    dag.add("data", sources.Synthetic("2024-01-01", "2024-01-03"))
    dag.add("chosen", Chosen(nodes.Lag(1), nodes.RollingMedian(4)), "data")
    if config["nested"]:
        dag.add("nested", Nested(), "data")
    return dag
