import numpy as np
import pytest
import torch
import ufl
from threaded import on_threads
from ufl import grad, inner

from nncontrol import fem
from nncontrol.fem._forms import pieces
from nncontrol.fem._forms.regions import find_region


def square(cells, shuffled):
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), (cells, cells))
    order = np.random.default_rng(0).permutation(len(mesh.cells))
    return fem.Mesh(mesh.points, mesh.cells[order]) if shuffled else mesh


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("kind", ["cell", "interior_facet"])
def test_pieces_that_share_a_dof_never_run_at_once(kind, shuffled):
    mesh = square(60, shuffled)
    region, count = find_region(mesh, kind, "everywhere"), 50
    cut = pieces.Pieces(mesh, region, count, mesh.cells[region.cells])
    listed = np.arange(len(region.cells)) if cut._entities is None else cut._entities
    parts = [listed[first:end] for first, end in cut._bounds]
    assert np.array_equal(np.sort(np.concatenate(parts)), np.arange(len(region.cells)))
    dofs = [set(mesh.cells[region.cells[part]].ravel()) for part in parts]
    before, chain = cut.graph.before.toarray(), np.ones(count)
    for j in range(count):
        assert all(before[i, j] for i in range(j) if dofs[i] & dofs[j])
        chain[j] += chain[before[:, j]].max(initial=0)
    assert chain.max() <= 7


def test_small_loops_are_left_whole():
    assert [pieces.count_pieces(n, 9) for n in (0, 6399, 6400, 10**8)] == [1, 1, 8, 256]


@pytest.mark.parametrize(
    "everything", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["plain", "everything"]
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_derivatives_are_the_same_on_any_number_of_threads(monkeypatch, shuffled, everything):
    mesh = square(30, shuffled)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, v, kappa, c = fem.Function(V), ufl.TestFunction(V), fem.Function(V), fem.Constant(mesh)
    residual, inputs = (kappa * inner(grad(u), grad(v)) - c * v) * ufl.dx, [kappa, c]
    values = [1 + torch.tensor(V.dof_coordinates[:, 0]), torch.tensor(2.0, dtype=torch.float64)]
    if everything:
        residual += fem.Law(torch.nn.Tanh(), u) * v * ufl.dx(degree=2)
        residual += 1e-3 * inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS
        inputs, values = [*inputs, mesh], [*values, torch.tensor(mesh.points)]

    def derivatives():
        layer = fem.PDELayer(residual, u, inputs, fem.DirichletBC(V, 0.0, "boundary"))
        given = [value.clone().requires_grad_() for value in values]
        J = fem.Functional(u**2 * ufl.dx, [u])(state := layer(*given))
        found = torch.autograd.grad(J, given, create_graph=everything)
        if everything:
            found += torch.autograd.grad(found[0].sum(), given[:2])
        return [part.detach().numpy() for part in (J, state, *found)]

    monkeypatch.setattr(pieces, "_FEWEST", np.inf)
    whole = derivatives()
    monkeypatch.setattr(pieces, "_FEWEST", 2)
    monkeypatch.setattr(pieces, "_NUMBERS", 700)
    for expected, alone, *shared in zip(whole, *on_threads(derivatives), strict=True):
        np.testing.assert_allclose(alone, expected, atol=1e-10 * abs(expected).max(), rtol=0)
        assert all(np.array_equal(alone, found) for found in shared)
