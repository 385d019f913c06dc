"""The step of `benchmarks/waves.py` in NGSolve.

It runs under the TaskManager, with compiled integrands and our quadrature degrees. The matrix is
declared symmetric, the direct solver keeps its ordering, and the adjoint is by hand.
"""

import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve import dx, grad


class Waves:
    def __init__(self, points, cells, degree, k, source):
        edges = points[cells[:, 1:]] - points[cells[:, :1]]
        cells = np.where(np.linalg.det(edges)[:, None] < 0, cells[:, [1, 0, 2]], cells)
        built = meshing.Mesh(dim=2)
        built.AddPoints(np.pad(points, ((0, 0), (0, 1))))
        built.AddElements(2, built.AddRegion("inside", 2), cells.astype(np.int32), base=0)
        mesh = ng.Mesh(built)
        V, Q = ng.H1(mesh, order=degree, complex=True), ng.H1(mesh, order=1)
        (u, v), self.count = V.TnT(), len(points)
        self.eps, self.u, self.adjoint = ng.GridFunction(Q), ng.GridFunction(V), ng.GridFunction(V)
        depths = [ng.IfPos(x, x, -x) - 0.8 for x in (ng.x, ng.y)]
        sx, sy = (1 + ng.CF(100j) * ng.IfPos(depth, depth * depth, 0) for depth in depths)
        rule = dx(intrules={ng.TRIG: ng.IntegrationRule(ng.TRIG, 2 * degree)})
        stiffness = sy / sx * grad(u)[0] * grad(v)[0] + sx / sy * grad(u)[1] * grad(v)[1]
        self.a = ng.BilinearForm(V, symmetric=True)
        self.a += (stiffness - k**2 * sx * sy * self.eps * u * v).Compile() * rule
        slope = k**2 * sx * sy * self.u * self.adjoint * ng.H1(mesh, complex=True).TestFunction()
        self.slope, self.inverse = ng.LinearForm(slope.Compile() * rule), None
        self.load, self.weights = ng.GridFunction(V).vec, ng.GridFunction(V).vec
        self.load[source] = 1

    def step(self, eps):
        """The state at the vertices, and the gradient of its norm."""
        self.eps.vec.FV().NumPy()[:] = eps
        self.a.Assemble()
        if self.inverse is None:
            self.inverse = self.a.mat.Inverse(inverse="sparsecholesky")
        else:
            self.inverse.Update()
        self.u.vec.data = self.inverse * self.load
        state = self.u.vec.FV().NumPy()[: self.count]
        self.weights.FV().NumPy()[: self.count] = state.conj() / np.linalg.norm(state)
        self.adjoint.vec.data = self.inverse * self.weights
        self.slope.Assemble()
        return state, self.slope.vec.FV().NumPy().real
