"""`control.on(mesh)`."""

import copy

import numpy as np
import pytest
import torch
from known_errors import distorted
from pytest import approx

from nncontrol import InputError, UnsupportedError, controls, data, fem, networks, priors

POINTS = np.random.default_rng(0).uniform(0, 1, (25, 2))


def space(mesh, *element):
    return fem.FunctionSpace(mesh, element or ("Lagrange", 1))


def noise(*shape):
    return np.random.default_rng(1).uniform(1, 2, shape)


def edge(V):
    return [fem.DirichletBC(V, lambda x: 1 + x[:, 1], "left")]


KINDS = {
    "field": lambda m: controls.FieldControl(V := space(m), noise(V.dim), log=True),
    "jumps": lambda m: controls.FieldControl(V := space(m, "DG", 1, (2,)), noise(V.dim)),
    "fluxes": lambda m: controls.FieldControl(V := space(m, "RT", 1), noise(V.dim)),
    "complex": lambda m: controls.FieldControl(
        V := fem.FunctionSpace(m, ("Lagrange", 2), complex=True), noise(V.dim) * (1 + 2j), lower=0j
    ),
    "initial": lambda m: controls.InitialConditionControl(V := space(m), noise(V.dim), bcs=edge(V)),
    "network": lambda m: controls.NeuralControl(space(m), lower=0, prior=priors.Weights(1.0)),
    "image": lambda m: controls.GeneratedControl(
        space(m), torch.nn.Identity(), torch.full((2, 2), 2.0, requires_grad=True)
    ),
    "density": lambda m: controls.DensityControl(
        controls.FieldControl(V := space(m), noise(V.dim) - 1)
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_field_is_the_same_on_a_refined_mesh(kind):
    old = KINDS[kind](mesh := distorted(3))
    new = old.on(fine := mesh.refined([0, 5]))
    assert type(new) is type(old) and len(new.value()) > len(old.value())
    assert new.support.space.mesh is fine
    assert new.at(POINTS).detach().numpy() == approx(old.at(POINTS).detach().numpy())


def test_a_copy_moves_without_its_original():
    old = controls.NeuralControl(V := space(distorted(2)), networks.MLP(2, 1))
    new = (other := copy.deepcopy(old)).on(V.mesh.refined())
    assert new.network is other.network is not old.network


def test_bounds_truth_samples_and_times_come_along():
    V, times = space(distorted(3)), [0.0, 1.0]
    upper = np.where(V.dof_coordinates[:, 0] < 0.5, 3.0, np.inf)
    samples = data.Measurements(V, POINTS, POINTS[:, 0], times=0 * POINTS[:, 0], sigma=0.1)
    old = controls.FieldControl(
        V,
        V.interpolate(1.0),
        lower=lambda x, t: t * np.sin(x[:, 0]),
        upper=upper,
        truth=np.outer([1, 2], V.dof_coordinates[:, 1]),
        times=times,
        samples=samples,
    )
    new = old.on(distorted(7))
    x, y = new.support.points.T
    assert new.lower.numpy() == approx(np.outer(times, np.sin(x)))
    assert (new.upper[:, x < 0.25] == 3).all() and new.upper[:, x > 0.45].isinf().all()
    assert new.truth.numpy() == approx(np.outer([1, 2], y))
    assert new.samples.space == new.support.space and new.samples.values.equal(samples.values)


def test_a_start_on_a_curved_bound_stays_within_it():
    V = space(mesh := distorted(2))
    hill = lambda x: x[:, 0] * (1 - x[:, 0])  # noqa: E731
    new = controls.FieldControl(V, V.interpolate(hill), lower=hill).on(mesh.refined())
    assert new.value().detach().numpy() == approx(hill(new.support.points))


def test_priors_are_made_anew_with_what_was_set_later():
    V, fine = space(mesh := distorted(4)), mesh.refined()
    W, mean = space(fine), V.dof_coordinates[:, 0]
    old = controls.FieldControl(V, prior=priors.Matern(V, 2.0, 0.4, mean))
    probe, direct = torch.rand(W.dim).double(), priors.Matern(W, 2.0, 0.4, lambda x: x[:, 0])
    assert float(old.on(fine).prior.penalty(probe)) == approx(float(direct.penalty(probe)))
    old.prior = priors.Smooth(V, "discrepancy")
    old.prior.weight = 3.0
    old.requires_grad_(False)
    new = old.on(fine)
    assert float(new.prior.penalty(W.interpolate(lambda x: 2 * x[:, 0]))) == approx(12)
    assert new.prior.rule == "discrepancy" and not new.parameter.requires_grad
    old.prior = priors.Gaussian(mean, 1 + mean)
    for field in (old, controls.FieldControl(V, prior=priors.Gaussian(mean, 1 + mean))):
        assert field.on(fine).prior.sigma.numpy() == approx(1 + W.dof_coordinates[:, 0])


def test_a_boundary_field_is_not_diluted_by_the_interior():
    def ring(n, turn):
        rim = np.exp(2j * np.pi * (np.arange(n) + turn) / n).view(float).reshape(-1, 2)
        cells = [[n, k, (k + 1) % n] for k in range(n)]
        return fem.Mesh(np.vstack([rim * (1 - 0.1 * turn), [0, 0]]), cells)

    old = controls.BoundaryControl(
        space(ring(12, 0)), "boundary", np.full(12, 5.0), upper=noise(12) + 5
    )
    new = old.on(ring(17, 0.5))
    assert new.parameter.tolist() == approx([5] * 17) and new.upper.min() > 6


def test_a_shape_is_the_same_on_a_finer_mesh_of_its_first_shape():
    old = controls.ShapeControl(mesh := distorted(6), "right")
    old.assign(
        mesh.points + np.outer(mesh.points[:, 0] * np.sin(np.pi * mesh.points[:, 1]), (0.3, 0))
    )
    areas = [fem.Functional(1 * x.moved_mesh().dx())().item() for x in (old, old.on(distorted(13)))]
    assert areas[0] > 1.15 and areas[1] == approx(areas[0], rel=3e-3)
    assert fem.Functional(1 * old.on(mesh.refined()).moved_mesh().dx())().item() == approx(areas[0])
    with pytest.raises(UnsupportedError, match="same first shape"):
        old.on(old.moved_mesh().refined())


def test_numbers_and_modules_keep_their_values():
    vector, law = (
        controls.VectorControl([1, 2], upper=3),
        controls.ModuleControl(networks.MLP(1, 1)),
    )
    vector.assign([2.5, 0])
    for old in (vector, law):
        assert old.on(distorted(2)).value().equal(old.value())
    with pytest.raises(InputError, match=r"takes a fem\.Mesh"):
        vector.on(3)


def test_an_interpolant_neither_rounds_past_a_bound_nor_overshoots_a_logarithm():
    V, W = space(distorted(5)), space(distorted(17))
    capped = fem.Function(V, lambda x: np.minimum(18, 40 * x[:, 0]))
    assert controls.FieldControl(W, capped, lower=0, upper=18).value().max() == 18
    step = controls.FieldControl(
        space(V.mesh, "P", 2), lambda x: 0.01 + 9 * (x[:, 0] > 0.55), log=True
    )
    assert step.on(W.mesh).value().min() > 0
