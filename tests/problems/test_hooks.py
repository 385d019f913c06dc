"""A problem's hooks: how they get their values, and mistakes that would train to a wrong result."""

import pytest
import torch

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
        ("figure", "figures"),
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
        ("constraints", lambda self, u, c: {}, r"given \(state, a, b\)\. Let"),
        ("constraints", lambda self, c, state, b: {}, "`state` gets the value of `a`"),
        ("constraints", {"cap": at_most(torch.ones(()), 2)}, "must be a method"),
        ("regularization", lambda self, b, c: 0.0, "`b` gets the value of `a`"),
        ("regularization", 0.1, "must be a method"),
        ("misfit", lambda self, observed, data: 0.0, r"`misfit` is given \(residual\)"),
        ("observe", lambda state: state, r"`observe` is given \(state\)"),
        ("experiment_cost", lambda self, observed, load: 0.0, r"given \(observed\)"),
        ("figures", lambda self: {}, r"`figures` is given \(state\)"),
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


@pytest.mark.parametrize(
    "regularization",
    [
        lambda self, b, a: a - 2 * b,
        lambda self, first, second: first - 2 * second,
        lambda self, a, *rest: a - 2 * rest[0],
        lambda self, b: 3 - 2 * b,
        lambda self, a, weight=2: a - weight * 5,
        lambda self, b, weight=2, a=None: a - weight * b,
        lambda self, *, b, a: a - 2 * b,
        lambda self, b, **others: others["a"] - 2 * b,
        lambda self, p=None, q=None, weight=2: p - weight * q,
    ],
)
@pytest.mark.parametrize(
    "constraints",
    [
        lambda self, u, b, a: {"c": at_most(u + a - 2 * b, 0.0)},
        lambda self, u, a, weight=2: {"c": at_most(u + a - weight * 5, 0.0)},
        lambda self, b, state: {"c": at_most(state + 3 - 2 * b, 0.0)},
        lambda self, b, first, second: {"c": at_most(b + first - 2 * second, 0.0)},
        lambda self, b, a: {"c": at_most(a * b + a - 2 * b, 0.0)},
        lambda self: {"c": at_most(self.control() - 7, 0.0)},
    ],
)
def test_hooks_get_what_they_name(layer_of, regularization, constraints):
    kind = type("Mine", (Problem,), {"regularization": regularization, "constraints": constraints})
    problem = kind(layer_of(torch.mul), {"a": ScalarControl(3.0), "b": ScalarControl(5.0)})
    terms = problem.objective_terms(problem.fitted_batch())
    assert (float(terms.regularization), terms.constraints["c"].value.item()) == (-7, 8)


def test_a_hook_that_is_set_later_is_bound_anew(layer_of):
    problem = Problem(layer_of(torch.mul), {"a": ScalarControl(3.0), "b": ScalarControl(5.0)})
    for hook, wanted in [(lambda b: b, 5), (lambda a: a, 3)]:
        problem.regularization = hook
        assert float(problem.objective_terms(problem.fitted_batch()).total) == 15**2 + wanted


def test_a_control_cannot_use_a_declaration_for_its_own_ends(layer_of):
    control = ScalarControl(1.0)
    control.samples = 100
    with pytest.raises(InputError, match="rename them"):
        Problem(layer_of(torch.clone), {"a": control})
