"""The problem of benchmarks/advection.py in hIPPYlib: the optimum and the Laplace approximation.

Arguments: an .npz file with the problem, and one for the dense Jacobian, which is not timed.
The algorithm is that of hIPPYlib's tutorial: 80 eigenpairs from one pass with 100 probes, which
then precondition conjugate gradients, and the prior's variance from 300 probes. It runs as there,
and then with each of two changes that make it faster.
"""

import json
import sys
import time

import dolfin as dl
import hippylib as hp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from subsurface import overwrite


def build_mesh(points, cells):
    mesh, editor = dl.Mesh(), dl.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(points))
    editor.init_cells(len(cells))
    for i, point in enumerate(points):
        editor.add_vertex(i, point)
    for i, cell in enumerate(cells.astype(np.uintp)):
        editor.add_cell(i, cell)
    editor.close()
    return mesh


def places(own, given):
    """The number of each of our points among the given ones."""
    return np.lexsort(given.round(9).T)[np.lexsort(own.round(9).T).argsort()]


class Marches:
    """The Hessian and the gradient, by marches with matrices that are assembled once.

    They keep no states, and so do less than hIPPYlib's `ReducedHessian` asks of a model.
    """

    def __init__(self, V, wind, given, method):
        u, v, h = dl.TrialFunction(V), dl.TestFunction(V), dl.CellDiameter(V.mesh())
        kappa, dt = (dl.Constant(float(given[key])) for key in ("kappa", "step"))
        tau = dl.conditional(
            dl.lt(diffusive := h**2 / (2 * kappa), advective := h / dl.sqrt(dl.dot(wind, wind))),
            diffusive,
            advective,
        )
        test, dx = v + tau * (v + dt * dl.dot(wind, dl.grad(v))), dl.dx(degree=4)
        new = (u + dt * dl.dot(wind, dl.grad(u))) * test
        new = (new + dt * kappa * dl.dot(dl.grad(u), dl.grad(v))) * dx
        self.new, self.old = dl.assemble(new), dl.assemble(u * test * dx)
        self.forward, self.backward = (hp.PETScLUSolver(V.mesh().mpi_comm(), method) for _ in "ab")
        self.forward.set_operator(dl.as_backend_type(self.new))
        self.backward.set_operator(dl.as_backend_type(hp.Transpose(self.new)))
        self.B = hp.assemblePointwiseObservation(V, given["sensors"])
        self.read, self.variance = given["read"].tolist(), float(given["sigma"]) ** 2
        self.prior, self.state, self.load = None, *(dl.Function(V).vector() for _ in "ab")

    def init_vector(self, x, dim):
        self.new.init_vector(x, dim)

    def readings(self, m):
        found, state = {}, m
        for n in range(1, self.read[-1] + 1):
            self.old.mult(state, self.load)
            self.forward.solve(state := self.state, self.load)
            if n in self.read:
                found[n] = self.B * state
        return found

    def transposed(self, weights, out):
        out.zero()
        for n in range(self.read[-1], 0, -1):
            if n in weights:
                self.B.transpmult(weights[n], self.load)
                out.axpy(1 / self.variance, self.load)
            self.backward.solve(self.state, out)
            self.old.transpmult(self.state, out)

    def mult(self, x, y):
        """The misfit's Hessian, and the prior's too once there is one."""
        self.transposed(self.readings(x), y)
        if self.prior is not None:
            self.prior.R.mult(x, self.load)
            y.axpy(1.0, self.load)


class Model(Marches):
    """The same, as a model for `ReducedHessian`, with states in `TimeDependentVector`s."""

    gauss_newton_approx = False

    def __init__(self, V, wind, given, method):
        super().__init__(V, wind, given, method)
        self.V, self.times = V, float(given["step"]) * np.arange(self.read[-1] + 1)
        self.reduced = hp.ReducedHessian(self)

    def mult(self, x, y):
        self.reduced.misfit_only = self.prior is None
        self.reduced.mult(x, y)

    def generate_vector(self, component):
        if component == hp.PARAMETER:
            return self.state.copy()
        vector = hp.TimeDependentVector(self.times)
        vector.initialize(self.V)
        return vector

    def march(self, out, loads, times, product, solver):
        state, load = self.state, self.load.copy()
        state.zero()
        for t in times:
            product(state, self.load)
            loads.retrieve(load, t)
            load.axpy(1.0, self.load)
            solver.solve(state, load)
            out.store(state, t)

    def solveFwdIncremental(self, out, loads):
        self.march(out, loads, self.times[1:], self.old.mult, self.forward)

    def solveAdjIncremental(self, out, loads):
        self.march(out, loads, self.times[:0:-1], self.old.transpmult, self.backward)

    def applyC(self, x, out):
        out.zero()
        out.store(self.old * x, self.times[1])

    def applyCt(self, adjoint, out):
        self.old.transpmult(adjoint.view(self.times[1]), out)

    def applyWuu(self, states, out):
        out.zero()
        for t in self.times[self.read]:
            self.B.transpmult(self.B * states.view(t) / self.variance, out.view(t))

    def applyWmm(self, x, out):
        out.zero()

    applyWum = applyWmu = applyWmm

    def applyR(self, x, out):
        self.prior.R.mult(x, out)


SETTINGS = {
    "hIPPYlib, as in its tutorial": (Model, "default", "krylov"),
    "with marches that keep no states": (Marches, "default", "krylov"),
    "and with PETSc's own LU for steps and prior": (Marches, "petsc", "lu"),
}


def solve(V, wind, given, theirs, kind, method, solver_type):
    start = time.process_time()
    prior = hp.BiLaplacianPrior(V, 1, 8, robin_bc=True, solver_type=solver_type, lu_method=method)
    making = time.process_time() - start
    # The same discrete prior on both sides lets the results be compared digit by digit.
    A = scipy.sparse.csr_matrix((given["data"], given["indices"], given["indptr"]))
    overwrite(prior.A, A[theirs][:, theirs])
    overwrite(prior.M, scipy.sparse.diags(given["mass"][theirs]))
    prior.mean[:] = float(given["mean"])

    start = time.process_time() - making
    hessian = kind(V, wind, given, method)
    residuals = hessian.readings(prior.mean)
    for residual, measured in zip(residuals.values(), given["readings"]):  # noqa: B905
        residual.set_local(measured - residual.get_local())
    slope, step = prior.mean.copy(), prior.mean.copy()
    hessian.transposed(residuals, slope)
    probes = hp.MultiVector(prior.mean, 100)
    hp.parRandom.normal(1.0, probes)
    values, vectors = hp.singlePassG(hessian, prior.R, prior.Rsolver, probes, 80)
    posterior, hessian.prior = hp.GaussianLRPosterior(prior, values, vectors), prior
    solver = hp.CGSolverSteihaug()
    solver.set_operator(hessian)
    solver.set_preconditioner(posterior.Hlr)
    solver.parameters["rel_tolerance"], solver.parameters["print_level"] = 1e-6, -1
    solver.solve(step, slope)
    assert solver.converged
    variance = posterior.pointwise_variance(method="Randomized", r=300)[0]
    found, back = {"seconds": time.process_time() - start}, theirs.argsort()
    found["optimum"] = (prior.mean + step).get_local()[back].tolist()
    found["variance"] = variance.get_local()[back].tolist()
    return hessian, found | {"eigenvalues": values.tolist()}


def jacobian(hessian):
    """(readings, DoFs), by SciPy."""

    def sparse(matrix):
        mat = dl.as_backend_type(matrix).mat()
        return scipy.sparse.csr_matrix(mat.getValuesCSR()[::-1], mat.size)

    new, old, B = map(sparse, (hessian.new, hessian.old, hessian.B))
    factors, rows = scipy.sparse.linalg.splu(new.T), [B.T.toarray()]
    for _ in range(hessian.read[-1]):
        rows.append(old.T @ factors.solve(rows[-1]))
    return np.hstack([rows[n] for n in hessian.read]).T


def main(given, output):
    dl.set_log_active(False)
    dl.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3 -march=native"
    mesh = build_mesh(given["points"], given["cells"])
    V, W = dl.FunctionSpace(mesh, "Lagrange", 1), dl.VectorFunctionSpace(mesh, "Lagrange", 2)
    wind, nodes = dl.Function(W), W.tabulate_dof_coordinates()[::2]
    wind.vector()[:] = given["wind"][places(nodes, given["wind_nodes"])].ravel()
    theirs, found = places(V.tabulate_dof_coordinates(), given["nodes"]), {}
    for name, settings in SETTINGS.items():  # The least time leaves out the run that compiles.
        runs = [solve(V, wind, given, theirs, *settings) for _ in range(given["repeats"])]
        hessian, found[name] = min(runs, key=lambda run: run[1]["seconds"])
    np.savez(output, jacobian=jacobian(hessian)[:, theirs.argsort()])
    print(json.dumps(found))


if __name__ == "__main__":
    main(dict(np.load(sys.argv[1])), sys.argv[2])
