import pickle

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.special import gamma, kv
from torch.testing import assert_close

from nncontrol import InputError, UnsupportedError, fem, priors
from nncontrol.controls import BoundaryControl, FieldControl, InitialConditionControl


def exact(distances, dimension):
    """Matérn's correlation, at distances in units of the length."""
    nu = 2 - dimension / 2
    r = np.sqrt(8 * nu) * distances + 1e-14
    return 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def covariance(prior, every=1):
    return prior.covariance(torch.eye(prior.mean.numel(), dtype=torch.float64)[::every]).numpy()


def errors(prior, points, dimension, every=1):
    """Of the covariance, for a deviation of one and points in units of the length."""
    distances = np.linalg.norm(points[::every, None] - points, axis=2)
    return abs(covariance(prior, every) - exact(distances, dimension))


def space(mesh, degree=1, *shape):
    return fem.FunctionSpace(mesh, ("Lagrange", degree, *shape))


def square(cells, **options):
    return fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells), **options)


def graded(mesh):
    """Cells of very different sizes and shapes, with the points in a random order."""
    order = np.random.default_rng(0).permutation(len(mesh.points))
    points = mesh.points**2
    points[:, 0] += 0.1 * np.sin(np.pi * points[:, 0]) * points[:, -1]
    return fem.Mesh(points[order], order.argsort()[mesh.cells])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("length", [0.3, 5.0])
def test_on_a_line_it_converges_to_the_exact_covariance_up_to_the_ends(length, degree):
    spaces = [space(fem.Mesh.interval(0, 1, cells), degree) for cells in (40, 80)]
    coarse, fine = (
        errors(priors.Matern(V, 1, length), V.dof_coordinates / length, 1).max() for V in spaces
    )
    assert fine < 4e-3
    assert coarse / fine == approx(2 ** (degree + 1), rel=0.15)


@pytest.mark.parametrize(
    ("V", "length", "most"),
    [
        (lambda: space(square(32)), 0.3, 0.07),
        (lambda: space(square(16), 2), 0.3, 0.09),
        (lambda: space(square(10, cell="quadrilateral"), 2), 0.5, 0.08),
        (lambda: space(graded(square(32))), 0.5, 0.08),
        (lambda: space(square(16)), 5.0, 0.09),
        (lambda: space(fem.Mesh.rectangle((0, 0), (1, 0.1), (60, 6))), 2.0, 0.07),
        (lambda: space(fem.Mesh.box((0, 0, 0), (1, 1, 1), (10, 10, 10))), 0.7, 0.14),
        (lambda: space(fem.Mesh.box((0, 0, 0), (1, 1, 1), (7, 7, 7), cell="hexahedron")), 2, 0.14),
    ],
)
def test_the_deviation_is_exact_and_the_correlation_near_at_the_boundary_too(V, length, most):
    V = V()
    found = errors(priors.Matern(V, 1, length), V.dof_coordinates / length, V.mesh.tdim, 7)
    assert found[:, ::7].diagonal().max() < 1e-9
    assert found.max() < most


def test_inside_the_correlation_converges_along_turned_axes():
    axes, length, worst = np.array([[3, 4], [-4, 3]]), np.array([0.3, 0.15]), []
    for cells in (32, 64):
        V = space(square(cells))
        prior = priors.Matern(V, 1, length, axes=axes)
        row = prior.covariance(torch.eye(1, V.dim).double().roll(V.dim // 2))[0].numpy()
        distances = np.linalg.norm((V.dof_coordinates - 0.5) @ axes.T / 5 / length, axis=1)
        worst.append(abs(row - exact(distances, 2)).max())
    assert worst[1] < min(worst[0] / 2, 0.025)


def test_samples_penalty_and_precision_agree_with_the_covariance():
    V = space(graded(square(4)))
    prior = priors.Matern(V, lambda x: 1 + x[:, 0], 0.8, mean=lambda x: x[:, 1])
    C, draws = torch.tensor(covariance(prior)), prior.sample(20_000, seed=1)
    assert_close(prior.sigma, 1 + torch.tensor(V.dof_coordinates[:, 0]))
    assert_close(draws.mean(0), torch.tensor(V.dof_coordinates[:, 1]), atol=0.05, rtol=0)
    assert_close(draws.T.cov(), C, atol=0.1, rtol=0)
    assert_close(prior.precision(C), torch.eye(V.dim).double())
    offset = draws[0] - prior.mean
    assert float(prior.penalty(draws[0])) == approx(float(offset @ C.inverse() @ offset))
    x = draws[0].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: prior.penalty(x).value, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda x: prior.penalty(x).value, x)
    assert_close(pickle.loads(pickle.dumps(prior)).sample(2, seed=1), prior.sample(2, seed=1))
    assert not torch.equal(prior.sample(), prior.sample())


@pytest.mark.parametrize(("unit", "sigma"), [(1e-6, 2e11), (1e5, 1e-13)])
def test_units_and_the_origin_do_not_matter(unit, sigma):
    mesh = square(6)
    prior = priors.Matern(space(mesh.moved(unit * (mesh.points + 1e3))), sigma, 0.5 * unit)
    assert covariance(prior) / sigma**2 == approx(covariance(priors.Matern(space(mesh), 1, 0.5)))


def test_components_are_independent_and_a_sub_space_stands_alone():
    mesh = square(4)
    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    C = covariance(priors.Matern(W, (1, 2, 3), 0.6))
    for part, sigma, degree in [(W.sub(0).sub(1), 2, 2), (W.sub(1), 3, 1)]:
        alone = covariance(priors.Matern(space(mesh, degree), sigma, 0.6))
        assert C[part.dofs][:, part.dofs] == approx(alone)
        assert abs(C[part.dofs]).sum() == approx(abs(alone).sum())
        control = FieldControl(part, prior=priors.Matern(part, sigma, 0.6))
        assert covariance(control.prior) == approx(alone)


def test_a_surface_has_the_prior_of_the_plane_that_it_unrolls_to():
    flat = square(8)
    x, y = flat.points.T
    folded = fem.Mesh(np.column_stack([np.minimum(x, 0.5), y, np.maximum(x - 0.5, 0)]), flat.cells)
    one, other = (covariance(priors.Matern(space(mesh), 1, 0.3)) for mesh in (flat, folded))
    assert one == approx(other, abs=2e-3)


def test_a_boundary_control_gets_a_field_on_its_facets():
    V = space(square(40), 2)
    control = BoundaryControl(V, "left", prior=priors.Matern(V, 1, 0.5, mean=3))
    dofs = V.boundary_dofs("left")
    assert errors(control.prior, V.dof_coordinates[dofs] / 0.5, 1).max() < 5e-3
    assert control.value()[dofs].tolist() == [3] * len(dofs)
    V = space(fem.Mesh.box((0, 0, 0), (1, 1, 1), (2, 16, 16)))
    control = BoundaryControl(V, "left", prior=priors.Matern(V, 1, 0.6))
    assert errors(control.prior, V.dof_coordinates[V.boundary_dofs("left")] / 0.6, 2).max() < 0.08
    V = space(fem.Mesh.interval(0, 1, 9))
    ends = BoundaryControl(V, "boundary", prior=priors.Matern(V, 2, 0.6)).prior
    assert covariance(ends) == approx(4 * np.eye(2))


def test_an_initial_state_is_certain_towards_its_dirichlet_boundary():
    V = space(fem.Mesh.interval(0, 1, 100))
    bcs = [fem.DirichletBC(V, 0.0, "left")]
    prior = InitialConditionControl(V, bcs=bcs, prior=priors.Matern(V, 2, 0.2)).prior
    x = V.dof_coordinates[1:, 0] / 0.2
    # The field less its mirror image.
    assert prior.sigma.numpy() == approx(2 * np.sqrt(1 - exact(2 * x, 1)), abs=0.02)
    assert prior.sigma.numpy() ** 2 == approx(covariance(prior).diagonal())


def test_a_length_below_the_cells_size_is_refused():
    with pytest.raises(InputError, match="cannot hold such a field"):
        priors.Matern(space(square(5)), 2, 0.1)


def test_what_cannot_work_is_refused():
    V = space(square(3))
    for message, arguments in {
        "`sigma` must be positive": (0, 1),
        "`length` must be positive": (1, float("nan")),
        "one for each axis": (1, (1, 2, 3)),
        "`mean` must be finite": (1, 1, float("inf")),
        "mesh's units": (1, 1e15),
    }.items():
        with pytest.raises(InputError, match=message):
            priors.Matern(V, *arguments)
    with pytest.raises(InputError, match="right angles"):
        priors.Matern(V, 1, (1, 2), axes=[(1, 0), (1, 1)])
    with pytest.raises(UnsupportedError, match="continuous"):
        priors.Matern(fem.FunctionSpace(V.mesh, ("DG", 1)), 1, 1)
    with pytest.raises(UnsupportedError, match="bare points"):
        priors.Matern(V.dof_coordinates, 1, 1)
    with pytest.raises(UnsupportedError, match="in time"):
        FieldControl(V, times=[0, 1], prior=priors.Matern(V, 1, 1))
    with pytest.raises(InputError, match="same function space"):
        FieldControl(space(square(3)), prior=priors.Matern(V, 1, 1))
