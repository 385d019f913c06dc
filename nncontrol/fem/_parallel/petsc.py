"""PETSc's vectors, matrices and solvers.

What a rank assembles is its part of a sum. What a solve returns is the same in every copy of a DoF.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from petsc4py import PETSc
from torch import Tensor

from nncontrol._core import ranks
from nncontrol._core.errors import (
    ConvergenceError,
    NNControlError,
    NonFiniteError,
    SingularMatrixError,
    SolveError,
)
from nncontrol._mpi.world import current

_DIRECT = ("lu", "cholesky")
_TOLERANCE, _MOST_ITERATIONS = 1e-12, 500
# A direct solution that refinement changes by this share has hardly a correct digit.
_USELESS = 1e-3


@contextmanager
def _in_petsc(purpose: str) -> Iterator[None]:
    try:
        with current().unattended(purpose):
            yield
    except PETSc.Error as error:
        raise NNControlError(f"PETSc could not {purpose}. Check its options.\n{error}") from None


class Halo:
    """Moves values between a rank's DoFs, which have these `numbers`, and PETSc's vectors."""

    def __init__(self, numbers: np.ndarray, owned: int) -> None:
        if ranks.largest(numbers.max()) > np.iinfo(PETSc.IntType).max:
            raise NNControlError("So many DoFs need a PETSc that was built with 64-bit indices.")
        self.numbers, self.owned = numbers.astype(PETSc.IntType), owned
        with _in_petsc("connect the ranks"):
            self._local = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
            self._shared = PETSc.Vec().createMPI((owned, None))
            places = PETSc.IS().createGeneral(self.numbers, comm=PETSc.COMM_SELF)
            self._scatter = PETSc.Scatter().create(self._shared, places, self._local, None)

    def add_up(self, parts: np.ndarray, out: Any) -> Any:
        self._local.array[:] = parts
        out.zeroEntries()
        self._scatter.scatter(self._local, out, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return out

    def copies(self, vector: Any) -> np.ndarray:
        self._scatter.scatter(vector, self._local)
        return self._local.array_r.copy()

    def sum(self, parts: np.ndarray) -> np.ndarray:
        """(..., DoFs): in each copy of a DoF, the sum over all its copies."""
        rows = parts.reshape(-1, len(self.numbers))
        with _in_petsc(f"add up {len(rows)} vectors"):
            sums = [self.copies(self.add_up(row, self._shared)) for row in rows]
        return np.reshape(sums, parts.shape)

    def sum_tensor(self, parts: Tensor) -> Tensor:
        return torch.from_numpy(self.sum(parts.numpy(force=True))).to(parts)


class Solver:
    """In the place of a `PatternSolver`, for this rank's CSR `pattern` on the DoFs `free`.

    The `fixed` DoFs that it owns get rows of the identity, so that nodes stay whole for multigrid.
    `points` are those of the owned nodes, if the unknown may be a displacement.
    """

    def __init__(
        self,
        halo: Halo,
        pattern: Any,
        free: np.ndarray,
        fixed: np.ndarray,
        points: np.ndarray | None,
        symmetric: bool,
        backend: str,
    ) -> None:
        self.halo, self.pattern, self.free, self.symmetric = halo, pattern, free, symmetric
        self.probed, self._ones = False, np.ones(len(fixed))
        chosen = PETSc.Options().getString("pc_type", "")
        self.direct = chosen in _DIRECT if chosen else backend not in ("amg", "try_amg")
        self.may_switch = backend == "try_amg" and not chosen
        numbers, fixed = halo.numbers[free], halo.numbers[fixed]
        rows = np.append(numbers.repeat(np.diff(pattern.indptr)), fixed)
        columns = np.append(numbers[pattern.indices], fixed)
        with _in_petsc("make a matrix"):
            self._empty = matrix = PETSc.Mat().create()
            matrix.setSizes([(halo.owned, None)] * 2, 1 if points is None else points.shape[1])
            matrix.setType("aij")
            matrix.setPreallocationCOO(rows, columns)
            self._modes = None
            if points is not None:
                coordinates = matrix.createVecLeft()
                coordinates.array[:] = points.ravel()
                self._modes = PETSc.NullSpace().createRigidBody(coordinates)

    def factorize(self, values: np.ndarray, copy: bool = True) -> "Factors":
        if ranks.largest(not np.isfinite(values).all()):
            raise NonFiniteError("The matrix holds NaN or infinity. Check the form's inputs.")
        with _in_petsc("fill a matrix"):
            PETSc.garbage_cleanup()  # Python frees at other moments on each rank, so PETSc waits.
            matrix = self._empty.duplicate()
            matrix.setValuesCOO(np.append(values, self._ones))
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
            if self._modes is not None:
                matrix.setNearNullSpace(self._modes)
        return Factors(self, matrix)


class Factors:
    """A matrix with its factors, or with its multigrid hierarchy. Each solution is checked."""

    def __init__(self, solver: Solver, matrix: Any) -> None:
        self._solver, self._matrix, self._direct = solver, matrix, solver.direct
        self._methods: dict[bool, Any] = {}
        self._trusted = False  # Whether a refinement has shown that the factors are sound.
        if not solver.probed:  # An iteration can converge on a singular matrix, but not for this.
            self.solve(np.random.default_rng(0).uniform(0.5, 1.5, len(solver.free)))
            solver.probed = True
        with _in_petsc("set up the solver"):
            self._method(False)

    def solve(self, b: np.ndarray, transpose: bool = False, *, refine: bool = True) -> np.ndarray:
        """As `sparse.Factors.solve`, for this rank's part of `b`."""
        solver, columns = self._solver, b.reshape(len(b), -1)
        x, parts = np.full(columns.shape, np.nan), np.zeros(len(solver.halo.numbers))
        spoilt = ranks.largest(~np.isfinite(columns).all(axis=0))
        try:
            with _in_petsc("solve a linear system"):
                for j in np.flatnonzero(spoilt == 0):
                    parts[solver.free] = columns[:, j]
                    load = solver.halo.add_up(parts, self._vectors[0])
                    found = self._solve(load, transpose and not solver.symmetric)
                    x[:, j] = solver.halo.copies(found)[solver.free]
        except SolveError:
            if self._direct or not solver.may_switch:
                raise
            self._direct = solver.direct = True
            self._methods.clear()
            return self.solve(b, transpose)
        return x.reshape(b.shape)

    @cached_property
    def _vectors(self) -> list[Any]:
        return [self._matrix.createVecLeft() for _ in range(4)]

    def _method(self, transposed: bool) -> Any:
        if transposed in self._methods:
            return self._methods[transposed]
        symmetric, method = self._solver.symmetric, PETSc.KSP().create()
        # Not every preconditioner can be applied transposed.
        method.setOperators(self._matrix.transpose(PETSc.Mat()) if transposed else self._matrix)
        if self._direct:
            method.setType("preonly")
            method.pc.setType("cholesky" if symmetric else "lu")
        else:
            method.setType("cg" if symmetric else "gmres")
            method.pc.setType("gamg")
            if not PETSc.Options().hasName("ksp_type"):
                method.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            method.setTolerances(_TOLERANCE, 0.0, max_it=_MOST_ITERATIONS)
        method.setFromOptions()
        method.setUp()
        return self._methods.setdefault(transposed, method)

    def _solve(self, b: Any, transpose: bool) -> Any:
        _, x, residual, change = self._vectors
        if not (size := b.norm(PETSc.NormType.INFINITY)):
            x.zeroEntries()
            return x
        b.scale(1 / size)
        method, backwards = self._method(transpose and not self._direct), transpose and self._direct
        apply = method.solveTranspose if backwards else method.solve
        apply(b, x)
        (self._matrix.multTranspose if transpose else self._matrix.mult)(x, residual)
        residual.aypx(-1.0, b)
        left, converged = residual.norm() / b.norm(), method.getConvergedReason() > 0
        if self._direct and not (converged and self._trusted and left < _TOLERANCE):
            if converged:
                apply(residual, change)
                x.axpy(1.0, change)
            self._trusted = converged and change.norm() < _USELESS * x.norm()
            if not self._trusted:
                raise SingularMatrixError(
                    "The matrix is singular, or PETSc's direct solver ran out of room. For a PDE, "
                    "the usual causes are a missing Dirichlet condition, a pressure that is not "
                    "fixed anywhere, or a coefficient that is zero."
                )
        # Rounding keeps the true residual above that which an iteration carries along.
        if not (self._direct or left <= (max(100 * method.rtol, 1e-7) if converged else 1e-10)):
            raise ConvergenceError(
                f"PETSc's {method.getType()} with {method.pc.getType()} left {left:.1e} of the "
                f"residual after {method.its} iterations. The matrix may be singular; "
                "otherwise give PETSc other options, such as `-pc_type lu`."
            )
        x.scale(size)
        return x


def configure(options: str) -> None:
    """Adds the user's options to PETSc's, and ours where those leave a gap."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise NNControlError("This PETSc is not built for real numbers in double precision.")
    PETSc.Sys.popSignalHandler()
    known = PETSc.Options()
    known.insertString(options)
    defaults = {"mat_mumps_icntl_14": "100"}  # Room for the pivoting that saddle points need.
    if PETSc.Sys.hasExternalPackage("mumps"):
        defaults |= {"pc_factor_mat_solver_type": "mumps"}
    for name, value in defaults.items():
        if not known.hasName(name):
            known[name] = value
            known.getString(name)  # PETSc warns at the end of each option that was never read.
