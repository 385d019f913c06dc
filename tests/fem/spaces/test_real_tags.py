"""("Real", tags): one number for each tag."""

import copy
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import ufl
from pytest import approx
from pytorch_lightning import Trainer
from ufl import dS, ds, dx, grad, inner

from nncontrol import InputError, Problem, UnsupportedError, fem, taylor_test
from nncontrol.controls import FieldControl
from nncontrol.data import DofData
from nncontrol.fem._solve.stepping.structure import algebraic_part
from nncontrol.report import Report
from nncontrol.report._window import seen_boxes
from nncontrol.strategies import PhysicsInformed

SIDES = ["right", "left", "top"]


def retagged(mesh, facets, rng, tags=(13, 11, 14, 12)):
    """Deals the facets out at random, and leaves some without a tag."""
    hands = np.array_split(rng.permutation(facets), len(tags) + 1)
    groups = {tag: mesh.facet_vertices(hand) for tag, hand in zip(tags, hands, strict=False)}
    return fem.Mesh(mesh.points, mesh.cells, mesh.cell_name, facet_tags=groups), groups


def size(corners):
    """Of a simplex, or of a flat quadrilateral in Basix's order."""
    if corners.shape == (4, 3):
        return np.linalg.norm(np.cross(corners[3] - corners[0], corners[2] - corners[1])) / 2
    edges = corners[1:] - corners[0]
    return np.linalg.det(edges @ edges.T) ** 0.5 / max(len(edges), 1)


def electrodes(mesh, tags, degree=1, whole=False, complex=False):
    W = fem.FunctionSpace(mesh, [("Lagrange", degree), ("Real", tags)], complex=complex)
    E = W.sub(1).collapse()
    sigma = fem.Function(fem.FunctionSpace(mesh, ("DG", 0), complex=complex), name="sigma")
    w, z, flux = fem.Function(W), fem.Function(E, name="z"), fem.Function(E, name="flux")
    (u, U), (v, V) = ufl.split(w), ufl.TestFunctions(W)
    contact = inner((u - U) / z, v - V) * mesh.ds(tags)
    form = sigma * inner(grad(u), grad(v)) * dx + contact
    form -= inner(flux, V) * (ds if whole else mesh.ds(tags))
    layer = fem.PDELayer(form, w, [sigma, z, flux], [fem.DirichletBC(W.sub(1), 0, tags[0])])
    voltages = fem.Functional(inner(U, ufl.TestFunction(E)) * ds, [w])
    return SimpleNamespace(W=W, E=E, w=w, sigma=sigma, layer=layer, voltages=voltages)


@pytest.mark.parametrize(
    ("cell", "complex"), [("triangle", False), ("tetrahedron", False), ("triangle", True)]
)
def test_the_complete_electrode_model_against_plain_numpy(scrambled, cell, complex):
    for seed in range(3):
        rng, plain = np.random.default_rng(seed), scrambled(cell, 3, seed)
        mesh, groups = retagged(plain, plain.boundary_facets, rng)
        n, d = mesh.points.shape
        sigma, z, flux = (
            rng.uniform(0.5, 2, k) + (1j * rng.random(k) if complex else 0)
            for k in (len(mesh.cells), 4, 4)
        )
        A, b = np.zeros((n + 4, n + 4), sigma.dtype), np.zeros(n + 4, sigma.dtype)
        for nodes, value in zip(mesh.cells, sigma, strict=True):
            corners = np.column_stack([np.ones(d + 1), mesh.points[nodes]])
            slopes, volume = np.linalg.inv(corners)[1:], abs(np.linalg.det(corners)) / (d * (d - 1))
            A[np.ix_(nodes, nodes)] += value * volume * slopes.T @ slopes
        jump = np.column_stack([np.eye(d), -np.ones(d)])
        for k, facets in enumerate(groups.values()):
            for nodes in facets:
                area, own = size(mesh.points[nodes]), [*nodes, n + k]
                A[np.ix_(own, own)] += area / z[k] * jump.T @ (1 + np.eye(d)) @ jump / (d * (d + 1))
                b[n + k] += area * flux[k]
        free, expected = np.arange(n + 4) != n, np.zeros_like(b)
        expected[free] = np.linalg.solve(A[free][:, free], b[free])
        model = electrodes(mesh, list(groups), whole=True, complex=complex)
        assert model.layer(sigma, z, flux).numpy() == approx(expected, abs=1e-11)
        if not complex:  # An electrode's row holds only the points of its cells.
            rows = np.diff(model.layer._equation._matrix.indptr)[-3:]
            cells = [mesh.facet_cells[mesh.facet_tags[tag], 0] for tag in list(groups)[1:]]
            assert (rows <= [len(np.unique(mesh.cells[own])) + 1 for own in cells]).all()


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_integrals_over_facets_against_plain_geometry(scrambled, cell):
    rng, plain = np.random.default_rng(0), scrambled(cell, 3)
    mesh, groups = retagged(plain, plain.boundary_facets, rng)
    sizes = np.array([sum(size(mesh.points[f]) for f in facets) for facets in groups.values()])
    E = fem.FunctionSpace(mesh, ("Real", list(groups), (2,)))
    values, V = rng.random((4, 2)), ufl.TestFunction(E)
    U = fem.Function(E, values.ravel())
    expected = (sizes[:, None] * values).ravel()
    assert fem.Functional(inner(U, V) * ds)().numpy() == approx(expected)
    assert E.mass_matrix() @ values.ravel() == approx(expected)
    assert E.mass_matrix([11]).diagonal() == approx(np.repeat(sizes * [0, 1, 0, 0], 2))
    assert not fem.Functional(inner(U, V) * dx)().any()
    assert fem.Functional((1 + U[0]) * ds)() == approx(2 * mesh.tdim + expected[::2].sum())


def test_interior_facets(scrambled):
    rng, plain = np.random.default_rng(0), scrambled("quadrilateral", 4)
    mesh, groups = retagged(plain, np.flatnonzero(plain.facet_cells[:, 1] >= 0), rng)
    sizes = np.array([sum(size(mesh.points[f]) for f in facets) for facets in groups.values()])
    E = fem.FunctionSpace(mesh, ("Real", list(groups)))
    U, V, values = fem.Function(E), ufl.TestFunction(E), torch.tensor(rng.random(4))
    integrals = fem.Functional(U("+") * V("-") * dS, [U])
    assert integrals(values).numpy() == approx(sizes * values.numpy())
    assert torch.autograd.functional.jacobian(integrals, values).numpy() == approx(np.diag(sizes))


def test_cell_tags():
    bands = {"a": lambda x: x[:, 0] < 0.25, "b": lambda x: (x[:, 0] > 0.25) & (x[:, 0] < 0.75)}
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 4, cell_tags=bands)
    E = fem.FunctionSpace(mesh, ("Real", ["b", "a"]))
    U, V, x = fem.Function(E, [3.0, 5.0]), ufl.TestFunction(E), ufl.SpatialCoordinate(mesh)
    assert fem.Functional(U * V * dx)().tolist() == approx([1.5, 1.25])
    assert fem.Functional(V * ds)().tolist() == approx([1, 1.5])
    assert fem.Functional(ufl.jump(U) ** 2 * dS)().item() == approx(4 + 9)
    assert E.mass_matrix().toarray() == approx(np.diag([0.5, 0.25]))
    assert [U((x, 0.3)) for x in (0.1, 0.6, 0.9)] == [5, 3, 0]
    flat = fem.FunctionSpace(mesh, ("DG", 0)).interpolate(U).numpy()
    assert E.to_meshio({"U": U}).cell_data["U"][0].tolist() == flat.tolist()
    means = fem.PDELayer((U - x[0]) * V * dx, U)()
    assert means.tolist() == approx([0.5, 0.125])


def test_a_bar_has_its_resistance():
    mesh = fem.Mesh.rectangle((0, 0), (3, 0.5), (3, 1), cell="quadrilateral")
    model = electrodes(mesh, ["left", "right"], degree=2)
    state = model.layer(np.full(3, 2.0), [0.1, 0.3], [0.0, 4.0])
    assert state[-2:].tolist() == approx([0, 4 * (0.1 + 3 / 2 + 0.3)])


def test_derivatives_and_reciprocity(rand):
    model = electrodes(fem.Mesh.rectangle((0, 0), (1, 1), 3), SIDES)
    inputs = rand(18), rand(3), rand(2, 3)
    assert taylor_test(model.layer, inputs) == approx(2, abs=0.1)
    response = fem.Response(model.layer, model.voltages)
    found = torch.func.jacfwd(response, (0, 1, 2))(*inputs)
    plain = torch.autograd.functional.jacobian(lambda *x: model.voltages(model.layer(*x)), inputs)
    torch.testing.assert_close(found, plain)


def test_a_moving_mesh():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 2)
    U = fem.Function(E := fem.FunctionSpace(mesh, ("Real", SIDES)), [1.0, 2.0, 3.0])
    integrals = fem.Functional(U * ufl.TestFunction(E) * ds, [mesh])
    points = torch.tensor(mesh.points * [2, 3])
    assert integrals(points).tolist() == approx([3, 6, 6])
    assert taylor_test(integrals, points) == approx(2, abs=0.1)


def test_a_tag_with_a_capacity_in_time():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 1)
    U = fem.Function(E := fem.FunctionSpace(mesh, ("Real", SIDES)))
    mass = U * ufl.TestFunction(E) * mesh.ds(["left", "top"])
    assert algebraic_part(mass, U).tolist() == [True, False, False]
    form = U * ufl.TestFunction(E) * ds
    decay = fem.TimeStepper.theta(form, U, times=[0, 1], theta=1, mass=mass)
    assert decay(initial=[0.0, 2.0, 4.0])[-1].tolist() == approx([0, 1, 2])


def test_copies_other_meshes_and_pictures():
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 2)
    model = electrodes(mesh, SIDES)
    W, E, inputs = model.W, model.E, (np.ones(8), [1.0, 2, 3], [0.0, 1, 2])
    state = model.layer(*inputs)
    assert (
        fem.FunctionSpace(mesh, ("Real", SIDES))
        == E
        != fem.FunctionSpace(mesh, ("Real", SIDES[::-1]))
    )
    for layer in copy.deepcopy(model.layer), pickle.loads(pickle.dumps(model.layer)):
        torch.testing.assert_close(layer(*inputs), state)
    fine = W.on(mesh.refined()).interpolate(fem.Function(W, state))
    assert fine[-3:].tolist() == state[-3:].tolist() and fine[:9].tolist() == approx(
        state[:9].tolist()
    )
    assert E.interpolate(lambda x: x[:, 0]).tolist()[:2] == [1, 0]
    picture = W.to_meshio({"w": state})
    for point, value in ((0, 0.5), state[-2]), ((0.5, 1), state[-1]), ((0.5, 0), 0):
        assert picture.point_data["w_1"][(picture.points == point).all(axis=1)] == float(value)
    goal = fem.Functional(ufl.split(model.w)[1] * ds, [model.w])
    estimate, indicators = fem.estimate_error(model.layer, goal, *inputs)
    better = electrodes(mesh, SIDES, 2).layer(*inputs)
    assert estimate == approx((better[-3:] - state[-3:]).sum().item()) and indicators.shape == (8,)


def test_a_fit_of_contact_impedances(tmp_path):
    model = electrodes(fem.Mesh.rectangle((0, 0), (1, 1), 3), SIDES)
    sigma, z, flux = model.layer.inputs
    sigma.values, flux.values, truth = 1.0, [0.0, 1.0, 2.0], [0.5, 1.0, 2.0]
    layer = fem.PDELayer(model.layer.residual, model.w, [z], model.layer.bcs)
    data = DofData(model.W, layer(truth))
    problem = Problem(layer, {"z": FieldControl(model.E, 1.0, log=True, truth=truth)}, data)
    callbacks = [PhysicsInformed(problem, "gauss_newton"), report := Report(tmp_path)]
    Trainer(callbacks=callbacks, logger=False, enable_checkpointing=False).fit(problem.control)
    assert problem.control.values()["z"].tolist() == approx(truth, rel=1e-5)
    assert "z" in report.figures


def test_figures_show_the_whole_of_each_tag():
    tags = {f"part {i}": lambda x, i=i: np.floor(x[:, 0]) == i for i in range(4)}
    mesh = fem.Mesh.box((0, 0, 0), (4, 1, 1), (8, 2, 2), cell_tags=tags)
    V, K = (fem.FunctionSpace(mesh, e) for e in [("Lagrange", 1), ("Real", tags.keys())])
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Function(K)
    residual = k * inner(grad(u), grad(v)) * dx - v * mesh.ds("left")
    layer = fem.PDELayer(residual, u, [k], [fem.DirichletBC(V, 0.0, "right")])
    data = DofData(V, layer([4.0, 2, 5, 2]))
    assert seen_boxes(Problem(layer, {"k": FieldControl(K, 1.0)}, data)) == {}


def test_refusals():
    halves = {1: lambda x: x[:, 0] < 0.5, 2: lambda x: x[:, 0] > 0.5}
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), 2, cell_tags=halves)
    for tags, message in [
        ("left", "a list of tags"),
        ({"left", "top"}, "a list of tags"),
        ([], "one or more facet tags"),
        (["left", "nowhere"], "no facet tag 'nowhere'"),
        ([1.5], "no cell tag 1.5"),
        ([lambda x: x[:, 0] < 0.6], "one or more facet tags"),
        (["left", "top", "left"], "'left' and 'left' .* overlap"),
        (["top", "boundary"], "'top' and 'boundary' .* overlap"),
        ([1, 2], "both facet tags and cell tags"),
    ]:
        with pytest.raises(InputError, match=message):
            fem.FunctionSpace(mesh, ("Real", tags))
    assert fem.FunctionSpace(mesh, ("Real", np.arange(1, 4))).dim == 3
    elements = [("Lagrange", 1), ("Real", ["top"])]
    with pytest.raises(UnsupportedError, match="cannot be periodic"):
        fem.FunctionSpace(mesh, elements, periodic=[("left", "right")])
    W = fem.FunctionSpace(mesh, elements)
    with pytest.raises(InputError, match="None of the element's tags"):
        fem.DirichletBC(W.sub(1), 0.0, "bottom")
    with pytest.raises(UnsupportedError, match="no values at points"):
        fem.PointSensors(W, [[0.5, 1]])
    with pytest.raises(UnsupportedError, match="no values at points"):
        W.sub(0).interpolate(fem.Function(W.sub(1).collapse(), 1.0))
    assert fem.PointSensors(W.sub(0), [[0.5, 1]])(torch.ones(W.dim).double()) == approx(1)
