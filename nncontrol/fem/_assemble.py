"""Runs compiled forms over the mesh: vectors, products with a matrix, and the matrix itself."""

import ctypes
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl

from nncontrol._errors import UnsupportedError
from nncontrol._native import address
from nncontrol.fem import _symbolic
from nncontrol.fem._compile import compile_form
from nncontrol.fem._regions import Region
from nncontrol.fem._space import FunctionSpace
from nncontrol.fem._variables import Variables

Regions = dict[tuple[str, int | str], Region]

_ASSEMBLE, _MULTIPLY, _MULTIPLY_TRANSPOSED = range(3)


class _Map(ctypes.Structure):
    _fields_ = (("dofs", ctypes.c_void_p), ("stride", ctypes.c_int64))


class _Loop(ctypes.Structure):
    """Mirrors Loop in _loop.c."""

    _fields_ = (
        ("count", ctypes.c_int64),
        ("cells", ctypes.c_void_p),
        ("facets", ctypes.c_void_p),
        ("permutations", ctypes.c_void_p),
        ("points", ctypes.c_void_p),
        ("nodes", ctypes.c_void_p),
        ("dofs", ctypes.c_void_p),
        ("starts", ctypes.c_void_p),
        ("constants", ctypes.c_void_p),
        ("rows", _Map),
        ("columns", _Map),
    )


class _Kernel:
    """The integrals of a form over one region, bound to the arrays that they read."""

    def __init__(self, form: ufl.Form, region: Region, variables: Variables) -> None:
        self.library, facts = compile_form(form)
        self.entries = np.array(facts["entries"], dtype=int).reshape(-1, 2)
        self.region = region
        self._alive: list[np.ndarray] = []

        mesh = form.ufl_domain()
        functions = [form.coefficients()[i] for i in facts["functions"]]
        dofs = [self._pointer(f.ufl_function_space().cell_dofs, np.int32) for f in functions]
        self._loop = _Loop(
            len(region.cells),
            *(array.ctypes.data for array in region),
            self._pointer(mesh.points, np.float64),
            self._pointer(mesh.cells, np.int32),
            self._pointer(dofs, np.uintp),
            self._pointer([variables.place(f).start for f in functions], np.int64),
            self._pointer(variables.positions(form.constants()), np.int64),
            *(self._map(argument.ufl_function_space()) for argument in form.arguments()),
        )
        self.loop = ctypes.addressof(self._loop)
        self.run = self.library.run

    def _pointer(self, values: np.ndarray | list[int], dtype: type) -> int:
        self._alive.append(np.ascontiguousarray(values, dtype))
        return self._alive[-1].ctypes.data

    def _map(self, space: ufl.FunctionSpace) -> _Map:
        if isinstance(space, FunctionSpace):
            return _Map(self._pointer(space.cell_dofs, np.int32), space.cell_dofs.shape[1])
        return _Map(self._pointer(np.arange(space.ufl_element().dim), np.int32), 0)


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
        groups = defaultdict(list)
        for integral in _symbolic.merge(self.form.integrals()):
            untagged = _symbolic.economize(integral).reconstruct(subdomain_id="everywhere")
            groups[integral.integral_type(), integral.subdomain_id()].append(untagged)
        return [
            _Kernel(ufl.Form(integrals), self._regions[where], self._variables)
            for where, integrals in groups.items()
        ]

    def add_vector(self, z: np.ndarray, out: np.ndarray) -> np.ndarray:
        values, target = address(z), address(out)
        for kernel in self.kernels:
            kernel.run(kernel.loop, values, _ASSEMBLE, None, target, 1)
        return out

    def add_product(
        self, z: np.ndarray, x: np.ndarray, out: np.ndarray, transpose: bool = False
    ) -> None:
        """Multiply by the k columns of `x`. Each element matrix is computed once for all k."""
        x = np.ascontiguousarray(x)
        mode = _MULTIPLY_TRANSPOSED if transpose else _MULTIPLY
        for kernel in self.kernels:
            kernel.run(kernel.loop, address(z), mode, address(x), address(out), x.shape[1])


class SquareMatrix:
    """The rows and columns `free` of a bilinear form on one space, as a CSR matrix."""

    def __init__(self, assembler: Assembler, space: FunctionSpace, free: np.ndarray) -> None:
        self._kernels = assembler.kernels
        n = len(free)
        number = np.full(space.dim, -1, np.int32)
        number[free] = np.arange(n)
        pattern = scipy.sparse.csr_matrix((n, n), dtype=bool)
        for kernel in self._kernels:
            for block in _couplings(kernel, space, number, n):
                pattern = pattern + block
        if pattern.nnz >= np.iinfo(np.int32).max:
            raise UnsupportedError(f"The matrix has {pattern.nnz:,} entries; the limit is 2³¹.")
        pattern.sort_indices()
        self.indptr = pattern.indptr.astype(np.int32)
        self.indices = pattern.indices.astype(np.int32)

        self._slots = []
        arrays = number.ctypes.data, self.indptr.ctypes.data, self.indices.ctypes.data
        for kernel in self._kernels:
            slots = np.empty((len(kernel.region.cells), len(kernel.entries)), np.int32)
            kernel.library.locate(kernel.loop, *arrays, pattern.nnz, slots.ctypes.data)
            self._slots.append((kernel, slots, slots.ctypes.data))

    def values(self, z: np.ndarray) -> np.ndarray:
        out = np.zeros(len(self.indices) + 1)
        values, target = address(z), address(out)
        for kernel, _, slots in self._slots:
            kernel.run(kernel.loop, values, _ASSEMBLE, slots, target, 1)
        return out[:-1]


def _couplings(
    kernel: _Kernel, space: FunctionSpace, number: np.ndarray, n: int
) -> Iterator[scipy.sparse.csr_matrix]:
    """Patterns whose union is the kernel's, without the blocks that a mixed form leaves zero.

    They come from products of cell-to-DoF incidence matrices, which take far less memory than
    a list of every element's entries.
    """
    cells = kernel.region.cells
    width = cells.shape[1] * space.cell_dofs.shape[1]
    dofs = number[space.cell_dofs[cells]].reshape(len(cells), width)
    mask = np.zeros((width, width), bool)
    mask[tuple(kernel.entries.T)] = True

    def incidence(chosen: np.ndarray) -> scipy.sparse.csr_matrix:
        kept = (dofs >= 0) & chosen
        indptr = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        ones = np.ones(indptr[-1], bool)
        return scipy.sparse.csr_matrix((ones, dofs[kept], indptr), shape=(len(cells), n))

    for columns in np.unique(mask, axis=0):
        if columns.any():
            yield incidence((mask == columns).all(axis=1)).T.tocsr() @ incidence(columns)
