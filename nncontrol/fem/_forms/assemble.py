"""Runs compiled forms over the mesh: vectors, products with a matrix, and the matrix itself."""

import ctypes
from collections.abc import Iterator
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from nncontrol._core.errors import SolveError, UnsupportedError
from nncontrol._core.native import address
from nncontrol._core.threads import connect, threads_for
from nncontrol.fem._forms import symbolic
from nncontrol.fem._forms.compile import compile_form
from nncontrol.fem._forms.intermediates import EntitySpace
from nncontrol.fem._forms.motion import PointSpace
from nncontrol.fem._forms.pieces import Pieces, count_pieces
from nncontrol.fem._forms.quadrature import economize
from nncontrol.fem._forms.regions import Region, Regions
from nncontrol.fem._forms.variables import Variables
from nncontrol.fem._spaces.space import FunctionSpace

_ASSEMBLE, _MULTIPLY, _MULTIPLY_TRANSPOSED = range(3)
_NO_MEMORY, _NOISE = 1, 2
_SPARE = 512  # Slots, as in loop.c.

REPEATED_EIGENVALUES = (
    "A root or an acos in a formula for eigenvalues or principal stretches fails where they are "
    "repeated, as in a body at rest: write their function with fem.spectral_sum."
)


class _Map(ctypes.Structure):
    _fields_ = (("dofs", ctypes.c_void_p), ("stride", ctypes.c_int64), ("signs", ctypes.c_void_p))


class _Loop(ctypes.Structure):
    """Mirrors Loop in loop.c."""

    _fields_ = (
        ("count", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("cells", "facets", "permutations", "points")),
        ("first_point", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("nodes", "dofs", "signs", "starts", "constants")),
        ("rows", _Map),
        ("columns", _Map),
    )


class _Kernel:
    """An integral over one region, bound to the arrays that it reads."""

    def __init__(self, form: ufl.Form, region: Region, variables: Variables) -> None:
        self.library, facts = compile_form(form)
        self.entries = np.array(facts["entries"], dtype=int).reshape(-1, 2)
        self.region = region
        self._alive: list[np.ndarray] = []

        mesh = form.ufl_domain()
        moving = mesh in variables.index
        functions = [form.coefficients()[i] for i in facts["functions"]]
        spaces = [item.ufl_function_space() for item in (*functions, *form.arguments())]
        self._by_facet = form.integrals()[0].integral_type() != "cell"
        self._cells, nodes = region.cells, mesh.cells
        # A tag's DoF depends on the facet, so each side of each facet passes for a cell of its own.
        self._apart = self._by_facet and any(map(_is_tagged, spaces))
        if self._apart:
            self._cells = np.arange(region.cells.size, dtype=np.int32).reshape(region.cells.shape)
            nodes = nodes[region.cells]
        maps = [self._map(function.ufl_function_space()) for function in functions]
        self._loop = _Loop(
            len(region.cells),
            *(array.ctypes.data for array in region._replace(cells=self._cells)),
            None if moving else self._pointer(mesh._points, np.float64),
            variables.place(mesh).start if moving else 0,
            self._pointer(nodes, np.int32),
            self._pointer([m.dofs for m in maps], np.uintp),
            self._pointer([m.signs or 0 for m in maps], np.uintp),
            self._pointer([variables.place(f).start for f in functions], np.int64),
            self._pointer(variables.positions(form.constants()), np.int64),
            *(self._map(argument.ufl_function_space()) for argument in form.arguments()),
        )
        self.loop = ctypes.addressof(self._loop)
        self._mesh, self._spaces = mesh, [a.ufl_function_space() for a in form.arguments()]
        self._count = count_pieces(len(region.cells), len(self.entries))
        self._pieces: dict[int, Pieces] = {}  # By the axis that is added to.
        # The least that each use has taken. It sets the number of threads, which changes no digit.
        self._seconds: dict[tuple[int, int], float] = {}

    def run(
        self, values: int, mode: int, given: int | None, out: np.ndarray, k: int, exact: bool = True
    ) -> None:
        if self._count == 1:
            status = self.library.run(self.loop, values, mode, given, address(out), k)
        else:
            status = self._run_pieces(values, mode, given, out, k)
        if status & _NO_MEMORY:
            raise MemoryError("There is no memory for an element matrix.")
        if status & _NOISE and exact:
            raise SolveError(
                "A derivative of the form is lost in rounding errors, where a root in it is nearly "
                f"zero. {REPEATED_EIGENVALUES} Under any other root, add a small number."
            )

    def _run_pieces(
        self, values: int, mode: int, given: int | None, out: np.ndarray, k: int
    ) -> int:
        axis = int(mode == _MULTIPLY_TRANSPOSED)
        space = self._spaces[axis]
        mapped = isinstance(space, FunctionSpace | PointSpace)
        if (pieces := self._pieces.get(axis)) is None:
            connect(self.library)
            new = Pieces(
                self._mesh, self.region, self._count, self.dofs(space)[0] if mapped else None
            )
            pieces = self._pieces.setdefault(axis, new)
        # All entities add to a functional, or to a Constant's gradient, so each piece has its own.
        apart = 0 if mapped or isinstance(space, EntitySpace) else out.size
        target = np.zeros((self._count, *out.shape)) if apart else out
        seconds = self._seconds.get((mode, k), 1.0)
        threads, start = threads_for(seconds), perf_counter()
        arguments = self.loop, values, mode, given, address(target), k
        status = self.library.run_pieces(*arguments, pieces.address, apart, threads)
        self._seconds[mode, k] = min(seconds, threads * (perf_counter() - start))
        if apart:
            with np.errstate(all="ignore"):
                out += target.sum(axis=0)
        return status

    def dofs(self, space: FunctionSpace | PointSpace) -> tuple[np.ndarray, Any]:
        """(entities, sides, DoFs of a cell), and their signs if there are any."""
        if isinstance(space, PointSpace):
            return space.cell_dofs[self.region.cells], None
        return space._dofs_on(self.region.cells, self.region.facets if self._by_facet else None)

    def _pointer(self, values: np.ndarray | list[int], dtype: type) -> int:
        self._alive.append(np.ascontiguousarray(values, dtype))
        return self._alive[-1].ctypes.data

    def _map(self, space: ufl.FunctionSpace) -> _Map:
        if isinstance(space, FunctionSpace | PointSpace):
            whole = space.cell_dofs, getattr(space, "_cell_signs", None)
            dofs, signs = self.dofs(space) if self._apart else whole
            signs = None if signs is None else self._pointer(signs, np.float64)
            return _Map(self._pointer(dofs, np.int32), dofs.shape[-1], signs)
        return _Map(self._pointer(np.arange(space.ufl_element().dim), np.int32), 0)


def _is_tagged(space: ufl.FunctionSpace) -> bool:
    return getattr(space, "per_tag", False)


class Assembler:
    """A linear or bilinear form, compiled when first used. Results are added to `out`.

    `z` and `out` must be C-contiguous float64 arrays of the right size: C does not check.
    """

    def __init__(self, form: ufl.Form, variables: Variables, regions: Regions) -> None:
        self.form, self._variables, self._regions = form, variables, regions

    @cached_property
    def kernels(self) -> list[_Kernel]:
        # Tags are left out of what is compiled, so the same term on many tags compiles once,
        # and a cell in two groups gets the terms of both.
        return [
            _Kernel(
                ufl.Form([i.reconstruct(subdomain_id="everywhere")]),
                self._regions[i.ufl_domain(), i.integral_type(), i.subdomain_id()],
                self._variables,
            )
            for i in map(economize, symbolic.merge(self.form.integrals()))
        ]

    def add_vector(self, z: np.ndarray, out: np.ndarray) -> np.ndarray:
        for kernel in self.kernels:
            kernel.run(address(z), _ASSEMBLE, None, out, 1)
        return out

    def add_product(
        self, z: np.ndarray, x: np.ndarray, out: np.ndarray, transpose: bool = False
    ) -> None:
        """Multiply by the k columns of `x`. Each element matrix is computed once for all k."""
        x = np.ascontiguousarray(x)
        mode = _MULTIPLY_TRANSPOSED if transpose else _MULTIPLY
        for kernel in self.kernels:
            kernel.run(address(z), mode, address(x), out, x.shape[1])


class Matrix:
    """A bilinear form as a CSR matrix. `rows` and `columns` are the DoFs to keep; None is all.

    A form on parts that is linear over the complex numbers can give its `complex` matrix: a quarter
    of the entries, which are the columns of the real parts.
    """

    def __init__(
        self,
        assembler: Assembler,
        rows: np.ndarray | None,
        columns: np.ndarray | None,
        complex: bool = False,
    ) -> None:
        self._kernels, self._parts = assembler.kernels, 1 + complex
        test, trial = (argument.ufl_function_space() for argument in assembler.form.arguments())
        axes = _Axis(test, rows), _Axis(trial, columns)
        if complex:
            for axis in axes:
                axis.number, axis.size = axis.number // 2, axis.size // 2
            axes[1].number[1::2] = -1
        self.shape = axes[0].size, axes[1].size
        pattern = scipy.sparse.csr_matrix(self.shape, dtype=bool)
        for kernel in self._kernels:
            for block in _couplings(kernel, *axes):
                pattern = pattern + block
        if self._parts * (pattern.nnz + _SPARE) >= np.iinfo(np.int32).max:
            raise UnsupportedError(f"The matrix has {pattern.nnz:,} entries; the limit is 2³¹.")
        pattern.sort_indices()
        self.indptr = pattern.indptr.astype(np.int32)
        self.indices = pattern.indices.astype(np.int32)

        self._slots = []
        tables = axes[0].number, axes[1].number, self.indptr, self.indices
        arrays = [table.ctypes.data for table in tables]
        for kernel in self._kernels:
            slots = np.empty((len(kernel.region.cells), len(kernel.entries)), np.int32)
            kernel.library.locate(kernel.loop, *arrays, pattern.nnz, slots.ctypes.data)
            for axis, local in zip(axes, kernel.entries.T, strict=True):
                if _is_tagged(axis.space):  # What is off the tags has no place in the pattern.
                    slots[(axis.on(kernel) < 0)[:, local]] = pattern.nnz
            if complex:
                slots *= 2
                slots += test.cell_dofs[0].take(kernel.entries[:, 0], mode="wrap") % 2
            self._slots.append((kernel, slots, slots.ctypes.data))

    def values(self, z: np.ndarray, exact: bool = True) -> np.ndarray:
        """Without `exact`, a derivative that rounding has spoilt is no error."""
        count = self._parts * len(self.indices)
        out = np.zeros(count + self._parts * _SPARE)
        for kernel, _, slots in self._slots:
            kernel.run(address(z), _ASSEMBLE, slots, out, count, exact)
        return out[:count].view(np.complex128 if self._parts == 2 else np.float64)


class Columns:
    """A matrix's columns, padded with zeros to one length. `rows` says where their entries are."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, count = matrix, len(matrix.indices)
        numbered = np.arange(count), matrix.indices, matrix.indptr
        self._columns = scipy.sparse.csr_matrix(numbered, matrix.shape).tocsc()
        self.shape = matrix.shape[1], int(np.diff(self._columns.indptr).max())

    @cached_property
    def rows(self) -> np.ndarray:
        return self._padded(self._columns.indices, 0)

    @cached_property
    def _places(self) -> np.ndarray:
        return self._padded(self._columns.data, self._columns.nnz)

    def values(self, z: np.ndarray) -> np.ndarray:
        return np.append(self._matrix.values(z), 0.0).take(self._places)

    def _padded(self, entries: np.ndarray, padding: int) -> np.ndarray:
        table = np.full(self.shape, padding)
        table[np.arange(self.shape[1]) < np.diff(self._columns.indptr)[:, None]] = entries
        return table


class _Axis:
    """The rows or the columns of a matrix. `number` is each DoF's place, or -1."""

    def __init__(self, space: FunctionSpace | EntitySpace, kept: np.ndarray | None) -> None:
        kept = np.arange(space.dim) if kept is None else kept
        self.space, self.size = space, len(kept)
        self.number = np.full(space.dim, -1, np.int32)
        self.number[kept] = np.arange(self.size)

    def on(self, kernel: _Kernel) -> np.ndarray:
        """(entities, sides * DoFs): the places of each entity's DoFs."""
        entities, sides = kernel.region.cells.shape
        if isinstance(self.space, EntitySpace):
            return np.tile(self.number.reshape(entities, self.space.ufl_element().dim), sides)
        dofs, signs = kernel.dofs(self.space)
        places = self.number[dofs]
        if _is_tagged(self.space):
            places[signs == 0] = -1
        return places.reshape(entities, sides * dofs.shape[2])


def _couplings(kernel: _Kernel, rows: _Axis, columns: _Axis) -> Iterator[scipy.sparse.csr_matrix]:
    """Patterns whose union is the kernel's, without the blocks that a mixed form leaves zero.

    They come from products of cell-to-DoF incidence matrices, which take far less memory than
    a list of every element's entries.
    """
    tests, trials = rows.on(kernel), columns.on(kernel)
    mask = np.zeros((tests.shape[1], trials.shape[1]), bool)
    mask[tuple(kernel.entries.T)] = True

    def incidence(dofs: np.ndarray, chosen: np.ndarray, n: int) -> scipy.sparse.csr_matrix:
        kept = (dofs >= 0) & chosen
        indptr = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        ones = np.ones(indptr[-1], bool)
        return scipy.sparse.csr_matrix((ones, dofs[kept], indptr), shape=(len(dofs), n))

    for coupled in np.unique(mask, axis=0):
        if coupled.any():
            alike = incidence(tests, (mask == coupled).all(axis=1), rows.size)
            yield alike.T.tocsr() @ incidence(trials, coupled, columns.size)
