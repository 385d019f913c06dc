"""Problems whose goals are known exactly. Each gives a layer, a goal, its inputs and that value."""

import numpy as np
import ufl
from ufl import as_vector, cos, div, dot, dx, exp, grad, inner, pi, sin, sym

from nncontrol import fem


def distorted(n, cell="triangle"):
    """The unit square, with cells of many shapes."""
    mesh = fem.Mesh.rectangle((0, 0), (1, 1), n, cell)
    x, y = mesh.points.T
    bump = 0.07 * np.sin(np.pi * x) * np.sin(2 * np.pi * y)
    return mesh.moved(mesh.points + bump[:, None] * (1, 0.6))


def _exactly(integral):
    return fem.Functional(integral)().item()


def diffusion(n):
    """Linear, with a coefficient as an input. The goal is the mean."""
    V = fem.FunctionSpace(mesh := distorted(n), ("Lagrange", 1))
    u, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(mesh)
    x, y = ufl.SpatialCoordinate(mesh)
    f = -div(3 * (1 + x) * grad(sin(pi * x) * sin(pi * y)))
    form = (k * (1 + x) * inner(grad(u), grad(v)) - f * v) * dx
    layer = fem.PDELayer(form, u, [k], [fem.DirichletBC(V, 0, "boundary")])
    return layer, fem.Functional(u * dx, [u]), (3.0,), 4 / np.pi**2


def nonlinear(n):
    """With Dirichlet values that the mesh cannot hold, and the energy as the goal."""
    V = fem.FunctionSpace(mesh := distorted(n, "quadrilateral"), ("Lagrange", 1))
    u, v, (x, y) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    true = exp(x) * sin(2 * y)
    form = (1 + u**2) * inner(grad(u), grad(v)) + div((1 + true**2) * grad(true)) * v
    bc = fem.DirichletBC(V, lambda p: np.exp(p[:, 0]) * np.sin(2 * p[:, 1]), "boundary")
    goal = fem.Functional(inner(grad(u), grad(u)) * dx(degree=4), [u])
    exact = _exactly(inner(grad(true), grad(true)) * dx(degree=16))
    return fem.PDELayer(form * dx(degree=6), u, bcs=[bc]), goal, (), exact


def elasticity(n):
    """In 3D and in SI units. The goal is the displacement of a face."""
    mesh = fem.Mesh.box((0, 0, 0), (1e-2, 1e-2, 1e-2), max(n // 2, 2))
    V = fem.FunctionSpace(mesh, ("Lagrange", 1, (3,)))
    u, v, (x, y, z) = fem.Function(V), ufl.TestFunction(V), 100 * ufl.SpatialCoordinate(mesh)
    true, normal = 1e-6 * as_vector([x * y * z, x**2 * z, x * (x + y**2)]), ufl.FacetNormal(mesh)

    def stress(w):
        return 1.6e11 * sym(grad(w)) + 1.2e11 * div(w) * ufl.Identity(3)

    form = (inner(stress(u), grad(v)) + dot(div(stress(true)), v)) * dx
    form -= dot(stress(true) * normal, v) * ufl.ds
    layer = fem.PDELayer(form, u, bcs=[fem.DirichletBC(V, 0, "left")])
    face = mesh.ds("right")
    return layer, fem.Functional(u[2] * face, [u]), (), _exactly(true[2] * face)


def darcy(n):
    """Mixed, in Raviart-Thomas elements. The goal is a weighted pressure."""
    W = fem.FunctionSpace(mesh := distorted(n), [("RT", 1), ("DG", 0)])
    w, (x, y) = fem.Function(W), ufl.SpatialCoordinate(mesh)
    (q, p), (r, s), true = ufl.split(w), ufl.TestFunctions(W), sin(pi * x) * y * (1 - y) * exp(y)
    form = (dot(q, r) - p * div(r) + (div(q) + div(grad(true))) * s) * dx
    goal = fem.Functional(p * (1 + x) * dx, [w])
    return fem.PDELayer(form, w), goal, (), _exactly(true * (1 + x) * dx(degree=16))


def kovasznay(n):
    """Navier-Stokes at Re = 40. The goal is the kinetic energy."""
    mesh = fem.Mesh.rectangle((-0.5, -0.5), (1, 1.5), n)
    W = fem.FunctionSpace(mesh, [("Lagrange", 2, (2,)), ("Lagrange", 1)])
    w, rate = fem.Function(W), 20 - np.sqrt(400 + 4 * np.pi**2)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)

    def flow(x, y, exp=exp, sin=sin, cos=cos):
        decay, k = exp(rate * x), 2 * np.pi
        return 1 - decay * cos(k * y), rate / k * decay * sin(k * y)

    form = inner(grad(u), grad(v)) / 40 + dot(grad(u) * u, v) - p * div(v) - q * div(u)
    bcs = [
        fem.DirichletBC(W.sub(0), lambda x: flow(*x.T, np.exp, np.sin, np.cos), "boundary"),
        fem.DirichletBC(W.sub(1), 0, lambda x: np.isclose(x, -0.5).all(axis=1)),
    ]
    true = as_vector(flow(*ufl.SpatialCoordinate(mesh)))
    exact = _exactly(dot(true, true) * dx(degree=24))
    return fem.PDELayer(form * dx, w, bcs=bcs), fem.Functional(dot(u, u) * dx, [w]), (), exact


def helmholtz(n):
    """Complex, with absorbing walls. The goal is the mean."""
    V = fem.FunctionSpace(mesh := distorted(n), ("Lagrange", 1), complex=True)
    u, v, (x, y) = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    true = exp(1j * (3 * x + 4 * y))
    load = dot(grad(true), ufl.FacetNormal(mesh)) - 5j * true
    form = (inner(grad(u), grad(v)) - 25 * inner(u, v)) * dx - inner(5j * u + load, v) * ufl.ds
    exact = (np.exp(3j) - 1) * (np.exp(4j) - 1) / -12
    return fem.PDELayer(form, u), fem.Functional(u * dx, [u]), (), exact


KNOWN = diffusion, nonlinear, elasticity, darcy, kovasznay, helmholtz


def corner(dim, n=2):
    """(-1, 1)^dim without its positive quadrant or octant: the L, and Fichera's corner."""
    box = (fem.Mesh.rectangle if dim == 2 else fem.Mesh.box)([-1] * dim, [1] * dim, 2 * n)
    return fem.Mesh(box.points, box.cells[(box.points[box.cells].mean(axis=1) < 0).any(axis=1)])


def torsion(mesh, degree=1):
    """−Δu = 1, and the integral of u. On the L, that is `L_INTEGRAL`."""
    V = fem.FunctionSpace(mesh, ("Lagrange", degree))
    u, v = fem.Function(V), ufl.TestFunction(V)
    bc = fem.DirichletBC(V, 0, "boundary")
    return fem.PDELayer((inner(grad(u), grad(v)) - v) * dx, u, bcs=[bc]), fem.Functional(
        u * dx, [u]
    )


L_INTEGRAL = 0.2140758036140825


def bulk(indicators, share=0.5):
    order = np.argsort(-indicators)
    return order[: np.searchsorted(indicators[order].cumsum(), share * indicators.sum()) + 1]
