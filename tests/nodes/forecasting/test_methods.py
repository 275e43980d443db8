"""The parts of a Forecaster's recipe, each against an independent computation."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import QuantileRegressor, Ridge

from dataflow_core.kernels.forecasting import seasonal, theta
from dataflow_core.nodes.forecasting.inputs.calendar import (
    describe_bars,
    list_holidays,
    parse_places,
)
from dataflow_core.nodes.forecasting.inputs.features import Features
from dataflow_core.nodes.forecasting.methods import intervals
from dataflow_core.nodes.forecasting.methods.regression import RegressionProblem
from dataflow_core.timeline.frequency import Frequency

NAN = np.nan


def regression_data():
    random = np.random.default_rng(0)
    shared, own = random.normal(size=(400, 3)), random.normal(size=(400, 2))
    targets = shared @ random.normal(size=(3, 2)) + own * [2, -1] + 1
    return Features([shared], [own]), targets + random.standard_t(2, targets.shape)


def test_the_regressions_first_round_is_a_weighted_ridge_for_each_step():
    features, targets = regression_data()
    weights = np.linspace(0.5, 1.5, 400)
    problem = RegressionProblem(features, targets, weights[:, None])
    found = problem.solve(7.0, rounds=1).predict(features)
    for step in range(2):
        x = np.column_stack([features.shared[0], features.by_step[0][:, step], np.ones(400)])
        ridge = Ridge(7.0, fit_intercept=False).fit(x, targets[:, step], weights)
        np.testing.assert_allclose(found[:, step], ridge.predict(x), atol=1e-10)


def test_further_rounds_reach_the_least_absolute_error_of_what_is_known():
    features, targets = regression_data()
    targets[300:, 1] = NAN
    found = RegressionProblem(features, targets, np.ones((400, 1))).solve(1e-6, 2_000)
    for step, count in enumerate([400, 300]):
        x = np.column_stack([features.shared[0], features.by_step[0][:, step]])
        exact = QuantileRegressor(alpha=0).fit(x[:count], targets[:count, step]).predict(x)
        np.testing.assert_allclose(found.predict(features)[:, step], exact, atol=0.03)


def test_gaps_are_filled_from_the_season_before_with_a_fading_change():
    windows = np.array([[NAN, 2, 3, 4, 7, NAN, NAN], [NAN] * 7, [NAN] * 5 + [1, NAN]])
    seasonal.fill_gaps(windows, 2, 0.5)
    expected = [[3, 2, 3, 4, 7, 4 + 2, 7 + 1], [NAN] * 7, [1] * 7]
    np.testing.assert_array_equal(windows, expected)


def test_the_kernels_agree_with_numpy():
    x = np.random.default_rng(0).standard_cauchy((5, 9))
    np.testing.assert_allclose(seasonal.asinh(x), np.arcsinh(x), atol=1e-14)
    np.testing.assert_allclose(seasonal.sinh(seasonal.asinh(x)), x, rtol=1e-12)
    np.testing.assert_allclose(seasonal.matmul(x, x.T), x @ x.T, rtol=1e-12)
    np.testing.assert_allclose(seasonal.mean(x), x.mean(axis=1), rtol=1e-12)


def forecast_by_theta(values, season, steps):
    lengths = np.array([len(values)])
    return theta.forecast(np.array([values], float), lengths, season, np.array(steps))[0]


def test_theta_adds_half_of_a_trend_and_repeats_a_season():
    np.testing.assert_allclose(forecast_by_theta(np.arange(30) * 2, 1, [1, 10]), [59, 68])
    for pattern in ([5, 9, 2, 4], [-1, 0, 3, 8]):
        found = forecast_by_theta(pattern * 5, 4, [1, 2, 3, 4, 5])
        np.testing.assert_allclose(found, pattern + pattern[:1], atol=1e-12)


def test_theta_is_exponential_smoothing_with_drift():
    x = pd.Series(np.random.default_rng(3).normal(size=60).cumsum() * 0.3)
    x += np.random.default_rng(4).normal(size=60)
    started = pd.concat([pd.Series(x[:4].mean()), x])
    levels = {a: started.ewm(alpha=a, adjust=False).mean().to_numpy() for a in theta._SMOOTHING}
    alpha = min(levels, key=lambda a: ((x - levels[a][:-1]) ** 2).sum())
    expected = levels[alpha][-1] + np.polyfit(x.index, x, 1)[0] / 2 * (5 - 1 + 1 / alpha)
    assert 0.05 < alpha < 1
    np.testing.assert_allclose(forecast_by_theta(x, 1, [5]), expected)


def test_conformal_offsets_are_each_steps_quantiles_and_grow_where_no_error_is_known():
    errors = np.random.default_rng(0).normal(size=(20_000, 3)) * [1, 3, NAN]
    offsets = intervals.calibrate(errors, [1, 2, 8], [0.1, 0.9])
    np.testing.assert_allclose(offsets, np.outer([-1.2816, 1.2816], [1, 3, 6]), rtol=0.03)


def test_a_bias_of_the_trial_widens_the_band_on_both_sides():
    errors = np.random.default_rng(0).normal(5, 1, (1_000, 1))
    low, high = intervals.calibrate(errors, [1], [0.1, 0.9])[:, 0]
    assert low == pytest.approx(-high)
    assert (abs(errors) < high).mean() == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("freq", "place", "first", "expected"),
    [
        # The hours that end at 23:00 and at midnight belong to 2 October, and the next to the 3rd.
        ("1h", "DE", "2024-10-02 23:00", [0, 0, 1]),
        ("1h", "DE", "2024-01-06 12:00", [0, 0, 0]),
        ("1h", "de-by", "2024-01-06 12:00", [1, 1, 1]),
        ("1h", ["DE", "US"], "2024-07-04 12:00", [1, 1, 1]),
        # A month's bar is labelled by its end here: April has one holiday, and May three.
        ("MS", "DE", "2024-05-01", [1, 3, 0]),
    ],
)
def test_holidays_are_those_of_the_local_days_in_each_bar(freq, place, first, expected):
    grid = Frequency.parse(freq, None, None).bin_grid("Europe/Berlin")
    bars = grid.span(pd.Timestamp(first, tz="Europe/Berlin").value, None)
    bars = type(bars)(bars.start, bars.start + 3)
    holidays = list_holidays(parse_places(place), grid, bars)
    assert describe_bars(grid, bars, ["holiday"], holidays)["holiday"].tolist() == expected


@pytest.mark.parametrize(
    ("window", "blanked"),
    [
        ([1, 2, 1, 2, 9, NAN, 1, 2], [4]),
        ([1, 2, 1, 2, -9, 9, 1, 2], [4, 5]),
        # It may be a new level, it recurs, it is not recent, or the window is too short to tell.
        ([1, 2, 1, 2, 1, 2, 9, NAN], []),
        ([9, 2, 1, 2, 9, 2, 1, 2], []),
        ([1, 9, 1, 2, 1, 2, 1, 2], []),
        ([NAN, NAN, NAN, 2, 9, 1, 2, 1], []),
    ],
)
def test_only_a_lone_outlier_that_has_passed_is_blanked(window, blanked):
    windows = np.array([window], float)
    seasonal.blank_lone_outlier(windows, 5, 6)
    assert np.flatnonzero(np.isnan(windows[0]) & ~np.isnan(window)).tolist() == blanked
