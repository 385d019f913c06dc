"""Problems 5 to 9 on legacy FEniCS and dolfin-adjoint, with default solvers where they work."""

import numpy as np
import torch
from fenics import (
    FacetNormal,
    FiniteElement,
    FunctionSpace,
    Identity,
    MixedElement,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    VectorElement,
    det,
    div,
    dot,
    exp,
    grad,
    inner,
    inv,
    pi,
    sin,
    split,
    tr,
)
from fenics_adjoint import Constant, DirichletBC, Expression, Function, assemble, solve
from ufl import cofac

from nncontrol.dolfin import FEniCSModule
from peers.fenics_meshes import build_mesh, dof_table

P1, P2 = FiniteElement("Lagrange", "triangle", 1), VectorElement("Lagrange", "triangle", 2)
INLET, OUTLET, WALLS, CYLINDER, OPENINGS = range(1, 6)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def flow_conditions(velocity, facets):
    inflow = Expression(("1.2 * x[1] * (0.41 - x[1]) / (0.41 * 0.41)", "0"), degree=2)
    no_slip = [DirichletBC(velocity, Constant((0, 0)), facets, tag) for tag in (WALLS, CYLINDER)]
    return [DirichletBC(velocity, inflow, facets, INLET), *no_slip]


class ThermalFin(FEniCSModule):
    TRUTH = (
        0.1,
        8.37317446377103,
        6.572276066240383,
        0.46651735398635275,
        1.8835410659596712,
        0.01,
    )

    def __init__(self, arrays):
        super().__init__()
        mesh, self.dx, self.ds = build_mesh(arrays)
        self.V = FunctionSpace(mesh, P1)
        self.state_dofs = dof_table(self.V)
        self.target = self(tensor([self.TRUTH]))[0]
        self.reference = tensor([1, 1, 1, 1, 1, 0.1])

    def input_templates(self):
        return Constant((0,) * 6)

    def solve(self, mu):
        u, v = TrialFunction(self.V), TestFunction(self.V)
        a = sum(mu[i] * inner(grad(u), grad(v)) * self.dx(i + 1) for i in range(5))
        a += mu[5] * u * v * self.ds(2)
        u = Function(self.V)
        solve(a == v * self.ds(1), u)
        return u

    def objective(self, mu):
        u = self(mu[None])[0]
        return torch.norm(u - self.target) + 0.1 * torch.norm(mu / self.reference - 1), u


class NonlinearHeat(FEniCSModule):
    def __init__(self, arrays):
        super().__init__()
        mesh, dx, _ = build_mesh(arrays)
        self.V, self.dx, self.levels = FunctionSpace(mesh, P1), dx(degree=8), int(arrays["levels"])
        self.bc = DirichletBC(self.V, Constant(0), "on_boundary")
        self.control_dofs = self.state_dofs = dof_table(self.V)
        self.target = torch.sin(pi * tensor(self.state_dofs[:, :2])).prod(dim=1)

    def input_templates(self):
        return Function(self.V)

    def solve(self, u0):
        u, old, v = Function(self.V), Function(self.V), TestFunction(self.V)
        x, t, k = SpatialCoordinate(self.V.mesh()), Constant(0), 1 / self.levels

        def rate(u, t):
            exact = exp(t - t**2) * sin(pi * x[0]) * sin(pi * x[1])
            f = (1 - 2 * t + 2 * pi**2) * exact + exact**2
            return inner(grad(u), grad(v)) + (u**2 - f) * v

        F = ((u - old) * v + k / 2 * (rate(u, t) + rate(old, t - k))) * self.dx
        u.assign(u0)
        for step in range(1, self.levels + 1):
            t.assign(step * k)
            old.assign(u)
            solve(F == 0, u, self.bc)
        return u

    def objective(self, u0):
        u = self(u0[None])[0]
        misfit = torch.norm(u0 - self.target) + torch.norm(u - self.target)
        return misfit + 0.1 * torch.norm(u0), u


class NavierStokes(FEniCSModule):
    def __init__(self, arrays):
        super().__init__()
        mesh, self.dx, self.ds = build_mesh(arrays)
        self.W, self.Q = FunctionSpace(mesh, P2 * P1), FunctionSpace(mesh, P1)
        self.bcs = flow_conditions(self.W.sub(0), self.ds.subdomain_data())
        # Newton diverges from rest once the openings pull, so it starts from the last state.
        self.last = np.zeros(self.W.dim())
        on_openings = DirichletBC(self.Q, 0, self.ds.subdomain_data(), OPENINGS)
        nodes = np.array(sorted(on_openings.get_boundary_values()))
        x = dof_table(self.Q)[nodes, 0]
        self.nodes = torch.from_numpy(nodes[(x > 0.2 - 1e-9) & (x < 0.3 + 1e-9)])
        self.control_dofs, self.state_dofs = dof_table(self.Q)[self.nodes], dof_table(self.W)

    def input_templates(self):
        return Function(self.Q)

    def solve(self, q):
        w, n = Function(self.W), FacetNormal(self.W.mesh())
        w.vector()[:] = self.last
        (v, p), (phi, psi) = split(w), TestFunctions(self.W)
        sigma = -p * Identity(2) + 1e-3 * grad(v)
        F = (inner(sigma, grad(phi)) + dot(grad(v) * v, phi) + div(v) * psi) * self.dx
        solve(F - q * dot(phi, n) * self.ds(OPENINGS) == 0, w, self.bcs)
        self.last = w.vector().get_local()
        return w, assemble(-500 * (sigma * n)[0] * self.ds(CYLINDER))

    def objective(self, q):
        field = torch.zeros(self.Q.dim(), dtype=torch.float64).index_put((self.nodes,), q)
        w, drag = self(field[None])
        return drag[0] ** 2, w[0]


class FluidStructure(FEniCSModule):
    def __init__(self, arrays):
        super().__init__()
        mesh, dx, ds = build_mesh(arrays)
        self.solid, self.fluid = dx(1, degree=6), dx(2, degree=6)
        self.W = FunctionSpace(mesh, MixedElement([P2, P2, P1]))
        fixed = DirichletBC(self.W.sub(0), Constant((0, 0)), "on_boundary")
        self.bcs = [fixed, *flow_conditions(self.W.sub(1), ds.subdomain_data())]
        self.last = np.zeros(self.W.dim())
        self.state_dofs = dof_table(self.W)
        self.tip = self.dof_at(0.6, 0.2, component=1)
        self.target = self(tensor([[5e5]]))[0, self.tip]

    def dof_at(self, x, y, component):
        (dof,) = np.flatnonzero(np.abs(self.state_dofs - (x, y, component)).max(axis=1) < 1e-6)
        return dof

    def input_templates(self):
        return Constant(0)

    def solve(self, mu):
        w = Function(self.W)
        w.vector()[:] = self.last
        (u, v, p), (psi_u, psi_v, psi_p) = split(w), TestFunctions(self.W)
        I = Identity(2)
        F = I + grad(u)
        rate, E = grad(v) * inv(F), (F.T * F - I) / 2
        sigma, Sigma = -p * I + rate + rate.T, 2 * mu * E + 4 * mu * tr(E) * I
        fluid = (
            1e3 * det(F) * dot(rate * v, psi_v)
            + inner(sigma * cofac(F), grad(psi_v))
            + inner(cofac(F), grad(v)) * psi_p
            + 1e-12 * inner(grad(u), grad(psi_u))
        )
        solid = (
            inner(F * Sigma, grad(psi_v))
            + 1e3 * dot(v, psi_u)
            + 1e-12 * (inner(grad(p), grad(psi_p)) + p * psi_p)
        )
        # With the default LU, UMFPACK, Newton diverges on these badly scaled equations.
        mumps = {"newton_solver": {"linear_solver": "mumps"}}
        solve(fluid * self.fluid + solid * self.solid == 0, w, self.bcs, solver_parameters=mumps)
        self.last = w.vector().get_local()
        return w

    def objective(self, mu):
        w = self(mu[None])[0]
        return (w[self.tip] - self.target) ** 2, w


class Diffusion(FEniCSModule):
    def __init__(self, arrays):
        super().__init__()
        mesh, self.dx, _ = build_mesh(arrays)
        self.V = FunctionSpace(mesh, P1)
        self.bc = DirichletBC(self.V, Constant(0), "on_boundary")
        x, y = SpatialCoordinate(mesh)
        f = -div((1 + 2 * x + 3 * y**2) * grad(sin(pi * x) * sin(pi * y)))
        # Assembled once, as ours is: at this degree it would be a large part of each step.
        self.load = assemble(f * TestFunction(self.V) * self.dx(degree=8))
        self.bc.apply(self.load)
        self.control_dofs = self.state_dofs = dof_table(self.V)
        x, y, _ = tensor(self.control_dofs).T
        self.target = self((1 + 2 * x + 3 * y**2)[None])[0]

    def input_templates(self):
        return Function(self.V)

    def solve(self, kappa):
        u, v = TrialFunction(self.V), TestFunction(self.V)
        A = assemble(kappa * inner(grad(u), grad(v)) * self.dx)
        self.bc.apply(A)
        u = Function(self.V)
        solve(A, u.vector(), self.load)
        return u

    def objective(self, kappa):
        u = self(kappa[None])[0]
        return torch.norm(u - self.target), u
