"""Controls feed the layer's inputs by name, and the experiments give those that are left."""

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from torch.testing import assert_close
from ufl import dx, grad, inner

from nncontrol import InputError, Problem, Run, fem, optim
from nncontrol.controls import (
    FieldControl,
    InitialConditionControl,
    ModuleControl,
    ScalarControl,
    ShapeControl,
)
from nncontrol.data import DofData
from nncontrol.strategies import PhysicsInformed


def digits(a, b, c, d=8.0, *, e=9.0):
    return 10_000 * a + 1000 * b + 100 * c + 10 * d + e


def test_any_order_gives_what_pythons_keywords_give(layer_of):
    random = np.random.default_rng(0)
    for _ in range(60):
        numbers = dict(zip("abcde", random.permutation(7) + 1.0, strict=False))
        named = [str(k) for k in random.permutation([*"abcde"])[: random.integers(1, 6)]]
        left = [name for name in "abc" if name not in named]
        parts = [(name, ScalarControl(numbers[name])) for name in named]
        parts.insert(random.integers(len(parts)), ("law", ModuleControl(torch.nn.Linear(1, 1))))
        cases = {"only": tuple(numbers[name] for name in left)} if left else None
        problem = Problem(layer_of(digits), dict(parts), experiments=cases)
        assert problem.control().item() == digits(**{k: numbers[k] for k in named + left})
        assert problem.experiment_input_names == left


@pytest.mark.parametrize("names", ["pqr", "aqc", "AqC"])
def test_other_names_go_by_position(layer_of, names):
    parts = {name: ScalarControl(i + 1.0) for i, name in enumerate(names)}
    assert Problem(layer_of(digits), parts).control().item() == 12389


@pytest.mark.parametrize("names", ["bqc", "cb", "abd"])
def test_names_that_fit_neither_way_are_refused(layer_of, names):
    with pytest.raises(InputError, match=r"not in the order of the layer's inputs \(a, b, c"):
        Problem(layer_of(digits), {name: ScalarControl(1.0) for name in names})


@pytest.mark.parametrize(
    ("names", "message"), [("aCq", "`C` is nearly named like .* `c`"), ("ac", "feeds .* `b`")]
)
def test_a_near_miss_and_an_input_that_nothing_feeds_are_named(layer_of, names, message):
    with pytest.raises(InputError, match=message):
        Problem(layer_of(digits), {name: ScalarControl(1.0) for name in names})


def rod():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    kappa, f = fem.Constant(V.mesh, name="kappa"), fem.Constant(V.mesh, name="f")
    form = (kappa * inner(grad(u), grad(v)) - f * v) * dx
    return V, form, u, kappa, f, [fem.DirichletBC(V, 0.0, "boundary")]


def test_the_experiments_may_give_the_first_input(fit):
    V, form, u, kappa, f, bcs = rod()
    layer, loads = fem.PDELayer(form, u, [f, kappa], bcs), torch.tensor([1.0, 3.0, 4.0]).double()
    data, cases = DofData(V, layer(loads, 2.0), sigma=0.01), dict(enumerate(loads))
    problem = Problem(layer, {"kappa": ScalarControl(1.0)}, data, experiments=cases, holdout=[1])
    fit(PhysicsInformed(problem, "gauss_newton"))
    assert problem.control.value().item() == approx(2)
    slopes = data.values[[0, 2]] / 2 / 0.01
    assert optim.laplace(problem).std(problem.control.value()).item() == approx(1 / slopes.norm())
    found = Run(problem, {}).predict([0.5], experiments={"new": 8.0})
    assert found["state"].item() == approx(8 / 2 / 8)


def test_an_initial_condition_and_a_shape_find_their_inputs_under_any_name():
    V, form, u, kappa, f, bcs = rod()
    times = [0.0, 0.1, 0.3]
    layer = fem.TimeStepper.theta(form, u, times, inputs=[f, V.mesh, kappa], series=[f], bcs=bcs)
    parts = {
        "kappa": ScalarControl(2.0),
        "rod": ShapeControl(V.mesh, "right"),
        "f": ScalarControl([1.0, 2.0, 3.0], times=times),
        "start": InitialConditionControl(V, 1.0),
    }
    values = [parts[name].value() for name in ("start", "f", "rod", "kappa")]
    assert_close(Problem(layer, parts).control(), layer(*values))
    with pytest.raises(InputError, match="not in the order"):
        Problem(layer, parts | {"start": FieldControl(V, 1.0)})
