"""The eigenproblem a(u, v) = λ m(u, v), its solutions, and their derivatives.

One form, F = α a(u, v) + β m(u, v), gives both matrices on one pattern. A simple eigenpair solves
A u − λ M u = 0 and (1 − u·M u) / 2 = 0, and its derivatives follow from those staying zero.
A Hermitian problem is a symmetric one in the parts. There u and i u are one mode, whose derivatives
are taken at right angles to both.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity

from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.parts import places_of_parts
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.assemble import Matrix
from nncontrol.fem._forms.chain import make_form
from nncontrol.fem._forms.complex import as_written
from nncontrol.fem._forms.intermediates import sources
from nncontrol.fem._forms.prepare import prepare
from nncontrol.fem._forms.symbolic import Symbol
from nncontrol.fem._forms.variables import Directions, Variables, add_to
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.parts import parts_of
from nncontrol.fem._spaces.space import FunctionSpace
from nncontrol.sparse import Pencils, spectrum

Weights = tuple[np.ndarray, np.ndarray]  # (k,) on an eigenvalue, and (dim, k) on its mode.
_NO_MODE = "its modes are not unique and have no derivative"


def space_of(a: ufl.Form, m: ufl.Form) -> FunctionSpace:
    """The one space of two bilinear forms."""
    spaces = []
    for name, form in (("a", a), ("m", m)):
        try:
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
                raise ArityMismatch
            expanded = as_written(form) if symbolic.is_complex(form) else symbolic.expand(form)
            check_form_arity(expanded, form.arguments(), symbolic.is_complex(form.arguments()[0]))
        except ArityMismatch:
            raise InputError(
                f"`{name}` must be a bilinear form, with a ufl.TrialFunction and a "
                "ufl.TestFunction in every term, such as `u * v * ufl.dx`. On a complex space, "
                "v alone is conjugated, as in `ufl.inner(u, v) * ufl.dx`."
            ) from None
        spaces += [argument.ufl_function_space() for argument in form.arguments()]
    if not isinstance(spaces[0], FunctionSpace) or any(space != spaces[0] for space in spaces):
        raise InputError("The test and trial functions must all be on one fem.FunctionSpace.")
    return spaces[0]


class Eigenproblem:
    """`inputs` are the first variables. Then come `u` and (α, β), and then the `known` ones."""

    def __init__(
        self, a: ufl.Form, m: ufl.Form, inputs: Sequence[Symbol], bcs: Sequence[DirichletBC]
    ) -> None:
        space = a.arguments()[0].ufl_function_space()
        if not all(isinstance(bc, DirichletBC) and bc.space == space for bc in bcs):
            raise InputError("Each of `bcs` must be a DirichletBC on the forms' space.")
        fixed = np.concatenate([[-1], *(bc.dofs for bc in bcs)])
        self.free = np.setdiff1d(np.arange(space.dim), fixed)
        self.complex = space.complex
        self.free = places_of_parts(self.free) if self.complex else self.free
        u, factors = Function(space), Constant(space.mesh, shape=2)
        a, m = (symbolic.with_trial(form, u) for form in (a, m))
        a = symbolic.map_integrands(a, lambda integral: factors[0] * integral.integrand())
        m = symbolic.map_integrands(m, lambda integral: factors[1] * integral.integrand())
        form, u, inputs = prepare(a + m, inputs), parts_of(u), [*map(parts_of, inputs)]
        self.variables = variables = Variables([*inputs, u, factors, *sources(form)])
        self.unknown, self.form = variables.index[u], make_form(form, variables)
        self.known = range(self.unknown + 2, len(variables.symbols))
        self._places = variables.place(u), variables.place(factors)

    @cached_property
    def matrix(self) -> Matrix:
        return self.form.matrix(self.unknown, self.free)

    @cached_property
    def pencils(self) -> Pencils:
        return Pencils(self.matrix.indptr, self.matrix.indices, self.complex)

    def at(self, z: np.ndarray, mode: np.ndarray | float, alpha: float, beta: float) -> np.ndarray:
        """A batch of one `z`, with this state and these factors."""
        z = z.copy()
        z[self._places[0]], z[self._places[1]] = mode, (alpha, beta)
        return z[None]


class Pair:
    """One eigenpair. Directions are a batch of one, and other arrays are (dim, k) or (k,)."""

    def __init__(self, owner: "Eigenpairs", value: float, mode: np.ndarray) -> None:
        self._problem, self._form, self._pencil = owner.problem, owner.problem.form, owner.pencil
        self._z, self.value, self.mode = owner.z, value, np.zeros(self._form.size)
        self.mode[self._problem.free] = mode

    @property
    def _residual(self) -> np.ndarray:
        return self._problem.at(self._z, self.mode, 1.0, -self.value)

    @property
    def _mass(self) -> np.ndarray:
        return self._problem.at(self._z, self.mode, 0.0, 1.0)

    @cached_property
    def _inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._pencil.reduced_inverse(self.value, self.mode[self._problem.free])

    def _solve(self, b: np.ndarray) -> np.ndarray:
        x, free = np.zeros(b.shape), self._problem.free
        if b.any() and b[free].any():
            x[free] = self._inverse(b[free])
        return x

    def jvp_value(self, tangents: Directions, k: int) -> np.ndarray:
        return self.mode @ self._form.jvp(self._residual, tangents, k)[0]

    def jvp(self, tangents: Directions, k: int) -> tuple[np.ndarray, np.ndarray]:
        change = self._form.jvp(self._residual, tangents, k)[0]
        growth = self.mode @ self._form.jvp(self._mass, tangents, k)[0]
        du = -self._solve(change) - np.outer(self.mode, growth / 2)
        return self.mode @ change, du

    def _adjoint(self, on_value: np.ndarray, on_mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For weights on the value and the mode, the multipliers p and μ of the two equations."""
        p = np.outer(self.mode, on_value) - self._solve(on_mode)
        return p, self.mode @ on_mode

    def vjp(self, weights: Weights, wanted: Sequence[int]) -> Directions:
        p, mu = self._adjoint(*weights)
        out = self._form.vjp(self._residual, p[None], wanted)
        if mu.any():
            add_to(out, self._form.vjp(self._mass, np.outer(self.mode, -mu / 2)[None], wanted))
        return out

    def hvp(self, weight: Weights, tangents: Directions, wanted: Sequence, k: int) -> Directions:
        """The change in the gradient of p·(A u − λ M u) − μ u·M u / 2, pulled back."""
        form, u = self._form, self._problem.unknown
        (p, mu), (dvalue, du) = self._adjoint(*weight), self.jvp(tangents, k)
        moves, dweight = {**tangents, u: du[None]}, -p * dvalue - mu / 2 * du
        out = form.hvp(self._residual, p[None], moves, [*wanted, u], k)
        if mu.any():
            on_mass = np.outer(self.mode, -mu / 2)[None]
            add_to(out, form.hvp(self._mass, on_mass, moves, [*wanted, u], k))
        add_to(out, form.vjp(self._mass, dweight[None], [*wanted, u]))
        dmass = form.jvp(self._mass, moves, k)[0]
        return add_to(self.vjp((-p[:, 0] @ dmass, out.pop(u)[0] - mu / 2 * dmass), wanted), out)


class Eigenpairs:
    """The wanted `pairs` at one `z`, and what can be differentiated where values repeat."""

    def __init__(self, problem: Eigenproblem, z: np.ndarray, count: int, shift: float | None):
        self.problem, self.z = problem, z
        a, m = (problem.matrix.values(problem.at(z, 0.0, *factors)[0]) for factors in np.eye(2))
        self.pencil = problem.pencils(a, m)
        self._found = found = spectrum(self.pencil, count, shift)
        numbers = range(len(found.values))[found.wanted]
        self.pairs = [Pair(self, found.values[i], found.modes[i]) for i in numbers]
        # The groups of equal values, numbered as `pairs`. Some reach beyond those.
        groups = [group - numbers.start for group in found.repeated]
        self._groups = [group for group in groups if self._inside(group).any()]

    def _inside(self, group: np.ndarray) -> np.ndarray:
        return (group >= 0) & (group < len(self.pairs))

    def _name(self, group: np.ndarray) -> str:
        own = group[self._inside(group)]
        places = " and ".join(f"values[{i}]" for i in dict.fromkeys(own[[0, -1]]))
        beyond = " and beyond `count`" * (len(own) < len(group))
        return f"The eigenvalue {self.pairs[own[0]].value:.6g} is repeated, at {places}{beyond}"

    def _splits(self, group: np.ndarray, slopes: Callable[[Pair], Iterable[np.ndarray]]) -> bool:
        """Whether the values part: then two modes in their span differ in their (n, k) slopes."""
        random, numbers = np.random.default_rng(0), group + self._found.wanted.start
        value, modes = self._found.values[numbers[0]], self._found.modes[numbers]
        mixed = np.linalg.qr(random.standard_normal((len(group), 2)))[0].T @ modes
        # Nothing cancels in a rough function, so its slope gives the size of rounding errors.
        rough = mixed[0] * random.standard_normal(modes.shape[1])
        results = [slopes(Pair(self, value, mode)) for mode in (*mixed, rough)]
        return any(
            (np.abs(a - b).max(0) > 1e-8 * np.abs(a).max(0) + 1e-13 * np.abs(c).max(0)).any()
            for a, b, c in zip(*results, strict=True)
        )

    def jvp_modes(self, tangents: Directions, k: int) -> np.ndarray:
        """(count * dim, k). A repeated value's mode has no slope, and gets ones in its place."""
        repeated = {i for group in self._groups for i in group}
        ones = np.ones((self.problem.form.size, k))
        parts = (ones if i in repeated else p.jvp(tangents, k)[1] for i, p in enumerate(self.pairs))
        return np.concatenate(list(parts))

    def check_weights(self, weights: np.ndarray, wanted: Sequence[int]) -> None:
        """Refuse (count, k) weights on the values whose gradient depends on the choice of modes."""

        def gradients(pair: Pair) -> list[np.ndarray]:
            found = pair.vjp((np.ones(1), np.zeros((len(pair.mode), 1))), wanted)
            return [gradient[0] for gradient in found.values()]

        for group in self._groups:
            own = self._inside(group)[:, None] * weights.take(group, axis=0, mode="clip")
            uneven = np.ptp(own, axis=0) > 1e-7 * np.abs(own).max(axis=0)
            if uneven.any() and self._splits(group, gradients):
                raise SolveError(
                    f"{self._name(group)}, and one copy by itself has no derivative. Use a smooth "
                    "symmetric function of all its copies, such as their sum, with a `count` that "
                    "takes in all of them. Or start from inputs that break the symmetry."
                )

    def check_tangents(self, tangents: Directions, k: int) -> None:
        for group in self._groups:
            if self._splits(group, lambda pair: [pair.jvp_value(tangents, k)[None]]):
                raise UnsupportedError(
                    f"{self._name(group)}, and its copies part in this direction, so forward mode "
                    "is not provided. Use gradients, as L-BFGS does, or "
                    "leave it out with `count` or `shift`."
                )

    def check_simple(self, weights: np.ndarray, what: str, error: type[Exception]) -> None:
        """Refuse any weight on a repeated value, or on its mode."""
        used = weights.reshape(len(self.pairs), -1)
        for group in self._groups:
            if used[group[self._inside(group)]].any():
                raise error(
                    f"{self._name(group)}, so {what}. Leave it out with `count` or `shift`, or "
                    "start from inputs that break the symmetry."
                )


class Spectra:
    """A batch's values or its modes, with derivatives. With `of_modes=None`, both, but without."""

    def __init__(
        self, batch: list[Eigenpairs], of_modes: bool | None = False, lenient: bool = False
    ):
        self._batch, self._of_modes, self._lenient = batch, of_modes, lenient
        self.z, self._variables = [member.z for member in batch], batch[0].problem.variables
        values = [] if of_modes else [[pair.value for pair in one.pairs] for one in batch]
        modes = [] if of_modes is False else [[pair.mode for pair in one.pairs] for one in batch]
        self.value = np.hstack([np.reshape(rows, (len(batch), -1)) for rows in (values, modes)])

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        for b, member in enumerate([] if self._lenient else self._batch):
            if self._of_modes:
                why = f"{_NO_MODE}, which forward mode takes of every output"
                member.check_simple(np.ones(len(member.pairs)), why, UnsupportedError)
            else:
                member.check_tangents(_member(tangents, b), k)
        return self.lenient_jvp(tangents, k)

    def lenient_jvp(self, tangents: Directions, k: int) -> np.ndarray:
        """Refuses nothing: if a repeated value's slope counts, `vjp` meets it as a weight."""
        members = [(member, _member(tangents, b)) for b, member in enumerate(self._batch)]
        if self._of_modes:
            return np.array([member.jvp_modes(own, k) for member, own in members])
        return np.array([[p.jvp_value(own, k) for p in member.pairs] for member, own in members])

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        for member, own in zip(self._batch, weights, strict=True):
            if self._of_modes:
                member.check_simple(own, _NO_MODE, SolveError)
            else:
                member.check_weights(own, wanted)
        out = self._variables.zeros(len(self._batch), wanted, weights.shape[2])
        for b, pair, own in self._weighted(weights):
            add_to(_member(out, b), pair.vjp(own, wanted))
        return out

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        for member, own in zip(self._batch, weight, strict=True):
            member.check_simple(own, "its second derivatives are not provided", UnsupportedError)
        out = self._variables.zeros(len(self._batch), wanted, k)
        for b, pair, own in self._weighted(weight):
            add_to(_member(out, b), pair.hvp(own, _member(tangents, b), wanted, k))
        return out

    def _weighted(self, weights: np.ndarray) -> Iterator[tuple[int, Pair, Weights]]:
        """The pairs that have a weight, each with its place in the batch."""
        for b, pairs in enumerate(member.pairs for member in self._batch):
            none = np.zeros((len(pairs[0].mode), weights.shape[2]))
            for pair, own in zip(pairs, np.split(weights[b], len(pairs)), strict=True):
                if own.any():
                    yield b, pair, (none[0], own) if self._of_modes else (own[0], none)


def _member(directions: Directions, b: int) -> Directions:
    return {i: whole[b : b + 1] for i, whole in directions.items()}
