"""An argument of a node is not taken for something that it does not say."""

import numpy as np
import pytest

from dataflow_core import DataFlowError, nodes
from tests.frames import series, through


@pytest.mark.parametrize(
    ("built_in", "flag"),
    [(nodes.Returns, "log"), (nodes.Rank, "share"), (nodes.FactorResiduals, "intercept")],
)
def test_text_is_no_flag(built_in, flag):
    with pytest.raises(DataFlowError, match=f"{flag} is 'false', but must be True or False"):
        built_in(**{flag: "false"})
    assert not getattr(built_in(**{flag: np.False_}), flag)


@pytest.mark.parametrize("arguments", [{"names": {"x": None}}, {"prefix": None}])
def test_none_is_no_name(arguments):
    with pytest.raises(DataFlowError, match="Rename takes text"):
        nodes.Rename(**arguments)


def test_without_min_periods_an_exponential_mean_needs_its_whole_window():
    result = through(series([7.0, 7, 7, 7]), nodes.Ewma(0.5, 0.2, min_periods=None))
    np.testing.assert_array_equal(result["x"], [np.nan, np.nan, 7, 7])
