"""The real counterparts of complex spaces, symbols and conditions, on which forms are assembled."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from basix.ufl import blocked_element, mixed_element

from nncontrol._core.parts import on_parts, places_of_parts, to_parts
from nncontrol.fem._mesh.topology import frozen
from nncontrol.fem._spaces.dirichlet import DirichletBC
from nncontrol.fem._spaces.element import leaves
from nncontrol.fem._spaces.function import Constant, Function
from nncontrol.fem._spaces.nodes import Block
from nncontrol.fem._spaces.space import FunctionSpace


def parts_of(item: Any) -> Any:
    """The same object each time for a complex space or symbol. What is real is its own."""
    if isinstance(item, DirichletBC) and item.space.complex:
        return _condition(item)
    if not getattr(item, "complex", False):
        return item
    if "_as_parts" not in vars(item):
        made = PartsSpace(item) if isinstance(item, FunctionSpace) else _symbol(item)
        vars(item).setdefault("_as_parts", made)
    return item._as_parts


class PartsSpace(FunctionSpace):
    """Has the real and the imaginary part of each DoF of a complex space in turn. It serves forms.

    Its element repeats the other's. A Bloch phase c + i s mixes the parts (a, b), so there are four
    copies then, whose "signs" make them c a, −s b, s a and c b.

    Attributes:
        places: for each part and each component of the complex value, the components that add up
            to it.
        imaginary: the components whose DoFs are imaginary parts.
    """

    def __init__(self, whole: FunctionSpace) -> None:
        self.mesh, self.dim, self.complex, self.bloch = whole.mesh, 2 * whole.dim, False, None
        self._original, self._seams, self._mapped = whole, whole._seams, whole._mapped
        self.per_tag = whole.per_tag
        self._global_dofs = places_of_parts(np.array(whole._global_dofs, int)).tolist()
        self._blocks, copies, first = [], np.arange(4 if whole.bloch else 2), 0
        elements, places, dofs, signs = [], [], [], []
        for block, leaf in zip(whole._blocks, leaves(whole.ufl_element()), strict=True):
            base, nodes, size = (leaf.sub_elements or [leaf])[0], block.nodes, len(block.layout)
            own = 2 * block.dofs(nodes.of_cell)[..., None] + copies.astype(np.int32) % 2
            phase = np.ones((1, 1)) if nodes.signs is None else nodes.signs
            c, s = phase.real[..., None, None], phase.imag[..., None, None]
            factors = np.concatenate([c, -s, s, c] if whole.bloch else [c, c], -1)
            pair: Any = own, np.broadcast_to(factors, own.shape)
            if base.reference_value_shape:  # Basix repeats only scalar elements at each node.
                elements += [base] * len(copies)
                places.append(first + block.layout[:, None] + size * copies)
                self._blocks += [block] * len(copies)
                pair, width = tuple(np.moveaxis(x, -1, 1) for x in pair), size * len(copies)
            else:
                elements.append(blocked_element(base, (width := block.size * len(copies),)))
                places.append(first + len(copies) * block.layout[:, None] + copies)
                start = 2 * block.first_dof
                self._blocks.append(Block(nodes, width, start, first, (width,), np.arange(width)))
            dofs.append(pair[0].reshape(len(own), -1))
            signs.append(pair[1].reshape(len(own), -1))
            first += width
        element = mixed_element(elements) if len(elements) > 1 else elements[0]
        ufl.FunctionSpace.__init__(self, whole.mesh, element, label=f"parts: {whole.label()}")
        self.places = np.vstack(places).reshape(-1, 2, len(copies) // 2).swapaxes(0, 1).tolist()
        self.imaginary = np.vstack(places)[:, 1::2].ravel().tolist()
        self.cell_dofs = frozen(np.ascontiguousarray(np.hstack(dofs), np.int32))
        self._cell_signs = None if whole._cell_signs is None else frozen(np.hstack(signs))

    @property
    def _field_ends(self) -> list[int]:
        return [2 * end for end in self._original._field_ends]

    @cached_property
    def _dof_coordinates(self) -> np.ndarray:
        return self._original._dof_coordinates.repeat(2, axis=0)


class _Following:
    """A symbol whose name and values are those of a complex one."""

    _original: Any
    complex = False
    name = property(lambda self: str(self._original))
    space = property(lambda self: parts_of(self._original.space))
    _values = property(lambda self: to_parts(self._original.values))
    _sampled = property(lambda self: self._original._sampled)


# FFCx knows a symbol by its first base class.
class _FunctionParts(Function, _Following): ...


class _ConstantParts(Constant, _Following): ...


def _symbol(whole: Function | Constant) -> _Following:
    parts: Any = object.__new__(_FunctionParts if isinstance(whole, Function) else _ConstantParts)
    if isinstance(whole, Function):
        ufl.Coefficient.__init__(parts, parts_of(whole.space))
    else:
        ufl.Constant.__init__(parts, whole.ufl_domain(), (*whole.ufl_shape, 2))
    parts._original = whole
    return parts


def _condition(whole: DirichletBC) -> DirichletBC:
    bc = copy.copy(whole)
    bc.space, bc.dofs = parts_of(whole.space), places_of_parts(whole.dofs)
    if whole.source is None:
        bc._fixed = to_parts(whole._fixed)
    else:
        bc.source = parts_of(whole.source)
        bc._lift = on_parts(whole._lift, from_real=not whole.source.complex)
    return bc
