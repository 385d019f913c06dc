"""The discrete equation R(u; inputs) = 0, its solutions, and their derivatives."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, SingularMatrixError, SolveError
from nncontrol._core.parts import from_parts, on_parts, to_parts
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.assemble import Columns, Matrix
from nncontrol.fem._forms.chain import make_form
from nncontrol.fem._forms.complex import varies_as
from nncontrol.fem._forms.form import Vector
from nncontrol.fem._forms.intermediates import sources
from nncontrol.fem._forms.prepare import check_is_form, prepare
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Directions, Memo, Variables, describe
from nncontrol.fem._solve.jacobian import Jacobian
from nncontrol.fem._solve.members import all_finite, blame, each_member, not_finite
from nncontrol.fem._spaces.dirichlet import DirichletBC, check_sides
from nncontrol.fem._spaces.function import Function
from nncontrol.fem._spaces.parts import parts_of
from nncontrol.fem._spaces.quadrature import rule_of
from nncontrol.fem._spaces.space import FunctionSpace
from nncontrol.sparse import BorderedSolver, Factors, PatternSolver, RigidModes, check_name


def as_residual(form: ufl.Form | ufl.equation.Equation, u: Function) -> ufl.Form:
    """Accept `a == L`, and a TrialFunction in place of the unknown."""
    if not isinstance(u, Function):
        raise InputError(f"The unknown must be a fem.Function, not a {type(u).__name__}.")
    if isinstance(form, ufl.equation.Equation):
        form = form.lhs - form.rhs if isinstance(form.rhs, ufl.Form) or form.rhs else form.lhs
    check_is_form(form)
    arguments = ufl.algorithms.extract_type(form, ufl.Argument)
    if any(argument.ufl_function_space() != u.space for argument in arguments):
        raise InputError("Test and trial functions must be on the space of the unknown.")
    if not any(argument.number() == 0 for argument in arguments):
        raise InputError(
            "The residual has no test function. For an energy E, pass ufl.derivative(E, u)."
        )
    return symbolic.with_trial(form, u) if len(arguments) > 1 else form


class LinearMap:
    """A sparse matrix that acts on each member of a batch. `T` is its transpose."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def __mul__(self, batch: np.ndarray) -> np.ndarray:
        return np.array([self.matrix @ member for member in batch])

    @cached_property
    def T(self) -> "LinearMap":
        return LinearMap(self.matrix.T)


class Equation:
    """R = 0 on the free DoFs of `u`; the others take their Dirichlet values.

    `inputs` are the first variables, in their order. `others` get a place in `z` even if the
    residual does not read them. For each of `loads`, R gains that matrix times its values.
    `options` are the backend, and Newton's `max_iterations` and `tolerance`. All its variables and
    its `space` are real: they hold the parts of what is complex.
    """

    def __init__(
        self,
        bcs: Sequence[DirichletBC],
        options: tuple[str, int, float],
        residual: ufl.Form,
        u: Function,
        inputs: Sequence[Symbol],
        others: Iterable[Symbol] = (),
        loads: Mapping[Symbol, scipy.sparse.spmatrix] | None = None,
    ) -> None:
        self.backend, self.max_iterations, self.tolerance = backend, iterations, tolerance = options
        if not isinstance(iterations, int) or iterations < 1 or not 0 < tolerance < 1:
            raise InputError("`max_iterations` must be 1 or more, and `tolerance` within (0, 1).")
        check_name(backend)
        for bc in bcs:
            if not isinstance(bc, DirichletBC) or bc.space != u.space or bc.source == u:
                raise InputError("Each of `bcs` must be a DirichletBC on the unknown's space.")
        if u in inputs:
            raise InputError(f"The {describe(u)} is the unknown, so it cannot be an input too.")

        form, loads = prepare(residual, inputs), loads or {}
        self.holomorphic = u.complex and varies_as(residual, u) == {1}
        if u.complex:
            loads = {parts_of(s): on_parts(M, from_real=not s.complex) for s, M in loads.items()}
        u, inputs, bcs = parts_of(u), [*map(parts_of, inputs)], [*map(parts_of, bcs)]
        self.space = u.space
        if u not in sources(form):
            raise InputError(f"The residual does not contain the unknown, the {describe(u)}.")
        lifted = [bc.source for bc in bcs if bc.source is not None]
        self.variables = Variables([*inputs, u, *others, *sources(form), *lifted, *loads])
        index = self.variables.index
        self.unknown, self.state = index[u], self.variables.place(u)
        self._loads = {index[symbol]: LinearMap(matrix) for symbol, matrix in loads.items()}
        self._columns: dict[int, Columns | None] = {}
        self._constrain(bcs)
        # The variables on which the solution depends.
        self.used = {*(index[s] for s in sources(form)), *self.lifts, *self._loads} - {self.unknown}

        self.form = make_form(form, self.variables)
        self.residual = Vector(self.form.form, self.form, [u, *inputs], loads)
        slope = self.form.slope(self.unknown)
        if slope is None:
            raise InputError(f"The residual's derivative by the {describe(u)} is zero everywhere.")
        self.slope, self.linear = slope, slope.constant
        # Complex symmetric factors take a quarter of the work of those for the parts.
        self._complex = self.holomorphic and self.linear and not self.space._global_dofs
        # A tangent that reads a state at quadrature points may jump, and needs a line search.
        self.may_yield = any(isinstance(s, Function) and rule_of(s) for s in slope.reads)
        if self.linear:
            load = symbolic.substitute(self.form.form, {u: ufl.zero(*u.ufl_shape)})
            self.load = Vector(load, self.form, inputs, loads)
            self.matrices: Memo[Factors] = Memo(self.variables.positions(slope.reads))

    def _constrain(self, bcs: Sequence[DirichletBC]) -> None:
        check_sides([side for bc in bcs for side in bc._sides])
        dim = self.space.dim
        owner = np.full(dim, -1)
        for number, bc in enumerate(bcs):
            owner[bc.dofs] = number
        self.free = np.flatnonzero(owner < 0)
        if not len(self.free):
            raise InputError("The Dirichlet conditions fix every DoF. Refine the mesh.")
        self.free_in_z = self.free + self.state.start
        self.fixed_in_z = np.flatnonzero(owner >= 0) + self.state.start

        self.boundary_values = np.zeros(dim)
        # For each variable that gives boundary values, the matrix that puts them into the state.
        self.lifts: dict[int, LinearMap] = {}
        for number, bc in enumerate(bcs):
            wins = owner[bc.dofs] == number
            if bc.source is None:
                self.boundary_values[bc.dofs[wins]] = bc.values()[wins]
            elif wins.any():
                i = self.variables.index[bc.source]
                own = bc._lift[wins].tocoo()
                entries = own.data, (bc.dofs[wins][own.row], own.col)
                lift = scipy.sparse.csr_matrix(entries, shape=(dim, self.variables.sizes[i]))
                self.lifts[i] = LinearMap(self.lifts[i].matrix + lift if i in self.lifts else lift)

        cuts = np.searchsorted(self.free, [0, *self.space._field_ends]).tolist()
        # The sub-spaces of a mixed space, as slices of the free DoFs.
        self.fields = [slice(*ends) for ends in pairwise(cuts)]

    @cached_property
    def _matrix(self) -> Matrix:
        return self.form.matrix(self.unknown, self.free, self._complex)

    @cached_property
    def solver(self) -> PatternSolver:
        if not np.diff(self._matrix.indptr).all():
            raise SingularMatrixError(
                "The matrix is singular: some DoFs appear in no equation. Do the integrals cover "
                "every part of the mesh, and every part of a mixed test function?"
            )
        symmetric = (self.slope.symmetric and not self._complex) or None
        indptr, indices = self._matrix.indptr, self._matrix.indices
        # Multigrid's modes are given by their values at points.
        nodal = all(block.nodes.nodal for block in self.space._blocks)
        modes = _rigid_modes(self.space, self.free) if nodal and not self._complex else None
        options: dict = {"backend": self.backend, "symmetric": symmetric, "multigrid": nodal}
        options["flat"] = self.space.mesh.tdim < 3
        if len(dense := np.flatnonzero(np.isin(self.free, self.space._global_dofs))):
            return BorderedSolver(indptr, indices, dense, modes, **options)
        return PatternSolver(indptr, indices, modes=modes, **options)

    def jacobian(
        self, z: np.ndarray, older: Jacobian | None = None, exact: bool = False
    ) -> Jacobian:
        """One on the way to a solution need not be `exact`."""
        return Jacobian(self.solver, self.fields, self._matrix.values(z, exact), z, older)

    def columns(self, i: int) -> Columns | None:
        """∂R/∂zᵢ, if that variable is a field that acts through the form alone."""
        if i not in self._columns:
            field = isinstance(self.variables.symbols[i], Function) and i not in self.lifts
            acts = field and self.form.slope(i) is not None
            self._columns[i] = Columns(self.form.matrix(i, None)) if acts else None
        return self._columns[i]

    def jvp(self, z: np.ndarray, tangents: Directions, k: int) -> np.ndarray:
        """The form's, with the loads."""
        out = self.form.jvp(z, tangents, k)
        for i in tangents.keys() & self._loads.keys():
            out += self._loads[i] * tangents[i]
        return out

    def vjp(self, z: np.ndarray, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        out = self.form.vjp(z, weights, wanted)
        for i in self._loads.keys() & wanted:
            out[i] += self._loads[i].T * weights
        return out

    def factors_at(self, z: np.ndarray) -> Any:
        factors = self.solver.factorize(self._matrix.values(z), copy=False)
        return _FactorsOnParts(factors) if self._complex else factors

    def matrix_inputs(self, count: int) -> list[int] | None:
        """Which of the first variables the matrix reads, or None if it reads the unknown."""
        numbers = (self.variables.index[symbol] for symbol in self.slope.reads)
        return [i for i in numbers if i < count] if self.linear else None

    def same_inputs(self, z: np.ndarray, other: np.ndarray) -> bool:
        parts = slice(self.state.start), slice(self.state.stop, None)
        return ranks.everywhere(all(z[:, p].tobytes() == other[:, p].tobytes() for p in parts))

    def stored(self, state: dict[str, Any]) -> dict[str, Any]:
        """A warm start as a checkpoint holds it."""
        return state

    def restored(self, state: dict[str, Any]) -> dict[str, Any]:
        """The inverse. A start from another mesh is of no use, but no reason to refuse a run."""
        return state if state["solutions"][0].shape[1] == self.variables.size else {}

    def impose(self, z: np.ndarray) -> None:
        """Set the states in a (batch, size) `z` to the Dirichlet values, and to zero elsewhere."""
        z[:, self.state] = self.boundary_values
        for i, lift in self.lifts.items():
            z[:, self.state] += (lift.matrix @ z[:, self.variables.slices[i]].T).T

    def solve_linear(self, z: np.ndarray) -> "Solution":
        """Solve in place, after `impose`. Members with equal matrices share a factorisation."""
        b = np.empty((len(z), len(self.free), 1))
        factors_of = partial(self.matrices.get, compute=self.factors_at)
        if len(z) > 2:  # Those with equal matrices need not be neighbours.
            seen = type(self.matrices)(self.matrices.positions)
            seen.capacity, factors_of = len(z), partial(seen.get, compute=factors_of)

        def assemble(member: int) -> Factors:
            factors = factors_of(row := z[member])
            vector = self.residual if np.count_nonzero(row[self.fixed_in_z]) else self.load
            b[member, :, 0] = vector(row).take(self.free)
            return factors

        solution = Solution(self, z, each_member(assemble, z))
        if not all_finite(b):
            raise not_finite(
                b,
                "The right-hand side holds NaN or infinity. Check the form for a log, root or "
                "division that fails for these inputs.",
            )
        x = solution.solve(b)[:, :, 0]
        if not all_finite(x):
            raise not_finite(
                x, "The solution overflows float64. Check the inputs for a coefficient near zero."
            )
        for member in range(len(z)):  # Iterating over an array ends with a costly IndexError.
            z[member][self.free_in_z] = -x[member]
        return solution


class _FactorsOnParts:
    """A complex matrix's, for the parts of vectors. The transpose there is the adjoint."""

    def __init__(self, factors: Factors) -> None:
        self._factors = factors

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        b = from_parts(b, 0)
        x = self._factors.solve(b.conj(), True).conj() if transpose else self._factors.solve(b)
        return to_parts(x, 0)


class Solution:
    """Solved members `z`, with their Jacobians. Derivatives follow from R staying zero."""

    def __init__(
        self, equation: Equation, z: np.ndarray, jacobians: Sequence[Jacobian | Factors]
    ) -> None:
        self.equation, self.z, self.jacobians = equation, z, tuple(jacobians)

    @property
    def value(self) -> np.ndarray:
        return self.z[:, self.equation.state]

    def solve(self, b: np.ndarray, transpose: bool = False) -> np.ndarray:
        """One multi-column solve for each distinct matrix, for `b` of shape (batch, free, k)."""
        if len(b) == 1:
            return self.jacobians[0].solve(b[0], transpose)[None]
        x, groups = np.empty(b.shape), defaultdict(list)
        for member, jacobian in enumerate(self.jacobians):
            groups[jacobian].append(member)
        for jacobian, members in groups.items():
            columns = b[members].swapaxes(0, 1)
            try:
                solved = jacobian.solve(columns.reshape(len(columns), -1), transpose)
            except SolveError as error:
                blame(error, members[0])
                raise
            x[members] = solved.reshape(columns.shape).swapaxes(0, 1)
        return x

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        equation = self.equation
        du = np.zeros((len(self.z), equation.space.dim, k))
        for i in tangents.keys() & equation.lifts.keys():
            du += equation.lifts[i] * tangents[i]
            tangents = {**tangents, equation.unknown: du}
        change = equation.jvp(self.z, tangents, k)
        du[:, equation.free] = -self.solve(change.take(equation.free, axis=1))
        return du

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """The multiplier λ that makes weights·u + λ·R stationary in the free DoFs."""
        free = self.equation.free
        multiplier = np.zeros(weights.shape)
        multiplier[:, free] = -self.solve(weights.take(free, axis=1), transpose=True)
        return multiplier

    def vjp(
        self, weights: np.ndarray, wanted: Sequence[int], multiplier: np.ndarray | None = None
    ) -> Directions:
        equation = self.equation
        if multiplier is None:
            multiplier = self.adjoint(weights)
        out = equation.vjp(self.z, multiplier, wanted)
        if lifted := [i for i in wanted if i in equation.lifts]:
            u = equation.unknown
            reaction = weights + equation.form.vjp(self.z, multiplier, [u])[u]
            for i in lifted:
                out[i] += equation.lifts[i].T * reaction
        return out

    def second_order(
        self, multiplier: np.ndarray, moves: Directions, wanted: Sequence[int], change: Any = 0.0
    ) -> Directions:
        """How `vjp` changes as the inputs and the unknown move, and as its weights `change`."""
        u = self.equation.unknown
        terms = self.equation.form.hvp(self.z, multiplier, moves, [*wanted, u], moves[u].shape[2])
        out = self.vjp(terms[u] + change, wanted)
        return {i: out[i] + terms[i] for i in wanted}

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        multiplier, u = self.adjoint(weight), self.equation.unknown
        return self.second_order(multiplier, tangents | {u: self.jvp(tangents, k)}, wanted)


class Residual:
    """R at the states in `z`, with u − g in the fixed rows, and its derivatives."""

    def __init__(self, equation: Equation, z: np.ndarray) -> None:
        self._equation, self.z, imposed = equation, z, z.copy()
        self._fixed = equation.fixed_in_z - equation.state.start
        equation.impose(imposed)
        self.value = np.array(each_member(lambda b: equation.residual(z[b]), z))
        self.value[:, self._fixed] = z[:, equation.fixed_in_z] - imposed[:, equation.fixed_in_z]
        if not all_finite(self.value):
            raise not_finite(
                self.value,
                "The residual holds NaN or infinity. Check the form for a log, root or division "
                "that fails for this state and these inputs.",
            )

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        equation, fixed = self._equation, self._fixed
        out = equation.jvp(self.z, tangents, k)
        out[:, fixed] = tangents[equation.unknown][:, fixed] if equation.unknown in tangents else 0
        for i in tangents.keys() & equation.lifts.keys():
            out -= equation.lifts[i] * tangents[i]
        return out

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        equation = self._equation
        out = equation.vjp(self.z, self._free(weights), wanted)
        if equation.unknown in out:
            out[equation.unknown][:, self._fixed] += weights[:, self._fixed]
        for i in out.keys() & equation.lifts.keys():
            out[i] -= equation.lifts[i].T * weights
        return out

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        return self._equation.form.hvp(self.z, self._free(weight), tangents, wanted, k)

    def _free(self, weights: np.ndarray) -> np.ndarray:
        weights = weights.copy()
        weights[:, self._fixed] = 0
        return weights


def _rigid_modes(space: FunctionSpace, free: np.ndarray) -> RigidModes | None:
    """For multigrid, on the `free` DoFs: each component's shift, and a displacement's turns."""
    block = space._blocks[0]
    size, count = block.size, block.nodes.count
    if size * count + len(space._global_dofs) != space.dim or size == 1:
        return None
    nodes, components = np.divmod(free, size)
    vectors = [(components == i) & (nodes < count) for i in range(size)]
    if block.shape == (space.mesh.gdim,):
        points = space.dof_coordinates[free]
        x = (points - points.mean(axis=0)).T / (np.ptp(points) or 1.0)
        vectors += [vectors[i] * x[j] - vectors[j] * x[i] for i, j in combinations(range(size), 2)]
    return RigidModes(nodes, np.column_stack(vectors).astype(float))
