"""DOLFIN XML: meshes, and markers that are embedded or in files of their own."""

from dataclasses import dataclass, field
from operator import itemgetter
from xml.parsers import expat

import numpy as np

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol.fem._mesh.read.contents import Block, Contents, positions
from nncontrol.fem._mesh.tags import groups_of

# The simplices by dimension, in meshio's names; DOLFIN writes no other cells to XML.
_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}
_MARKERS = ("mesh_function", "meshfunction", "mesh_value_collection")


@dataclass
class _List:
    """An element such as <cells>, with the attributes of its children."""

    name: str
    attributes: dict[str, str]
    line: int
    keys: list[str]
    partial: bool = False  # Only a <mesh_function> must mark every entity.
    rows: list = field(default_factory=list)

    def table(self) -> np.ndarray:
        """(size, keys) floats: DOLFIN's mark for "unset" is too large for an integer."""
        where = f"<{self.name}> at line {self.line}"
        if (size := self.attributes.get("size", "")).strip() != str(len(self.rows)):
            raise ValueError(f"{where} declares {size or 'no'} entries and holds {len(self.rows)}")
        try:
            table = np.array(self.rows, float).reshape(len(self.rows), len(self.keys))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        integers = table[:, :1] if self.name == "vertices" else table
        if not (np.isfinite(integers) & (integers == np.rint(integers))).all():
            raise ValueError(f"{where} has an index or a marker that is not an integer")
        return table


def read_dolfin(text: str, mesh: Contents | None) -> Contents:
    """Read a mesh, or markers that belong to `mesh`."""
    celltype, lists = _parse(text)
    named = {item.name: item for item in lists}
    markers = [item for item in lists if item.name in _MARKERS]
    if "vertices" in named and "cells" in named:
        vertices, table = named["vertices"].table(), named["cells"].table()
        nodes = _integers(table[_by_index(table, "cell"), 1:])
        points = vertices[_by_index(vertices, "vertex"), 1:]
        contents = Contents(points, [cells := Block(_SIMPLICES[_DIMENSIONS[celltype]], nodes)])
    elif not markers:
        raise ValueError("it holds neither vertices and cells nor markers")
    elif mesh is None:
        raise InputError("it holds markers and no mesh. Read the mesh, and give this as `tags`.")
    else:
        contents, cells = Contents(None, []), max(mesh.blocks, key=lambda block: block.dim)
    for item in markers:
        dim = int(item.attributes.get("dim", -1))
        if dim in (cells.dim, cells.dim - 1):
            target = contents.tagged if contents.points is not None else contents.blocks
            target.append(_marked(item, cells, dim))
    return contents


def _parse(text: str) -> tuple[str, list[_List]]:
    parser = expat.ParserCreate()
    lists: list[_List] = []
    celltype, axes, in_data = "", "", False

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal celltype, axes, in_data
        line = parser.CurrentLineNumber
        if in_data or name == "data":  # Arrays such as "parent_cell", which are no markers.
            in_data = True
        elif name in ("vertex", "entity", "value") or name in _DIMENSIONS:
            if not lists or (name in _DIMENSIONS and name != celltype):
                raise ValueError(f"line {line}: <{name}> does not belong here")
            try:
                lists[-1].rows.append(itemgetter(*lists[-1].keys)(attributes))
            except KeyError as error:
                raise ValueError(f"line {line}: <{name}> lacks the attribute {error}") from None
        elif name == "mesh":
            celltype, axes = attributes.get("celltype", ""), "xyz"[: int(attributes.get("dim", 3))]
            if celltype not in _DIMENSIONS:
                raise UnsupportedError(f"{celltype!r} is no cell of DOLFIN XML. Use XDMF.")
        elif name in ("vertices", "cells") and celltype:
            corners = [f"v{i}" for i in range(_DIMENSIONS[celltype] + 1)]
            keys = axes if name == "vertices" else corners
            lists.append(_List(name, attributes, line, ["index", *keys]))
        elif name == "mesh_value_collection":
            keys = ["cell_index", "local_entity", "value"]
            wrapped = bool(lists) and lists[-1].name in _MARKERS[:2] and not lists[-1].rows
            if wrapped:
                lists.pop()
            lists.append(_List(name, attributes, line, keys, partial=not wrapped))
        elif name in _MARKERS:
            lists.append(_List(name, attributes, line, ["index", "value"]))

    def end(name: str) -> None:
        nonlocal in_data
        in_data = in_data and name != "data"

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.Parse(text, True)
    return celltype, lists


def _marked(item: _List, cells: Block, dim: int) -> Block:
    table = _integers(item.table())
    if cells.type not in _SIMPLICES:
        raise UnsupportedError("DOLFIN's markers need a mesh of straight simplices.")
    # DOLFIN sorts each cell's vertices. Facet i is opposite vertex i, or in 1D is vertex i.
    corners = np.arange(cells.dim + 1)
    facets = [np.delete(corners, i) if dim else [i] for i in corners]
    entities = np.sort(cells.nodes)[:, [corners] if dim == cells.dim else facets]

    if item.name == "mesh_value_collection":
        cell, entity, tags = table.T
        fits = (table[:, :2] >= 0).all() and (table[:, :2] < entities.shape[:2]).all()
        fits &= item.partial or len(np.unique(cell)) == len(entities)
        nodes = entities[cell, entity] if fits else None
    else:
        tags = table[_by_index(table, "entity"), 1]
        nodes = entities[:, 0] if dim == cells.dim else _numbered_facets(entities, tags)
    if nodes is None or len(nodes) != len(tags):
        raise InputError(
            f"its {len(tags)} markers of dimension {dim} do not fit the mesh's {len(entities)} "
            "cells. They belong to another mesh: name the right files with `tags`."
        )
    return Block(_SIMPLICES[dim], nodes, groups_of(tags))


def _numbered_facets(of_cells: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """The facets in DOLFIN's own order, which no file records and which has changed.

    Current versions sort facets by their vertices; old ones numbered them as they met them. The
    wrong order scatters the marked facets, so the right one has more of them on the boundary.
    """
    facets = of_cells.reshape(-1, of_cells.shape[2])
    _, first, sharing = np.unique(np.sort(facets), axis=0, return_index=True, return_counts=True)
    if len(first) != len(tags) or (sharing == 1).all():
        return facets[first]

    def disorder(order: np.ndarray) -> int:
        inside = tags[sharing[order] > 1]
        return len(inside) - np.unique(inside, return_counts=True)[1].max()

    current, old = np.arange(len(first)), np.argsort(first)
    return facets[first[old if 2 * disorder(old) < disorder(current) else current]]


def _by_index(table: np.ndarray, what: str) -> np.ndarray:
    return positions(_integers(table[:, 0]), [np.arange(len(table))], what)[0]


def _integers(table: np.ndarray) -> np.ndarray:
    return table.clip(-(2**52), 2**62).astype(np.int64)
