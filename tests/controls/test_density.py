"""The density filter and the projection."""

from functools import partial
from typing import ClassVar

import numpy as np
import pytest
import torch
from pytest import approx
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from ufl import dx

from nncontrol import InputError, Problem, Recipe, fem, optim
from nncontrol.controls import (
    BoundaryControl,
    DensityControl,
    FieldControl,
    NeuralControl,
    ScalarControl,
)
from nncontrol.data import DofData
from nncontrol.networks import MLP
from nncontrol.strategies import Mixed, Phase, PhysicsInformed, Strategy


def cells(nx=6, ny=5):
    mesh = fem.Mesh.rectangle((0, 0), (nx, ny), (nx, ny), "quadrilateral")
    return fem.FunctionSpace(mesh, ("DG", 0))


def test_the_filter_is_a_cone():
    space, raw = cells(), np.random.default_rng(0).random(30)
    x = space.dof_coordinates
    weights = np.maximum(2.4 - np.linalg.norm(x[:, None] - x, axis=2), 0)
    found = DensityControl(FieldControl(space, raw), 2.4).value()
    assert found.tolist() == approx(weights @ raw / weights.sum(axis=1))


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1), ("Lagrange", 2)])
def test_on_a_graded_mesh_it_tends_to_the_convolution(element):
    """A cone of radius r takes x² to x² + r²/6."""
    errors = []
    for count in (100, 400):
        line = fem.Mesh.interval(0, 1, count)
        space = fem.FunctionSpace(fem.Mesh(line.points**2, line.cells), element)
        x = space.dof_coordinates[:, 0]
        found = DensityControl(FieldControl(space, x**2), 0.2).value().detach().numpy()
        errors.append(np.abs(found - x**2 - 0.2**2 / 6)[abs(x - 0.5) < 0.29].max())
    assert errors[1] < errors[0] / 8 < 1e-4


def test_the_projection_keeps_its_ends_and_tends_to_a_step():
    density = DensityControl(FieldControl(np.arange(5.0), [0, 0.2, 0.3, 0.4, 1]), threshold=0.3)
    assert density.value().tolist() == [0, 0.2, 0.3, 0.4, 1]
    density.sharpness = 200
    assert density.value().tolist() == approx([0, 0, 0.5, 1, 1], abs=1e-12)


def test_derivatives():
    density = DensityControl(FieldControl(cells(3, 3)), 1.5, sharpness=3)
    del density.field.parameter

    def value(raw):
        density.field.parameter = raw
        return density.value()

    raw = torch.rand(9, dtype=torch.float64, requires_grad=True)
    assert gradcheck(value, raw, check_forward_ad=True) and gradgradcheck(value, raw)
    assert_close(torch.vmap(value)(raw.expand(2, 9))[1], value(raw))


def test_components_times_and_fixed_values_are_kept_apart(square):
    vectors = fem.FunctionSpace(square.mesh, ("Lagrange", 1, (2,)))
    for field in [
        FieldControl(vectors, [0.2, 0.7]),
        FieldControl(square, lambda x, t: t + 0 * x[:, 0], times=[0, 0.1, 1]),
        BoundaryControl(square, "left", 0.6),
    ]:
        assert_close(DensityControl(field, 0.5).value(), field.value())


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss_newton", "newton_cg", "rprop"])
@pytest.mark.parametrize("network", [False, True])
def test_phases_sharpen_a_field_or_a_network(fit, optimizer, network):
    class Ramp(Problem):
        """Material is worth more on the right, so it should fill the right half."""

        def misfit(self, density):
            return optim.squares(density - torch.tensor(space.dof_coordinates[:, 0] > 4).double())

        def constraints(self, state, density):
            return {"volume": optim.at_most(density.mean(), 0.49)}

    space = cells(8, 2)
    density = DensityControl(FieldControl(space, 0.4, lower=0, upper=1), 1.5)
    problem = Ramp(torch.nn.Identity(), {"density": density})
    if network:
        problem.use_network(MLP(2, 1, width=4))
    recipe = Recipe(optimizer, 30 if optimizer in ("rprop", "lbfgs") else 8)
    phases = [Phase(f"b{b}", recipe, parameters={"control.sharpness": b}) for b in (1, 8)]
    fit(Strategy(problem, phases))
    assert isinstance(density.field, NeuralControl) == network and density.sharpness == 8
    assert density.value().mean() <= 0.49 * (1 + 1e-6)
    assert (density.value() > 0.5).tolist() == (space.dof_coordinates[:, 0] > 4).tolist()


@pytest.mark.parametrize("element", [("DG", 0), ("Lagrange", 1)])
def test_the_solid_is_a_mesh_to_compute_on(tmp_path, element):
    space = fem.FunctionSpace(cells().mesh, element)
    DensityControl(FieldControl(space, lambda x: x[:, 0] / 8)).solid().write(tmp_path / "part.vtu")
    part = fem.FunctionSpace(fem.Mesh.read(tmp_path / "part.vtu"), ("DG", 0))
    one = fem.Function(part)
    assert fem.Functional(one * dx, [one])(part.interpolate(1.0)).item() == approx(2 * 5)


def test_a_phase_that_names_only_the_sharpness_is_told_its_path():
    metal = DensityControl(FieldControl(cells(), 0.5, lower=0, upper=1))
    problem = Problem(torch.nn.Identity(), {"metal": metal})
    problem.metal = metal
    with pytest.raises(InputError, match=r"Did you mean .*`metal\.sharpness`"):
        Strategy(problem, [Phase("sharp", "lbfgs", parameters={"sharpness": 4})])


def test_a_radius_in_other_units_is_refused():
    field = FieldControl(cells(), 0.5, lower=0, upper=1)
    for radius in (0, 1.01, 6.4):
        DensityControl(field, radius)
    for radius in (0.101, 0.99):
        with pytest.warns(UserWarning, match="reaches no neighbour"):
            DensityControl(field, radius)
    for radius, text in [(0.099, "reaches no neighbour"), (6.41, "spans the whole mesh")]:
        with pytest.raises(InputError, match=text):
            DensityControl(field, radius)


@pytest.mark.parametrize("kind", ["field", "network", "swapped"])
@pytest.mark.parametrize("given", [{}, {"lower": 0, "upper": np.inf}, {"log": True}], ids=str)
def test_a_field_without_bounds_gets_them(fit, kind, given):
    space, network = cells(8, 1), torch.nn.Linear(2, 1)
    full = torch.tensor(space.dof_coordinates[:, 0] > 4).double()
    make = partial(NeuralControl, network=network) if kind == "network" else FieldControl
    density = DensityControl(make(space, start=0.5, **given))
    problem = Problem(torch.nn.Identity(), {"density": density}, DofData(space, 9 * full - 4))
    if kind == "swapped":
        problem.use_network(network)
    fit(PhysicsInformed(problem, Recipe("lbfgs", 30)))
    assert density.value().min() >= 0 and density.value().max() <= 1
    assert density.value().tolist() == approx(full.tolist(), abs=1e-2)
    assert ("bounded" in density.state_dict()) == (kind != "field")


def test_stored_weights_of_an_unbounded_network_keep_their_field():
    def network():
        return NeuralControl(cells(), torch.nn.Linear(2, 1), start=0.5)

    plain, first, second = network(), DensityControl(network()), DensityControl(network())
    first.load_state_dict({f"field.{name}": x for name, x in plain.state_dict().items()})
    second.load_state_dict(first.state_dict())
    assert_close(first.value(), plain.value())
    assert_close(second.value(), plain.value())


@pytest.mark.parametrize("given", [{"start": 1.5}, {"upper": 2}, {"lower": -1}], ids=str)
def test_a_field_outside_the_range_is_refused(given):
    with pytest.raises(InputError, match=f"between 0 and 1, but its field's `{next(iter(given))}`"):
        DensityControl(FieldControl(cells(), **given))


@pytest.mark.parametrize("sharpness", [0, 0.7, 2, 40])
def test_full_and_empty_regions_stay_in_range_and_keep_their_slopes(sharpness):
    space = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (0.7, 0.3), (11, 5)), ("Lagrange", 1))
    raw = torch.tensor(space.dof_coordinates[:, 0] < 0.4).double().requires_grad_()
    density = DensityControl(FieldControl(space), 0.13, sharpness=sharpness, threshold=0.35)
    del density.field.parameter

    def value(raw):
        density.field.parameter = raw
        return density.value()

    assert 0 <= value(raw).min() < 1e-15 and 1 - 1e-15 < value(raw).max() <= 1
    assert gradcheck(value, raw, atol=1e-6)


def test_a_network_inside_keeps_its_safe_learning_rate_and_is_not_pretrained():
    class Fast(Problem):
        recipes: ClassVar = {"physics": Recipe("adam", 5, {"lr": 0.5})}

    network = NeuralControl(cells(), torch.nn.Linear(2, 1), lower=0, upper=1)
    problem = Fast(torch.nn.Identity(), {"density": DensityControl(network, 1.5)})
    assert PhysicsInformed(problem).phase.recipe.options["lr"] == 0.01
    with pytest.raises(InputError, match="density is a DensityControl"):
        Mixed(problem)


def test_refusals():
    with pytest.raises(InputError, match="wraps a field or a network"):
        DensityControl(ScalarControl(0.5), 1.0)
    for name, value in [("radius", -1), ("sharpness", float("nan")), ("threshold", 1)]:
        with pytest.raises(InputError, match=f"`{name}` must be a number"):
            DensityControl(FieldControl(cells()), **{name: value})
    with pytest.raises(InputError, match="is it too large"):
        DensityControl(FieldControl(np.linspace(0, 1, 20_000)), 2.0)
