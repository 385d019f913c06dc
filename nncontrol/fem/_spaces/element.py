"""The finite elements that are supported, and recipes for them that can be pickled."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._spaces.basix_adapter import corrected_span
from nncontrol.fem._spaces.quadrature import Rule

# Several hundred nodes in a cell. Time and memory grow with the square of that, or faster.
MAX_DEGREES = {
    "interval": 100,
    "triangle": 30,
    "quadrilateral": 24,
    "tetrahedron": 15,
    "hexahedron": 8,
}
MAX_COMPONENTS = 10_000
# Names that FEniCS knows and Basix does not, or not on every cell.
_ALIASES = {
    **dict.fromkeys(["CG", "Q"], "P"),
    **dict.fromkeys(["DG", "DP", "DQ"], "Discontinuous P"),
    "B": "Bubble",
    "RTF": "RT",
    "RTE": "N1E",
    "BDMF": "BDM",
    "BDME": "N2E",
    "DRT": "Discontinuous RT",
}
_FAMILIES = '"Lagrange", "DG", "RT", "BDM", "N1curl", "N2curl", "CR" and "Bubble"'


# Makes a basix.ufl element on the cell of a given name. Unlike the element, it can be pickled.
Recipe = Callable[[str], Any]


def recipe_of(element: Any, cell: str) -> Recipe:
    """From a basix.ufl element, (family, degree[, shape]), or a list of those (mixed)."""
    if isinstance(element, ufl.AbstractFiniteElement):
        if element.cell.cellname != cell:
            raise InputError(
                f"The element is for a {element.cell.cellname}, but the mesh's cell is a {cell}."
            )
        return _describe(element)
    if isinstance(element, list | tuple) and element and not isinstance(element[0], str):
        return partial(_mixed, [recipe_of(part, cell) for part in element])
    if not isinstance(element, list | tuple) or len(element) not in (2, 3):
        raise InputError(
            'An element is ("Lagrange", degree), ("DG", degree), ("Lagrange", degree, shape), '
            "the same for another family, a list of those, or a basix.ufl element; "
            f"got {element!r}."
        )
    family, degree = element[:2]
    tags = None
    if family in ("Real", "R") and not (isinstance(degree, int | np.integer) and degree == 0):
        if isinstance(degree, str | set | frozenset) or not isinstance(degree, Iterable):
            raise InputError(f'For "Real", the degree is 0, or a list of tags; got {degree!r}.')
        tags, degree = tuple(x.item() if isinstance(x, np.generic) else x for x in degree), 0
    shape: Any = element[2] if len(element) == 3 else ()
    shape = tuple(shape) if np.ndim(shape) else (shape,)
    if not all(isinstance(n, int | np.integer) for n in (degree, *shape)) or degree < 0:
        raise InputError(f"The degree and shape of {element!r} must be whole numbers.")
    if min(shape, default=1) < 1:
        raise InputError(f"The shape of {element!r} must be positive.")
    base, shape = _by_name(family, int(degree), cell), tuple(map(int, shape))
    base = base if tags is None else _tagged(tags, cell)
    if shape in ((), base.reference_value_shape):
        return _describe(base)
    if base.reference_value_shape:
        raise InputError(
            f"The family {family!r} has values of shape {base.reference_value_shape} by itself, "
            f"and takes no other. For several, list them: [{(family, degree)}, {(family, degree)}]."
        )
    return partial(_blocked, _describe(base), shape, False)


def leaves(element: Any) -> list:
    """The parts of `element` that are not mixed, in order."""
    if element.is_mixed:
        return [leaf for part in element.sub_elements for leaf in leaves(part)]
    return [element]


def is_global(element: Any) -> bool:
    """Whether a Basix element is a constant that is smooth across cells: one number for all."""
    return element.dim == 1 and element.sobolev_space == basix.SobolevSpace.HInf


def tags_of(leaf: Any) -> tuple | None:
    """The tags of an element that is one number, vector or tensor for each."""
    return getattr((leaf.sub_elements or [leaf])[0], "tags", None)


def _tagged(tags: tuple, cell: str) -> Any:
    element = _custom(_definition(basix.ufl.element("DG", cell, 0).basix_element), cell)
    element.tags, element.recipe = tags, partial(_tagged, tags)
    return element


def _by_name(family: str, degree: int, cell: str) -> Any:
    if family == "Quadrature":
        _check_degree("P", degree // 2, cell)
        return Rule.of(*basix.make_quadrature(basix.CellType[cell], degree)).element(cell)
    if family in ("Real", "R"):
        return basix.ufl.real_element(cell)
    name = _ALIASES.get(family, family)
    try:
        kind = basix.finite_element.string_to_family(name.removeprefix("Discontinuous "), cell)
    except ValueError:
        raise UnsupportedError(
            f"The element family {family!r} is not supported on a {cell}. The usual families are "
            f"{_FAMILIES}, and docs/elements.md lists them all, with their cells."
        ) from None
    if degree == 0 and name in ("P", "Lagrange"):
        raise InputError('There is no continuous element of degree 0. Use ("DG", 0).')
    _check_degree(kind.name, degree, cell)
    try:
        return basix.ufl.element(name, cell, degree)
    except (RuntimeError, ValueError) as error:
        hint = " The lowest degree is 1." if degree == 0 else ""
        raise InputError(
            f"Basix has no element {(family, degree)} on a {cell}: {str(error).rstrip('.')}.{hint}"
        ) from None


def _describe(element: Any) -> Recipe:
    """The recipe of a basix.ufl element. Refuses what is not supported."""
    parts, cell = element.sub_elements, element.cell.cellname
    if element.is_mixed:
        return partial(_mixed, [_describe(part) for part in parts])
    if parts:
        shape = tuple(element.reference_value_shape)
        return partial(_blocked, _describe(parts[0]), shape, element.is_symmetric)
    if element.is_quadrature:
        if element.dtype != np.float64 or element.pullback != ufl.identity_pullback:
            raise _unsupported("A quadrature element that is not float64, or has a pullback,")
        return Rule.of(*element.custom_quadrature()).element
    if element.is_real:  # Basix's own cannot be a part of a mixed element.
        flat = _definition(basix.ufl.element("DG", cell, 0).basix_element)
        smooth = {"sobolev_space": basix.SobolevSpace.HInf, "discontinuous": False}
        return partial(_custom, flat | smooth)
    base = element.basix_element
    if base.dtype != np.float64 or len(base.dof_ordering):
        raise _unsupported("An element that is not float64, or has its own DoF ordering,")
    if base.interpolation_nderivs:
        raise _unsupported("An element with derivatives among its DoFs, such as Hermite's,")
    if base.polyset_type != basix.PolysetType.standard:
        raise _unsupported("An element that splits its cell, such as 'iso',")
    if element.is_custom_element:
        return getattr(element, "recipe", None) or _describe_custom(base)
    _check_degree(base.family.name, base.degree, cell)
    if (span := corrected_span(base)) is not None:
        return partial(_custom, _definition(base) | {"wcoeffs": span})
    settings = ("degree", "lagrange_variant", "dpc_variant", "discontinuous")
    return partial(basix.ufl.element, base.family, **{key: getattr(base, key) for key in settings})


def _describe_custom(base: Any) -> Recipe:
    """A sum of vector elements becomes a vector of scalar sums, so that it has components."""
    whole, shape, size = _definition(base), tuple(base.value_shape), base.value_size
    if shape and base.map_type.name == "identity" and base.dim % size == 0:
        coefficients = np.array(base.coefficient_matrix).reshape(base.dim // size, size, size, -1)
        scalar = np.ascontiguousarray(coefficients[:, 0, 0])
        repeated = scalar[:, None, None] * np.eye(size)[:, :, None]
        if np.abs(coefficients - repeated).max() <= 1e-11 * np.abs(scalar).max():
            M = [[np.ascontiguousarray(M[::size, :1]) for M in row] for row in whole["M"]]
            one = whole | {"reference_value_shape": (), "wcoeffs": scalar, "M": M}
            return partial(_blocked, partial(_custom, one), shape, False)
    return partial(_custom, whole)


def _definition(base: Any) -> dict[str, Any]:
    """The arguments of `basix.ufl.custom_element` for an element of Basix."""
    plain = "map_type", "sobolev_space", "discontinuous", "interpolation_nderivs"
    return {
        "reference_value_shape": tuple(base.value_shape),
        "wcoeffs": np.array(base.wcoeffs),
        "x": [[np.array(x) for x in row] for row in base.x],
        "M": [[np.array(M) for M in row] for row in base.M],
        **{k: getattr(base, k) for k in (*plain, "embedded_subdegree", "embedded_superdegree")},
    }


def _custom(definition: dict[str, Any], cell: str) -> Any:
    element = basix.ufl.custom_element(basix.CellType[cell], **definition)
    # Basix rounds anew each time, and UFL would take such a copy for another element.
    element.recipe = partial(_custom, definition)
    return element


def _blocked(scalar: Recipe, shape: tuple[int, ...], symmetric: bool, cell: str) -> Any:
    if math.prod(shape) > MAX_COMPONENTS:
        raise InputError(
            f"An element of shape {shape} has {math.prod(shape):,} components, and the limit is "
            f"{MAX_COMPONENTS:,}. The shape is that of the value at one point, such as (3,)."
        )
    return basix.ufl.blocked_element(scalar(cell), shape, symmetric or None)


def _mixed(recipes: list[Recipe], cell: str) -> Any:
    parts = [recipe(cell) for recipe in recipes]
    if any(part.is_quadrature for part in parts):
        raise UnsupportedError(
            "A quadrature element cannot be a part of a mixed one. Give it a space of its own."
        )
    return basix.ufl.mixed_element(parts)


def _check_degree(family: str, degree: int, cell: str) -> None:
    if degree > (limit := MAX_DEGREES[cell] // (1 if family in ("P", "bubble") else 2)):
        raise UnsupportedError(
            f"Degree {degree} on a {cell} is not supported: the limit is {limit}. "
            "Use a lower degree on a finer mesh."
        )


def _unsupported(what: str) -> UnsupportedError:
    return UnsupportedError(f"{what} is not supported. The usual families are {_FAMILIES}.")
