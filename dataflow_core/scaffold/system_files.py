"""The text of a new system's `pipeline.py` and `system.yaml`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from dataflow_core.definition.yaml_text import inline_yaml

_PIPELINE = '''\
"""A forecast from each series' own history{and_inputs}."""

from dataflow_core import {core_names}
from dataflow_core.sources import {source_classes}
{own_node}

def build(config):
    """Build the graph. `config` is the `dag` section of system.yaml."""
    {sources} = {sections}

    # Each line adds a node: its name, what it does, and the names of its inputs.
    dag = Dag()
{lines}
    return dag
'''
_OR_ZERO = '''

@node(per_entity=True, per_field=True)
def or_zero(x):
    """Count a bar without any row as a total of 0.

    Leave this node out if such a bar means that the data is missing, not that nothing happened.
    """
    return x.fillna(0)
'''
_CONFIG = """\
format: 1
name: {name}
builder: pipeline.py:build

dag:
{sources}
  # The arguments of Forecaster. It also takes {unused}.
  forecast:
{forecast}

backtest:
{backtest}

production:
{embargo}  # recipients: [team@example.com]
  schedules: {{{schedules}}}
"""
_FURTHER_ARGUMENTS = ("at", "quantiles", "holidays", "static", "lags", "estimator")


def render_pipeline(source_class: str, is_total: bool, ahead_ids: Sequence[str]) -> str:
    """Return `pipeline.py`.

    Args:
        source_class: The name of the class that reads the target.
        is_total: A bar without a row is 0, and not missing.
        ahead_ids: The nodes that read inputs which are known ahead.
    """
    nodes = [f'"data", {source_class}(data.pop("path"), **data)']
    nodes += ['"totals", or_zero(), "data"'] * is_total
    nodes += [f'"{id}", Table({id}.pop("path"), **{id})' for id in ahead_ids]
    if len(ahead_ids) > 1:
        nodes.append(f'"ahead", nodes.Join(), {", ".join(map(json.dumps, ahead_ids))}')
    inputs = ('"totals"' if is_total else '"data"') + (', ahead="ahead"' if ahead_ids else "")
    nodes.append(f'"forecast", nodes.Forecaster(**config["forecast"]), {inputs}')
    return _PIPELINE.format(
        and_inputs=", and from inputs that are known ahead" if ahead_ids else "",
        core_names="Dag, node, nodes" if is_total else "Dag, nodes",
        source_classes=", ".join(sorted({source_class, *["Table"] * bool(ahead_ids)})),
        sources=", ".join(["data", *ahead_ids]),
        sections=", ".join(f'dict(config["{id}"])' for id in ["data", *ahead_ids]),
        own_node=_OR_ZERO if is_total else "",
        lines="\n".join(f"    dag.add({arguments})" for arguments in nodes),
    )


def render_config(
    name: str,
    source_class: str,
    sources: Mapping[str, Mapping[str, Any]],
    forecast: Mapping[str, Any],
    backtest: Mapping[str, Any],
    embargo: str | None,
    schedules: Mapping[str, str],
) -> str:
    """Return `system.yaml`. `sources` has each source's arguments by its id, the target's first."""
    sections = []
    for id, arguments in sources.items():
        comment = "Inputs known ahead: a Table whose `ahead` must reach the last step."
        if id == "data":
            comment = f"The arguments of {source_class}."
            if embargo is None and "delay" not in arguments:
                comment += " If rows reach the file some time after their bar, add `delay: 5min`."
        sections.append(f"  # {comment}\n  {id}:\n{_render_keys(arguments, 4)}")
    waiting = "  # How long each bar waits for its rows. The schedule of predict should match it.\n"
    return _CONFIG.format(
        name=inline_yaml(name),
        sources="\n".join(sections),
        unused=", ".join(f"`{key}`" for key in _FURTHER_ARGUMENTS if key not in forecast),
        # As JSON, text is quoted. Other YAML readers take 10:00 for a number, and NO for false.
        forecast="\n".join(f"    {key}: {json.dumps(value)}" for key, value in forecast.items()),
        backtest=_render_keys(backtest, 2),
        embargo="" if embargo is None else f"{waiting}  embargo: {embargo}\n",
        schedules=", ".join(f"{job}: {json.dumps(line)}" for job, line in schedules.items()),
    )


def _render_keys(content: Mapping[str, Any], indent: int) -> str:
    return "\n".join(f"{' ' * indent}{key}: {inline_yaml(value)}" for key, value in content.items())
