"""`Smooth` and `TotalVariation` against exact integrals, compiled forms and exact minimisers."""

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from random_meshes import VTK, random_mesh, symmetries, unit_grid
from scipy.sparse.linalg import spsolve

from nncontrol import fem
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.controls import (
    BoundaryControl,
    DensityControl,
    FieldControl,
    InitialConditionControl,
    VectorControl,
)
from nncontrol.priors import Smooth, TotalVariation


def rough(cell, n, seed=0, scale=1.0):
    """The unit cube, graded, with its inner points shaken and everything renumbered."""
    dim, rng = len(VTK[cell][0][0]), np.random.default_rng(seed)
    grid = unit_grid(cell, n).to_meshio()
    x, cells = grid.points[:, :dim], grid.cells[0].data
    shake = np.random.default_rng(n).uniform(-1, 1, x.shape) * (0.18 if dim == 3 else 0.24) / n
    x = np.expm1(2 * (x + shake * (x > 1e-9) * (x < 1 - 1e-9))) / np.expm1(2)
    cells = np.take_along_axis(cells, rng.choice(symmetries(cell), len(cells)), 1)
    new = rng.permutation(len(x))
    return fem.Mesh(scale * x[np.argsort(new)], new[rng.permutation(cells)], cell)


def integral(kind, V, function):
    return float(kind(V, 1.0).penalty(V.interpolate(function)))


@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0), ("DG", 1)])
@pytest.mark.parametrize("cell", VTK)
def test_a_linear_field_is_exact_on_any_mesh(cell, element):
    V = fem.FunctionSpace(rough(cell, 2 if element[1] else 3), element)
    slope = np.array([2.0, -1.0, 0.5])[: V.mesh.gdim]
    assert integral(Smooth, V, lambda x: 7 + x @ slope) == approx(slope @ slope)
    if element[1]:
        assert integral(TotalVariation, V, lambda x: x @ slope) == approx(np.linalg.norm(slope))


@pytest.mark.parametrize("scale", [(1e-6, 1e-6), (1e4, 1.0)])
def test_small_and_stretched_cells_are_as_good(scale):
    V = fem.FunctionSpace(rough("triangle", 5, scale=np.array(scale)), ("DG", 0))
    exact = np.prod(scale) * (1 / np.square(scale)).sum()
    assert integral(Smooth, V, lambda x: (x / scale).sum(1)) == approx(exact)


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 1)])
@pytest.mark.parametrize("cell", VTK)
def test_numbering_does_not_matter_and_only_constants_are_free(cell, element):
    spectra = []
    for seed in (0, 1):
        rows = Smooth(fem.FunctionSpace(rough(cell, 3 - element[1], seed), element), 1.0).matrix
        spectra.append(np.linalg.eigvalsh((rows.T @ rows).toarray()))
    assert spectra[0] == approx(spectra[1], rel=1e-3 if element[1] else 1e-9, abs=1e-9)
    assert spectra[0][0] == approx(0, abs=1e-9) and spectra[0][1] > 1e-3


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_minimisers_converge_at_second_order(cell, degree):
    """No rough field undercuts the smooth one: that of ∫|∇m|² + ∫(m − f)² is f / (1 + 2π²)."""
    errors = []
    for n in (10, 40):
        V = fem.FunctionSpace(rough(cell, n), ("DG", degree))
        rows, mass = Smooth(V, 1.0).matrix, V.mass_matrix()
        f = V.interpolate(lambda x: np.cos(np.pi * x).prod(1)).numpy()
        error = spsolve((rows.T @ rows + mass).tocsc(), mass @ f) * (1 + 2 * np.pi**2) - f
        energy = np.square(rows @ f).sum() / (np.pi**2 / 2)
        errors.append([np.sqrt(error @ mass @ error), abs(energy - 1)])
    assert (np.log(np.divide(*errors)) / np.log(4) > 1.7).all() and max(errors[1]) < 0.01


def test_total_variation_on_a_curved_surface_is_the_forms():
    V = fem.FunctionSpace(random_mesh("triangle", True, True, 0, 1)[0], ("DG", 2, (2,)))
    m, rule = fem.Function(V), {"degree": 8}
    size = ufl.sqrt(ufl.inner(ufl.grad(m), ufl.grad(m))) * ufl.dx(**rule)
    form = size + ufl.sqrt(ufl.inner(ufl.jump(m), ufl.jump(m))) * ufl.dS(**rule)
    values = V.interpolate(lambda x: (x.sum(1) + x[:, 0] ** 2, x[:, 1] * x[:, 0]))
    values[V.cell_dofs.copy()] += torch.arange(len(V.cell_dofs))[:, None] * 3.0
    expected = fem.Functional(form, inputs=[m])(values).item()
    assert float(TotalVariation(V, 2.0).penalty(values)) == approx(2 * expected, rel=1e-4)


def test_the_total_variation_of_cell_values_is_that_of_their_staircase():
    V = fem.FunctionSpace(unit_grid("quadrilateral", 20), ("DG", 0))
    assert integral(TotalVariation, V, lambda x: 3.0 * (x[:, 0] > 0.5)) == approx(3)
    assert integral(TotalVariation, V, lambda x: x.sum(1)) == approx(2 * 19 / 20)  # not √2


@pytest.mark.parametrize("degree", [0, 1])
def test_periodic_sides_are_joined(degree):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (32, 3))
    V = fem.FunctionSpace(mesh, ("DG", degree), periodic=[("left", "right")])
    waves = [integral(Smooth, V, lambda x, t=t: np.sin(2 * np.pi * x[:, 0] + t)) for t in (0, 1)]
    assert waves == approx([2 * np.pi**2] * 2, rel=0.01) and waves[0] == approx(waves[1])
    assert integral(TotalVariation, V, lambda x: x[:, 0]) > 1.9


def test_mixed_spaces_and_symmetric_tensors():
    mesh = rough("triangle", 3)
    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("DG", 0)])
    assert integral(Smooth, W, lambda x: (x[:, 0], 2 * x[:, 1], 3 * x[:, 0])) == approx(14)
    assert integral(TotalVariation, W.sub(0), lambda x: (3 * x[:, 0], 4 * x[:, 1])) == approx(5)


def test_controls_on_a_boundary_and_beside_boundary_values():
    V = fem.FunctionSpace(unit_grid("tetrahedron", 2), ("Lagrange", 2))
    for kind, expected in [(Smooth, 25), (TotalVariation, 5)]:
        prior = kind(V, 1.0)
        control = BoundaryControl(V, "left", lambda x: 1 + x @ [9.0, 3.0, 4.0], prior=prior)
        prior.weight = 2.0
        assert float(control.prior.penalty(control.value().detach())) == approx(2 * expected)
    V = fem.FunctionSpace(unit_grid("interval", 4), ("Lagrange", 1))
    bcs = [fem.DirichletBC(V, 5.0, "left")]
    control = InitialConditionControl(V, 1.0, bcs=bcs, prior=TotalVariation(V, 1.0))
    assert float(control.prior.penalty(control.value().detach())) == approx(4)


@pytest.mark.parametrize("kind", [Smooth, TotalVariation])
def test_derivatives_of_a_batch(kind):
    V = fem.FunctionSpace(rough("triangle", 2), ("DG", 1))
    prior, values = kind(V, 0.3), torch.from_numpy(np.random.default_rng(0).normal(size=(2, V.dim)))
    assert float(prior.penalty(values)) == approx(sum(float(prior.penalty(v)) for v in values))
    assert torch.autograd.gradcheck(lambda m: prior.penalty(m).value, values.requires_grad_())


def test_refusals():
    mesh = unit_grid("triangle", 2)
    V, D = (fem.FunctionSpace(mesh, element) for element in [("Lagrange", 1), ("DG", 1)])
    prior = Smooth(V, 1.0)
    cases = [
        *(("positive, finite", Smooth, V, w) for w in (0, -1.0, np.nan, True, "gcv", np.ones(2))),
        ("no evidence", TotalVariation, V, "evidence"),
        ("needs a `fem.FunctionSpace`", Smooth, np.zeros((3, 2)), 1.0),
        ('"Lagrange" or "DG"', Smooth, fem.FunctionSpace(mesh, ("RT", 1)), 1.0),
        (
            "only constants",
            TotalVariation,
            fem.FunctionSpace(unit_grid("interval", 1), ("DG", 0)),
            1.0,
        ),
        ("is of 9 values", prior.penalty, torch.zeros(8)),
        ("give a number", Smooth(V, "evidence").penalty, torch.zeros(9)),
        ("same function space", lambda: FieldControl(D, prior=prior)),
        ("with no `times`", lambda: FieldControl(V, prior=prior, times=[0, 1])),
        ("of a field", lambda: VectorControl([0.0] * 9, prior=prior)),
        ("Along facets", lambda: BoundaryControl(D, "left", prior=Smooth(D, 1.0))),
        ("cannot have a prior", DensityControl, FieldControl(V, prior=prior)),
    ]
    for message, function, *arguments in cases:
        with pytest.raises((InputError, UnsupportedError), match=message):
            function(*arguments)
