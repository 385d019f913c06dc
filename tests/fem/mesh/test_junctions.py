"""Networks of pipes and bars, in which three or more intervals meet at a point."""

import numpy as np
import pytest
import torch
import ufl
from ufl import dot, grad, inner

from nncontrol import fem, priors, report
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.describe import describe_mesh

# Pipes of lengths 1, 2 and 4 meet at the origin.
ENDS = np.array([(0, 0), (-1, 0), (0, 2), (2.4, -3.2)])
TAGS = {"a": [1], "b": [2], "c": [3], "hub": [0]}


def pipes():
    return fem.Mesh(ENDS, [[1, 0], [0, 2], [3, 0]], facet_tags=TAGS)


def star(n):
    """Three arms of length 1 with n cells each."""
    x = np.outer(np.exp(2j * np.pi * np.arange(3) / 3), np.arange(1, n + 1) / n).ravel()
    cells = [[k if k % n else 0, k + 1] for k in range(3 * n)]
    return fem.Mesh(np.r_[0, x].view(float).reshape(-1, 2), cells)


@pytest.mark.parametrize("degree", [1, 2])
def test_pressures_and_flows_obey_kirchhoff(degree):
    mesh = pipes()
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    p, v, inflow = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh, 0.0)
    residual = inner(grad(p), grad(v)) * mesh.dx()
    bcs = [fem.DirichletBC(V, value, end) for value, end in [(6.0, "a"), (2.0, "b"), (0.0, "c")]]
    layer = fem.PDELayer(residual, p, [inflow], bcs=bcs, sources={inflow: [[0.0, 0.0]]})
    state = layer(torch.tensor(3.5, dtype=torch.float64))
    # (6 - p) / 1 + (2 - p) / 2 + (0 - p) / 4 + 3.5 = 0
    assert np.allclose(fem.PointSensors(V, [(0, 0), (0, 1)])(state), [6, 4])
    outflow = -dot(grad(p), ufl.FacetNormal(mesh))
    flows = [fem.Functional(outflow * mesh.ds(end), inputs=[p])(state) for end in (None, "c")]
    assert np.allclose(flows, [3.5, 1.5])
    held = fem.PDELayer(residual, p, bcs=[fem.DirichletBC(V, 1.0, "hub"), bcs[2]])()
    assert np.allclose(held[:4], [1, 1, 1, 0])


def test_a_truss_agrees_with_direct_stiffness_and_so_does_its_shape_gradient():
    rng = np.random.default_rng(0)
    x = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1), (1, 0, 2)], float)
    x[3:] += 0.1 * rng.normal(size=(3, 3))
    bars = [(i, j) for j in range(3, 6) for i in range(j)]
    mesh = fem.Mesh(x, bars, facet_tags={"feet": [0, 1, 2]})
    stiffness, weight = 1 + rng.random(len(bars)), torch.tensor([0.3, 0, -1], dtype=torch.float64)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    EA = fem.Function(fem.FunctionSpace(mesh, ("DG", 0)), stiffness)
    residual = (EA * ufl.div(u) * ufl.div(v) - dot(ufl.as_vector(weight.tolist()), v)) * mesh.dx()
    layer = fem.PDELayer(residual, u, [mesh], bcs=[fem.DirichletBC(V, 0.0, "feet")])

    def direct(points):
        K, f = 0, 0
        for (i, j), own in zip(bars, stiffness, strict=True):
            ends, length = torch.eye(6, dtype=torch.float64), (points[j] - points[i]).norm()
            b = torch.kron(ends[j] - ends[i], (points[j] - points[i]) / length)
            K = K + own / length * torch.outer(b, b)
            f = f + torch.kron(ends[i] + ends[j], weight * length / 2)
        return torch.linalg.solve(K[9:, 9:], f[9:])

    points = torch.tensor(x, requires_grad=True)
    both = layer(points)[9:], direct(points)
    assert torch.allclose(*both)
    assert torch.allclose(*(torch.autograd.grad(u.square().sum(), points)[0] for u in both))


def test_a_network_is_one_piece_whose_free_ends_are_its_boundary():
    mesh = star(2)
    assert mesh.facet_vertices(mesh.junctions).tolist() == [[0]]
    assert mesh.facet_vertices(mesh.boundary_facets).ravel().tolist() == [2, 4, 6]
    assert "pieces" not in describe_mesh(mesh)
    assert fem.Functional(ufl.CellNormal(mesh)[1] ** 2 * mesh.dx())() == pytest.approx(1.5)


def test_a_network_is_exported_and_drawn():
    mesh = pipes()
    V = fem.FunctionSpace(mesh, ("Lagrange", 2))
    values = V.interpolate(lambda x: x[:, 1])
    exported = V.to_meshio({"p": values})
    assert np.allclose(exported.point_data["p"], exported.points[:, 1])
    assert len(report.field_figure({"p": (V, values)}).axes[0].collections[0].get_paths()) == 6
    assert "<img" in mesh._repr_html_()


def test_priors_on_continuous_fields_span_a_junction():
    V = fem.FunctionSpace(star(20), ("Lagrange", 1))
    torch.manual_seed(0)
    draws = priors.Matern(V, sigma=2.0, length=0.5).sample(2000).numpy()
    assert np.allclose(draws.std(axis=0), 2, rtol=0.15)
    assert np.corrcoef(draws[:, [1, 21, 41]].T).min() > 0.7


def test_what_needs_two_sides_is_refused_at_a_junction():
    mesh = pipes()
    for measure in mesh.dS(), mesh.dS("hub"), mesh.ds(["a", "hub"]):
        with pytest.raises(UnsupportedError, match=r"junction of cells at \(0, 0\)"):
            fem.Functional(1 * measure)()
    K = fem.FunctionSpace(mesh, ("DG", 0))
    with pytest.raises(UnsupportedError, match="prior on jumps"):
        priors.TotalVariation(K, 1.0)


def test_repeated_bars_and_branches_on_a_line_are_refused():
    with pytest.raises(InputError, match="is repeated"):
        fem.Mesh(ENDS, [[0, 2], [0, 1], [0, 1], [1, 2], [0, 3], [1, 3]])
    with pytest.raises(InputError, match="share one facet"):
        fem.Mesh([0, 1, 2, 3], [[0, 1], [1, 2], [1, 3]])


def test_a_network_is_read_back_with_its_tags(tmp_path):
    pipes().write(tmp_path / "pipes.msh")
    mesh = fem.Mesh.read(tmp_path / "pipes.msh")
    assert np.array_equal(mesh.tagged_facets("hub"), mesh.junctions)


def test_a_discontinuous_field_has_all_its_neighbours_but_no_value_at_a_junction():
    K = fem.FunctionSpace(pipes(), ("DG", 0))
    assert K.dof_edges.shape == (2, 6)
    with pytest.raises(UnsupportedError, match="junction"):
        K.mass_matrix("hub")
