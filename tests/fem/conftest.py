from types import SimpleNamespace

import numpy as np
import pytest
import torch
import ufl

from nncontrol import fem
from nncontrol.sparse._solver import Factors, PatternSolver

TO_VTK = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
# Turns of a cell, in VTK's numbering, from which all its rotations follow.
TURNS = {
    "quadrilateral": [[1, 2, 3, 0], [0, 3, 2, 1]],
    "hexahedron": [[1, 2, 3, 0, 5, 6, 7, 4], [3, 2, 6, 7, 0, 1, 5, 4]],
}


@pytest.fixture(scope="session")
def scrambled():
    """A distorted unit mesh. The seed changes the numbering and the cells' turns, not its shape."""

    def make(cell, n, seed=0):
        if cell == "interval":
            grid = fem.Mesh.interval(0, 1, n)
        elif cell in ("triangle", "quadrilateral"):
            grid = fem.Mesh.rectangle((0, 0), (1, 1), (n, n), cell=cell)
        else:
            grid = fem.Mesh.box((0, 0, 0), (1, 1, 1), (n, n, n), cell=cell)
        points = grid.points + 0.04 * np.sin(np.pi * grid.points).prod(axis=1, keepdims=True)
        rng = np.random.default_rng(seed)
        if cell in TO_VTK:
            cells = grid.cells[:, TO_VTK[cell]]
            for turn in TURNS[cell] * 6:
                chosen = rng.random(len(cells)) < 0.5
                cells[chosen] = cells[chosen][:, turn]
        else:
            cells = rng.permuted(grid.cells, axis=1)
        order = rng.permutation(len(points))
        return fem.Mesh(
            points[order],
            rng.permutation(np.argsort(order)[cells]),
            cell,
            cell_tags={1: lambda x: x[:, 0] < 0.5, 2: lambda x: x[:, 0] >= 0.5},
            facet_tags={1: lambda x: x[:, 0] < 1e-9},
        )

    return make


@pytest.fixture
def rand():
    """Float64 leaves with entries between 0.5 and 1.5."""
    generator = torch.Generator().manual_seed(0)

    def make(*shape):
        return (0.5 + torch.rand(shape, generator=generator, dtype=torch.float64)).requires_grad_()

    return make


@pytest.fixture
def square():
    """P1 on a small square, with the symbols of a diffusion problem."""
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (3, 2))
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, kappa, v = fem.Function(V, name="u"), fem.Function(V, name="kappa"), ufl.TestFunction(V)
    f = fem.Constant(mesh, name="f")
    residual = (kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx
    bcs = [fem.DirichletBC(V, 0.0, "left")]
    return SimpleNamespace(mesh=mesh, V=V, u=u, v=v, kappa=kappa, f=f, residual=residual, bcs=bcs)


@pytest.fixture
def work(monkeypatch):
    """Counts factorisations and calls to solve."""
    counts = SimpleNamespace(factorize=0, solve=0)

    def count(cls, name):
        original = getattr(cls, name)

        def counted(*args, **kwargs):
            setattr(counts, name, getattr(counts, name) + 1)
            return original(*args, **kwargs)

        monkeypatch.setattr(cls, name, counted)

    count(PatternSolver, "factorize")
    count(Factors, "solve")
    return counts
