"""Gauss-Newton with sparse regularisers. NNCONTROL_RANDOM_PROBLEMS sets the number of cases."""

import io
import os
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import torch
import ufl
from scipy.optimize import least_squares, linprog

from nncontrol import fem, optim
from nncontrol.optim import _derivatives, _linear, _linearize
from nncontrol.optim._secants import secant_rows
from nncontrol.optim._sparse_jacobian import sparse_jacobian

PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "6"))
ROUTES = {"parameters": True, "readings": False}


def force(monkeypatch, route):
    if route != "products":
        monkeypatch.setattr(_linearize, "_cheapest", lambda _, y, *rest: (len(y), ROUTES[route]))
    jacobian = "matrix_free" if route == "products" else "auto"
    return lambda groups: optim.GaussNewton(groups, jacobian=jacobian)


def blurred(random, side=19, readings=40):
    """Wide sensors on a grid numbered at random, their readings of a block, and its edges."""
    numbers = random.permutation(side**2).reshape(side, side)
    points = np.empty((side**2, 2))
    points[numbers] = np.moveaxis(np.indices((side, side)), 0, -1) / side
    G = np.exp(-30 * ((random.random((readings, 1, 2)) - points) ** 2).sum(-1))
    data = G @ (abs(points - 0.45).max(axis=1) < 0.2) + random.normal(0, 0.1, readings)
    pairs = [(n[1:].ravel(), n[:-1].ravel()) for n in (numbers, numbers.T)]
    rows = scipy.sparse.identity(side**2, format="csr")
    first, second = np.concatenate(pairs, axis=1)
    return G, data, (first, second), rows[first] - rows[second]


@pytest.mark.parametrize("seed", range(PROBLEMS))
def test_a_sparse_matrix_is_found_exactly_from_few_products(seed):
    random, products = np.random.default_rng(seed), []
    rows, columns = random.integers(1, 6000, 2)
    places = random.integers(0, rows, 3 * rows), random.integers(0, columns, 3 * rows)
    numbers = random.choice([-1, 1], 3 * rows) * 10.0 ** random.integers(-9, 9, 3 * rows)
    matrix = scipy.sparse.csr_matrix((numbers, places), (rows, columns))

    def jvp(directions):
        products.append(len(directions))
        return torch.from_numpy(directions.numpy() @ matrix.T)

    assert (sparse_jacobian(jvp, rows, columns) != matrix).nnz == 0
    assert sum(products) < 30 * max(rows, columns) ** 0.5


@pytest.mark.parametrize(("length", "found"), [(255, True), (256, False)])
def test_a_long_row_is_not_taken_for_sparse(length, found):
    matrix = torch.eye(600, dtype=torch.float64)
    matrix[7, :length] = 1
    assert (sparse_jacobian(lambda v: v @ matrix.T, 600, 600) is not None) == found


@pytest.mark.parametrize("route", [*ROUTES, "products"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.05, 0.7)])
def test_every_route_finds_a_smooth_optimum(fit, monkeypatch, route, bounds):
    G, data, (i, j), D = blurred(np.random.default_rng(0))

    def objective(x):
        residual = torch.from_numpy(G) @ x.sinh() - torch.from_numpy(data)
        return 1e9 * (optim.squares(residual) + 4 * optim.squares(x[i] - x[j]))

    start = np.zeros(G.shape[1])
    result = fit(force(monkeypatch, route), objective, start, lower=bounds[0], upper=bounds[1])
    expected = least_squares(
        lambda x: np.append(G @ np.sinh(x) - data, 2 * D @ x),
        result.x.numpy().clip(bounds[0] + 1e-3, bounds[1] - 1e-3),
        lambda x: np.vstack([G * np.cosh(x), 2 * D.toarray()]),
        bounds,
        ftol=1e-12,
    )
    assert (result.stop, result.value) == ("converged", pytest.approx(2e9 * expected.cost, 1e-8))
    assert len(result.path) <= 20


@pytest.mark.parametrize("seed", range(PROBLEMS))
def test_absolute_values_with_bounds_against_a_linear_programme(fit, monkeypatch, seed):
    random = np.random.default_rng(seed)
    G, data, (i, j), D = blurred(random)
    size, unit, factor = G.shape[1], 10.0 ** random.integers(-6, 6), 10.0 ** random.integers(-9, 9)
    lower, upper = [(-np.inf, np.inf), (0, np.inf), (0.02, 0.8)][seed % 3]
    weights = 10 ** random.uniform(-2, 0, 2)

    def objective(x):
        x = x / unit
        rows = [torch.from_numpy(G) @ x - torch.from_numpy(data), x[i] - x[j], x]
        return factor * sum(
            w * optim.norm(r[None], dim=0) for w, r in zip([1, *weights], rows, strict=True)
        )

    make, start = force(monkeypatch, [*ROUTES][seed % 2]), np.full(size, 0.3 * unit)
    result = fit(make, objective, start, lower=lower * unit, upper=upper * unit)
    A = scipy.sparse.vstack([G, weights[0] * D, weights[1] * scipy.sparse.identity(size)])
    b, slack = np.append(data, np.zeros(A.shape[0] - len(data))), scipy.sparse.identity(A.shape[0])
    expected = linprog(
        np.append(np.zeros(size), np.ones(2 * len(b))),
        A_eq=scipy.sparse.hstack([A, slack, -slack]),
        b_eq=b,
        bounds=[(lower, upper)] * size + [(0, None)] * (2 * len(b)),
    )
    assert (result.stop, result.value) == ("converged", pytest.approx(factor * expected.fun, 1e-7))
    assert len(result.path) <= 12
    assert ((result.tried >= lower * unit) & (result.tried <= upper * unit)).all()


@pytest.mark.parametrize("route", [*ROUTES, "products"])
def test_norms_of_several_rows_shrink_their_groups(fit, monkeypatch, normal, route):
    data = normal(200, 3)

    def objective(x):
        return optim.squares(x.view(200, 3) - data) + 3 * optim.norm(x.view(200, 3), dim=1)

    result = fit(force(monkeypatch, route), objective, torch.ones(600))
    expected = data * (1 - 1.5 / data.norm(dim=1, keepdim=True)).clamp(min=0)
    assert result.stop == "converged"
    assert result.x.numpy() == pytest.approx(expected.flatten().numpy(), abs=1e-5)


def test_secants_give_the_convex_part_of_the_dropped_curvature(normal):
    basis, units = torch.linalg.qr(normal(50, 4)).Q.T, normal(50).exp()
    curvature = basis.T * torch.tensor([3.0, 1.0, 0.5, -2.0]) @ basis
    steps = (torch.eye(4) + 0.3 * normal(4, 4)) @ basis
    pairs = [torch.stack([s * units, curvature @ s / units]) for s in steps]
    rows = secant_rows({"pairs": pairs}, normal(9, 50), units) * units
    torch.testing.assert_close(rows.T @ rows, curvature + 2 * basis[3:].T @ basis[3:])


def test_a_fit_with_secants_resumes_to_the_bit(monkeypatch):
    G, data, (i, j), _ = blurred(np.random.default_rng(1), readings=120)
    G, data = torch.from_numpy(G), torch.from_numpy(data + np.sin(np.arange(120)))

    def path(steps, stored=None):
        x = torch.zeros(G.shape[1], dtype=torch.float64) if stored is None else stored[0]
        optimizer = optim.GaussNewton([x.requires_grad_()])
        if stored:
            optimizer.load_state_dict(stored[1])
        for step in range(1, steps + 1):  # noqa: B007
            optimizer.step(
                lambda: optim.squares(G @ x.exp() / 9 - data) + 0.3 * optim.squares(x[i] - x[j])
            )
            if optimizer.stop_reason:
                break
        torch.save((x.detach(), optimizer.state_dict()), file := io.BytesIO())
        return step, torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    steps, (end, _) = path(300)
    early = path(steps // 2)[1]
    assert early[1]["state"][0]["pairs"]
    assert torch.equal(path(300, early)[1][0], end)
    monkeypatch.setattr(_linearize, "secant_rows", lambda memory, J, units: J[:0])
    assert end.numpy() == pytest.approx(path(300)[1][0].numpy(), abs=1e-4)


def smoothing(cells):
    """A source from a whole state, with an H¹ seminorm as an integral."""
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), cells), ("Lagrange", 1))
    u, f, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    residual = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u - f) * v) * ufl.dx
    layer, roughness = (
        fem.PDELayer(residual, u, [f]),
        fem.Functional(ufl.grad(f) ** 2 * ufl.dx, [f]),
    )
    data = V.interpolate(lambda x: np.sin(5 * x[:, 0]) * x[:, 1])
    return V, lambda f: optim.squares((layer(f) - data) / cells) + 1e-5 * roughness(f)


def test_the_regulariser_preconditions_so_that_products_do_not_grow_with_the_mesh(fit, monkeypatch):
    counts, apply = [], _linear.KrylovSystem.apply
    for cells in (20, 60):
        V, objective = smoothing(cells)
        with patch.object(
            _linear.KrylovSystem, "apply", autospec=True, side_effect=apply
        ) as products:
            result = fit(
                force(monkeypatch, "products"), objective, np.zeros(V.dim), metric=V.mass_matrix()
            )
        assert result.stop == "converged"
        counts.append(products.call_count)
    assert counts[1] < 1.5 * counts[0]


@pytest.mark.parametrize(("spare", "formed"), [(0, True), (-1, False)])
def test_the_jacobian_is_formed_only_if_it_fits(fit, monkeypatch, spare, formed):
    G, data, (i, j), D = blurred(np.random.default_rng(0))
    monkeypatch.setattr(_derivatives, "MEMORY", G.size + spare)

    def objective(x):
        return optim.squares(torch.from_numpy(G) @ x - torch.from_numpy(data)) + optim.squares(
            x[i] - x[j]
        )

    jacobian = _derivatives.Cut.jacobian
    with patch.object(_derivatives.Cut, "jacobian", autospec=True, side_effect=jacobian) as matrix:
        result = fit(optim.GaussNewton, objective, np.zeros(G.shape[1]))
    assert matrix.called == formed
    assert result.x.numpy() == pytest.approx(
        np.linalg.solve(G.T @ G + D.T @ D, G.T @ data), abs=1e-6
    )
