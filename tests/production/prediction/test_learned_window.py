from dataflow_core import research
from tests.site import DAY

LONG_SUM = """
    class LongSum(Node):
        def fit(self, x):
            self.window = 100

        def predict(self, x):
            return x.notna().astype(float).rolling(self.window, min_periods=1).sum()

    dag.add("count", LongSum(), "own")
"""


def test_production_and_a_backtest_use_the_window_that_fit_set(site):
    site.write_code(rest=LONG_SUM)
    assert site.fit().promoted
    site.predict()
    assert set(site.published()["value"]) == {100}
    assert site.reconcile().verdict == "match"
    tested = research.backtest(site.path, research.TrainTest(DAY[0])).predictions["count"]
    assert set(tested.to_numpy().ravel()) == {100}
