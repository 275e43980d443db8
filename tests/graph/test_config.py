"""A key of a config that the builder never reads is told of, wherever it stands."""

import pytest

from dataflow_core import DataFlowError
from dataflow_core.definition.overrides import apply_overrides
from dataflow_core.errors import DataFlowWarning
from dataflow_core.graph.config import Config


def test_an_unread_key_in_a_list_of_sections_is_warned_of():
    config = Config({"means": [{"window": 2}, {"windw": 3}], "whole": [{"a": 1}]}, "dag")
    assert [section.get("window", 6) for section in config["means"]] == [2, 6]
    assert config["whole"]
    with pytest.warns(DataFlowWarning, match="'dag.means.1.windw'.*Did you mean 'window'") as seen:
        config.require_all_read()
    assert len(seen) == 1


def test_an_unread_key_in_a_section_is_refused():
    config = Config({"mean": {"windw": 3}}, "dag")
    assert config["mean"].get("window", 6) == 6
    with pytest.raises(DataFlowError, match="'dag.mean.windw'"):
        config.require_all_read()


def test_an_override_reaches_a_key_that_is_a_number():
    content = {"dag": {"weights": {24: 0.5}, 7: {"a": 1}}}
    changed = apply_overrides(content, {"dag.weights.24": 2, "dag.7.a": 3})
    assert changed == {"dag": {"weights": {24: 2}, 7: {"a": 3}}}
