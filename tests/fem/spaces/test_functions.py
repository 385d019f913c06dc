import copy
import pickle

import numpy as np
import pytest
import torch
import ufl

from nncontrol import InputError, NonFiniteError, fem

CLONES = [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]


@pytest.fixture
def W(grid):
    return fem.FunctionSpace(grid("triangle", 2), [("P", 2, (2,)), ("P", 1)])


def test_functions_take_values_in_every_form(grid):
    V = fem.FunctionSpace(grid("interval", 2), ("P", 1))
    u = fem.Function(space=V, name="kappa")
    assert u.values is None
    for given in (torch.tensor([0, 0.5, 1]), [0, 0.5, 1], lambda x: x[:, 0], lambda x: x):
        u.values = given
        assert u.values.tolist() == [0, 0.5, 1]
    assert fem.Function(V, 2).values.tolist() == [2, 2, 2]
    with pytest.raises(InputError, match=r"kappa has shape \(2,\).*3 DoFs"):
        u.values = [1, 2]
    with pytest.raises(NonFiniteError, match="kappa"):
        u.values = np.inf
    with pytest.raises(InputError, match="`inputs`"):
        u.values = torch.ones(3, requires_grad=True)
    with pytest.raises(InputError, match="UFL expression"):
        u.values = ufl.SpatialCoordinate(V.mesh)[0]


def test_constants_keep_their_shape(W):
    assert fem.Constant(W.mesh).values is None
    assert fem.Constant(W.mesh, 2, shape=(2,)).values.tolist() == [2, 2]
    c = fem.Constant(W.mesh, np.eye(2), name="c")
    assert c.ufl_shape == (2, 2)
    with pytest.raises(InputError, match=r"c has shape \(2, 2\)"):
        c.values = [1, 2]
    with pytest.raises(InputError, match="mesh first"):
        fem.Constant(1.0)


def test_dirichlet_values_in_every_form(W):
    velocity, on_top = W.sub(0), np.isclose(W.dof_coordinates[:, 1], 1)
    whole = fem.Function(W, lambda x: (x[:, 0], 3, 9))
    part = fem.Function(velocity.collapse(), lambda x: (x[:, 0], 3))
    for value in (whole, part, lambda x: (x[:, 0], 3 / x[:, 1])):
        bc = fem.DirichletBC(velocity, value, "top")
        assert bc.space is W
        assert np.array_equal(bc.dofs, np.flatnonzero(on_top & (W.dof_components < 2)))
        assert np.array_equal(bc.values(), whole.values[bc.dofs])
    for value in ((1, 2), fem.Constant(W.mesh, (1, 2))):
        assert fem.DirichletBC(velocity, value, 4).values().tolist() == [1, 2] * 5
    for value in (7, fem.Constant(W.mesh, 7)):
        assert fem.DirichletBC(velocity, value, ["top", 1]).values().tolist() == [7] * 18
    bc = fem.DirichletBC(W, lambda x: (x[:, 0], 3, 9), "boundary")
    assert np.array_equal(bc.values(), whole.values[bc.dofs])


def test_a_condition_follows_its_source_and_may_pin_one_point(W):
    level = fem.Constant(W.mesh, name="level")
    bc = fem.DirichletBC(W.sub(1), level, lambda x: np.isclose(x, 0.5).all(axis=1))
    assert bc.dofs.tolist() == [54]
    with pytest.raises(InputError, match="level was never given a value"):
        bc.values()
    level.values = 4
    assert bc.values().tolist() == [4]


def test_bad_conditions_are_refused(W):
    for space, value, where, cause in [
        (W, 0, lambda x: x[:, 0] > 2, "selects no DoF"),
        (W, 0, [], "selects no DoF"),
        (fem.FunctionSpace(W.mesh, ("DG", 0)), 0, "boundary", "weakly"),
        (W, 0, "inlet", "no facet tag 'inlet'.*'left'"),
        (W, (1, 2), "top", "shape"),
        (W.sub(1), fem.Constant(W.mesh, (1, 2)), "top", "shape"),
        (W.sub(1), fem.Function(W.sub(0).collapse()), "top", "another space"),
        (W, "x[0]", "top", "made of numbers"),
        (W.mesh, 0, "top", "needs a fem.FunctionSpace"),
    ]:
        with pytest.raises(InputError, match=cause):
            fem.DirichletBC(space, value, where)


@pytest.mark.parametrize("clone", CLONES)
def test_a_whole_problem_survives_copying(W, clone):
    u, c = fem.Function(W, 1.0, name="u"), fem.Constant(W.mesh, 2.0)
    form = c * ufl.inner(ufl.grad(u), ufl.grad(ufl.TestFunction(W))) * W.mesh.ds("top")
    signature = form.signature()
    bcs = [fem.DirichletBC(W.sub(1), lambda x: x[:, 1], "left"), fem.DirichletBC(W, u, "top")]
    sensors = fem.PointSensors(W.sub(1), [[0.2, 0.3]])

    form2, u2, c2, bcs2, sensors2 = clone((form, u, c, bcs, sensors))
    assert form2.coefficients()[0] is u2 is bcs2[1].source
    assert form2.ufl_domain() is u2.space.mesh is sensors2.space.mesh
    assert ufl.Form(form2.integrals()).signature() == signature
    assert ufl.derivative(form2, u2).signature() == ufl.derivative(form, u).signature()
    assert bcs2[0].values().tolist() == [0, 0.5, 1]
    assert np.array_equal(u2.space.mesh.tagged_facets("right"), W.mesh.tagged_facets("right"))
    assert sensors2(u2.space.interpolate(lambda x: (0, 0, x[:, 1]))).item() == pytest.approx(0.3)
    u2.values[:], c2.values = 5, 6
    assert (u.values.max(), c.values, u2.name) == (1, 2, "u")
    assert len({u, u2, copy.copy(u), c, c2, copy.copy(c)}) == 6


def test_symbols_made_after_unpickling_are_new(W, monkeypatch):
    stored = pickle.dumps(fem.Function(W))
    monkeypatch.setattr(ufl.Coefficient, "_counter", None)  # as in a new process
    u = pickle.loads(stored)
    assert fem.Function(u.space).count() > u.count()


def test_a_formula_as_a_boundary_value_is_shown_the_ways_to_go(W):
    with pytest.raises(InputError, match=r"UFL expression.*`data` or `series`.*to the form"):
        fem.DirichletBC(W.sub(1), 2 * fem.Constant(W.mesh), "boundary")
