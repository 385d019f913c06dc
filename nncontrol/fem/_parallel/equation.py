"""An equation on a part of a mesh, which takes the same turns on every rank."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
import ufl

from nncontrol._core import ranks
from nncontrol._mpi.layout import Layout
from nncontrol._mpi.world import current
from nncontrol.fem._forms.form import Vector
from nncontrol.fem._forms.variables import Memo
from nncontrol.fem._parallel.part import share_of
from nncontrol.fem._parallel.petsc import Solver
from nncontrol.fem._solve.equation import Equation, LinearMap, Solution
from nncontrol.fem._solve.jacobian import Jacobian
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.sparse import Pattern

# From these numbers of DoFs on, multigrid is tried first, by the mesh's dimension.
_MULTIGRID = {2: 2_000_000, 3: 20_000}


class SharedEquation(Equation):
    """Its derivatives need no change: each sums what ranks assemble, or acts DoF by DoF."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.share = share_of(self.space)
        if self.linear:
            self.matrices = _SharedMemo(self.matrices.positions)
        else:
            self.residual = _SharedResidual(self.residual, self)  # type: ignore[assignment]

    def _constrain(self, bcs: Sequence[DirichletBC]) -> None:
        super()._constrain(bcs)
        # A variable that gives boundary values on any rank takes part on all.
        for i in sorted({self.variables.index[bc.source] for bc in bcs if bc.source is not None}):
            nothing = scipy.sparse.csr_matrix((self.space.dim, self.variables.sizes[i]))
            self.lifts.setdefault(i, LinearMap(nothing))

    @cached_property
    def solver(self) -> Any:
        space, share, backend = self.space, self.share, self.backend
        symmetric, mesh, simple = self.slope.symmetric, space.mesh, len(self.fields) == 1
        if backend == "auto" and symmetric and simple:
            backend = "try_amg" if share.size >= _MULTIGRID.get(mesh.tdim, np.inf) else backend
        points = None
        if simple and space.value_shape == (mesh.gdim,) and mesh.gdim > 1:
            order = np.argsort(share.numbers[share.owned])
            points = space.dof_coordinates[share.owned][order][:: mesh.gdim]
        with current().together("compile a form"):
            pattern = Pattern(self._matrix.indptr, self._matrix.indices)
        # By this a stepper decides how many solvers to keep, and MPI has room for a few hundred.
        pattern.nnz = max(int(ranks.largest(pattern.nnz)), 20_000)
        fixed = self.fixed_in_z - self.state.start
        fixed = fixed[share.owned[fixed]]
        return Solver(share.halo, pattern, self.free, fixed, points, symmetric, backend)

    def jacobian(self, *arguments: Any, **options: Any) -> Jacobian:
        with current().together("assemble a matrix"):
            return super().jacobian(*arguments, **options)

    def solve_linear(self, z: np.ndarray) -> Solution:
        with current().together("solve a linear equation"):
            return super().solve_linear(z)

    def stored(self, state: dict[str, Any]) -> dict[str, Any]:
        """Whole. It is empty but in a checkpoint, since a rank may ask for a `state_dict` alone."""
        return _each_solution(state, self._layout.gather) if current().saving else {}

    def restored(self, state: dict[str, Any]) -> dict[str, Any]:
        fits = state["solutions"][0].shape[1] == self._layout.size
        return _each_solution(state, lambda z: z[..., self._layout.index]) if fits else {}

    @cached_property
    def _layout(self) -> Layout:
        """This rank's `z` within that of the whole mesh."""
        size, index, owned = 0, [], []
        for symbol, count in zip(self.variables.symbols, self.variables.sizes, strict=True):
            share = Layout(count, np.arange(count), np.full(count, current().rank == 0), None)
            if isinstance(symbol, ufl.Coefficient):
                share = share_of(symbol.ufl_function_space())
            index.append(size + share.index)
            owned.append(share.owned)
            size += share.size
        return Layout(size, np.concatenate(index), np.concatenate(owned), None)


class _SharedMemo(Memo):
    """A result is known only if every rank's entries are as they were for it."""

    def get(self, z: np.ndarray, compute: Callable[[np.ndarray], Any]) -> Any:
        entries = z.take(self.positions).tobytes()
        kept: list[tuple[bytes, Any]] = vars(self).setdefault("_kept", [])
        differs = ranks.largest([known != entries for known, _ in kept])
        if not differs.all():
            return kept[differs.argmin()][1]
        del kept[: max(len(kept) + 1 - self.capacity, 0)]
        kept.append((entries, compute(z)))
        return kept[-1][1]


class _SharedResidual:
    """For Newton's method. Each entry is with its owner, and all are NaN if any is not finite."""

    def __init__(self, vector: Vector, equation: SharedEquation) -> None:
        self._vector, self.memo = vector, vector.memo
        self._share, self._free = equation.share, equation.free

    def fixed(self, z: np.ndarray) -> np.ndarray:
        with current().together("assemble a residual"):
            return self._vector.fixed(z)

    def add_rest(self, z: np.ndarray, out: np.ndarray) -> np.ndarray:
        with current().together("assemble a residual"):
            parts = self._vector.add_rest(z, out)
        if ranks.largest(not np.isfinite(parts[self._free]).all()):
            return np.full(len(parts), np.nan)
        return np.where(self._share.owned, self._share.halo.sum(parts), 0.0)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.add_rest(z, self.fixed(z).copy())


def _each_solution(state: dict[str, Any], change: Callable[[torch.Tensor], Any]) -> dict[str, Any]:
    changed = {key: list(map(change, state[key])) for key in ("solutions", "factorized_at")}
    return changed | {"adjoints": [[] for _ in state["adjoints"]]}
