"""Every node but a source needs an input, and `dag.add` says so before anything runs."""

import pandas as pd
import pytest

from dataflow_core import Dag, DataFlowError, Node, System, node, nodes
from dataflow_core.engine.dag import graph_of
from dataflow_core.graph.node import Step
from dataflow_core.testing import assert_keeps_contract
from tests.frames import assert_same_bits, chain, panel, through

NEEDS_INPUT = r"needs at least one input frame.*through a source such as Table"


@node
def no_parameters(): ...


@node
def only_defaults(x=None, scale=2): ...


@node
def only_keywords(**settings): ...


@node
def scaled(x, scale=2):
    return x * scale


@node
def first(*frames):
    return frames[0]


class NoFrame(Node):
    def predict(self): ...


class KeywordFrame(Node):
    def predict(self, *, x): ...


class FitsOnNothing(NoFrame):
    def fit(self): ...


class OptionalFrame(Node):
    def predict(self, x=None):
        return x


FUNCTION_REPAIR = r"\(\) a parameter that has no default and is not given as a setting"
CLASS_REPAIR = r"`def predict\(self, x\)`"
TAKE_NO_INPUT = [
    pytest.param(subject, repair, id=repr(subject))
    for subject, repair in [
        (no_parameters(), FUNCTION_REPAIR),
        (only_defaults(), FUNCTION_REPAIR),
        (only_keywords(), FUNCTION_REPAIR),
        (scaled(x=1), FUNCTION_REPAIR),
        (NoFrame(), CLASS_REPAIR),
        (KeywordFrame(), CLASS_REPAIR),
        (FitsOnNothing(), CLASS_REPAIR),
    ]
]


@pytest.mark.parametrize(("subject", "repair"), TAKE_NO_INPUT)
@pytest.mark.parametrize(("inputs", "named"), [((), {}), (("data",), {}), ((), {"x": "data"})])
def test_a_node_that_takes_no_input_is_refused(subject, repair, inputs, named):
    dag = chain(panel())
    with pytest.raises(DataFlowError, match=rf"Node 'lonely': .*{NEEDS_INPUT}") as raised:
        dag.add("lonely", subject, *inputs, **named)
    raised.match(repair)
    assert "lonely" not in dag


@pytest.mark.parametrize("subject", [first(), OptionalFrame(), scaled(), nodes.Join()], ids=repr)
def test_a_node_that_is_given_no_input_is_refused(subject):
    with pytest.raises(DataFlowError, match=NEEDS_INPUT) as raised:
        Dag().add("lonely", subject)
    raised.match(r"dag\.add\(id, node, 'input'\)")


@pytest.mark.parametrize("subject", [first(), OptionalFrame(), nodes.Join()], ids=repr)
def test_one_input_is_enough_where_none_is_required(subject):
    assert_same_bits(through(panel(), subject), through(panel()))


def test_an_input_given_by_name_counts():
    dag = chain(panel())
    dag.add("joined", nodes.Join(), old="data")
    assert list(dag.predict()["joined"].columns.unique("field")) == ["old_x"]


@pytest.mark.parametrize(("subject", "repair"), TAKE_NO_INPUT)
def test_the_contract_check_gives_the_same_error(subject, repair):
    for inputs in ((), (panel(),)):
        with pytest.raises(DataFlowError, match=NEEDS_INPUT) as raised:
            assert_keeps_contract(subject, *inputs)
        raised.match(repair)


def test_include_refuses_such_a_node_from_a_graph_that_skipped_the_check():
    # An unpickled graph gets its steps without `add`.
    other, dag = chain(panel()), Dag()
    step = Step("lonely", no_parameters())
    graph_of(other).steps["lonely"] = graph_of(other).producers["lonely"] = step
    with pytest.raises(DataFlowError, match=rf"Node 'part/lonely': .*{NEEDS_INPUT}"):
        dag.include("part", other)
    assert "part/data" not in dag


def test_a_system_refuses_such_a_node_as_a_part_but_takes_a_component_without_inputs():
    system = System()
    system.add("market", chain(panel(bars=3)))
    with pytest.raises(DataFlowError, match="must be a Dag, a function or a callable object"):
        system.add("lonely", no_parameters())
    system.add("hour", lambda time: pd.Series({"hour": time.hour}))
    assert system.run()["hour"]["hour"].tolist() == [0, 1, 2]
