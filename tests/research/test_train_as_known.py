"""A backtest fits its folds as the system's production fits do."""

import pandas as pd

from dataflow_core import load_system, research
from tests.frames import assert_same_bits


def test_a_backtest_trains_as_known_if_production_does(site):
    site.rows.loc[::7, "known_at"] += pd.Timedelta("90min")
    site.write_data()
    dag, split = load_system(site.path), "2024-01-08"
    fit_time = pd.Timestamp(split) - pd.Timedelta("50min")

    def tested(**production):
        site.write_config(**production)
        return research.backtest(site.path, research.TrainTest(72), check=False).predictions[
            "model"
        ]

    def by_hand(embargo):
        dag.fit(end=split, as_of=fit_time, embargo=embargo)
        return dag.simulate(split, embargo="10min")["model"]

    assert_same_bits(tested(), by_hand(None))
    assert_same_bits(tested(train_as_known=True), by_hand("10min"))
    assert not by_hand(None).equals(by_hand("10min"))
