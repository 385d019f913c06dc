"""Random eigenproblems with shifts, repeated values and null spaces, against a dense solver.

NNCONTROL_RANDOM_PROBLEMS sets the number of problems.
"""

import os

import numpy as np
import pytest
import scipy.linalg
import torch
import ufl
from random_meshes import unit_grid
from ufl import curl, div, dx, grad, inner, sym

from nncontrol import fem

PROBLEMS = int(os.environ.get("NNCONTROL_RANDOM_PROBLEMS", "8"))
SCALAR, VECTOR, EDGES = ("Lagrange", 1), ("Lagrange", 1, (2,)), ("N1curl", 1)


def mixed(u, v):
    (flux, u), (tau, v) = ufl.split(u), ufl.split(v)
    return u * div(tau) + v * div(flux) - inner(flux, tau), u * v


# The cell, the element, about how many DoFs a cell has, and the integrands of a and m.
KINDS = [
    ("quadrilateral", EDGES, 2, lambda u, v: (inner(curl(u), curl(v)), inner(u, v))),
    ("quadrilateral", SCALAR, 1, lambda u, v: (inner(grad(u), grad(v)), u * v)),
    ("quadrilateral", EDGES, 2, lambda u, v: (inner(curl(u), curl(v)), inner(u, v))),
    ("quadrilateral", VECTOR, 2, lambda u, v: (inner(sym(grad(u)), sym(grad(v))), inner(u, v))),
    ("triangle", EDGES, 3, lambda u, v: (inner(curl(u), curl(v)), inner(u, v))),
    ("interval", SCALAR, 1, lambda u, v: (inner(grad(u), grad(v)), u * v)),
    ("hexahedron", EDGES, 5, lambda u, v: (inner(curl(u), curl(v)), inner(u, v))),
    ("triangle", [("RT", 1), ("DG", 0)], 3, mixed),
]


def random_mesh(random, cell, cells):
    """Up to five equal bodies, which may be distorted, in any unit of length."""
    bodies, dim = random.choice([1, 1, 1, 2, 5]), {"interval": 1, "hexahedron": 3}.get(cell, 2)
    n = max(2, round((cells / bodies) ** (1 / dim)))
    one = unit_grid(cell, n).to_meshio()
    points, corners = one.points[:, :dim], one.cells[0].data
    points = points + random.choice([0, 0, 1e-7, 0.15]) / n * random.uniform(-1, 1, points.shape)
    points = points * abs(points) ** random.choice([0, 0, 0, 1])
    corners = np.vstack([corners + i * len(points) for i in range(bodies)])
    points = np.vstack([points + 2 * i for i in range(bodies)]) * random.choice([1e-6, 1, 1, 1e3])
    order = random.permutation(len(points))
    return fem.Mesh(points[np.argsort(order)], order[corners], cell)


def dense(form, V, free):
    w = fem.Function(V)
    action = fem.Functional(ufl.action(form, w), [w])
    return torch.func.jacfwd(action)(torch.zeros(V.dim).double()).numpy()[np.ix_(free, free)]


def finite_eigenvalues(A, M):
    """Unknowns without mass are eliminated first."""
    kept = M.diagonal() > 0
    coupling = A[~kept][:, kept]
    A = A[kept][:, kept] - coupling.T @ np.linalg.solve(A[~kept][:, ~kept], coupling)
    return scipy.linalg.eigh(A, M[kept][:, kept], eigvals_only=True)


def random_shift(random, exact, physical):
    on, other = physical[random.integers(min(len(physical), random.choice([3, 12, 10**6])), size=2)]
    near = on * (1 + random.choice([-1, 1]) * 10 ** random.uniform(-16, -3))
    beyond = (
        random.choice([-1, 1]) * abs(exact).max() * 10 ** random.uniform(0, random.choice([1, 12]))
    )
    shifts = [None, None, on, on, near, near, (on + other) / 2, on * random.random(), 0.0, beyond]
    return shifts[random.integers(len(shifts))]


@pytest.mark.parametrize("seed", range(PROBLEMS))
def test_the_nearest_values_with_their_multiplicities(seed):
    random = np.random.default_rng(seed)
    cell, element, dofs, integrands = KINDS[seed % len(KINDS)]
    size = random.choice(
        [20, 80, 100, 130, 250, 500, 1200], p=[0.1, 0.15, 0.15, 0.2, 0.2, 0.17, 0.03]
    )
    mesh = random_mesh(random, cell, size / dofs)
    V, cells = fem.FunctionSpace(mesh, element), fem.FunctionSpace(mesh, ("DG", 0))
    k, rho, offset = fem.Function(cells), fem.Function(cells), fem.Constant(mesh, 0.0)
    units = random.choice([1, 1, 2e11, 8e5, 1e-9]), random.choice([1, 1, 7800, 9e-12])
    for field, unit in zip((k, rho), units, strict=True):
        field.values = unit * random.choice([1, 1, 1, 1, 30, 1e3]) ** random.random(cells.dim)
    if element == SCALAR and random.random() < 0.25:
        rho.values = np.asarray(rho.values) * (np.arange(cells.dim) % 7 < 2)
    a, m = integrands(ufl.TrialFunction(V), ufl.TestFunction(V))
    a, m = (k * a + offset * rho * m) * dx(degree=2), rho * m * dx(degree=2)
    held = random.random() < 0.5 and integrands is not mixed
    bcs = [fem.DirichletBC(V, 0.0, "boundary")] * held
    free = np.setdiff1d(np.arange(V.dim), bcs[0].dofs if held else [])
    A, M = dense(a, V, free), dense(m, V, free)
    exact = finite_eigenvalues(A, M)
    accuracy = 1e-13 * exact.max()
    zero = exact < accuracy
    exact[zero] = 0
    shift = random_shift(random, exact, exact[~zero])
    if random.random() < 0.15:  # An indefinite form, which is singular too.
        offset.values = change = -random.choice(exact[~zero])
        A, exact, shift = A + change * M, exact + change, None if shift is None else shift + change
    count = int(min(random.choice([1, 2, 3, 7, 12, 26, 40]), len(exact)))

    values, modes = (x.numpy() for x in fem.EigenLayer(a, m, count, bcs=bcs, shift=shift)())
    # Of two values that are equally far, either will do.
    windows = np.lib.stride_tricks.sliding_window_view(exact, count)
    reach = abs(windows - np.clip(-np.inf if shift is None else shift, *exact[[0, -1]])).mean(1)
    nearest = windows[reach <= reach.min() * (1 + 1e-11) + accuracy]
    assert (abs(values - nearest) <= 1e-9 * abs(nearest) + accuracy).all(axis=1).any()
    if not offset.values:
        zeros = values[abs(values) < accuracy]
        assert (zeros >= 0).all() and (zeros < 1e-300).all()
    modes = modes[:, free].T
    assert abs(modes.T @ M @ modes - np.eye(count)).max() < 1e-9
    residuals = abs(modes * (A @ modes - M @ modes * values)).sum(axis=0)
    assert residuals.max() < 1e-8 * abs(exact).max()
