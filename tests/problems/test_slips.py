"""Slips in a problem of one's own, which would otherwise train to a wrong result."""

import pytest

from nncontrol import InputError, Problem
from nncontrol.controls import ScalarControl
from nncontrol.optim import at_most


@pytest.fixture
def problem_with(layer_of):
    def build(*methods):
        base = type("Base", (Problem,), dict.fromkeys(methods, lambda self, *values: 0.0))
        return type("Mine", (base,), {})(layer_of(lambda a: a), {"a": ScalarControl(0.0)})

    return build


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("constraint", "constraints"),
        ("regularisation", "regularization"),
        ("regularizer", "regularization"),
        ("missfit", "misfit"),
        ("experiment_costs", "experiment_cost"),
    ],
)
def test_a_misspelt_method_is_refused(problem_with, typed, meant):
    with pytest.raises(InputError, match=f"`{typed}`.*`{meant}`"):
        problem_with(typed)


@pytest.mark.filterwarnings("error")
def test_helpers_with_similar_names_do_not(problem_with):
    problem_with("constraint", "constraints", "_misfit", "observe_at", "volume")


@pytest.mark.parametrize(
    ("hook", "method", "message"),
    [
        ("constraints", lambda self: {}, r"given \(state, a, b\), in that order\. Let"),
        ("constraints", lambda self, a, state, b: {}, "`a` gets the value of `state`"),
        ("regularization", lambda self, b, a: 0.0, "`b` gets the value of `a`"),
        ("regularization", lambda self, b, *rest: 0.0, "`b` gets the value of `a`"),
    ],
)
def test_arguments_that_would_get_another_value_are_refused(layer_of, hook, method, message):
    parts = {"a": ScalarControl(0.0), "b": ScalarControl(0.0)}
    with pytest.raises(InputError, match=message):
        type("Mine", (Problem,), {hook: method})(layer_of(lambda a, b: a), parts)


def test_the_state_may_be_named_like_a_control(layer_of):
    class Mine(Problem):
        def constraints(self, a, _):
            return {"cap": at_most(a, 1.0)}

    problem = Mine(layer_of(lambda a: 3 * a), {"a": ScalarControl(1.0)})
    assert list(problem.constraints(problem.control(), None)) == ["cap"]
