"""XDMF as meshio, DOLFIN and DOLFINx write it. meshio itself reads only files with one grid."""

import math
from collections.abc import Collection, Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nncontrol._errors import InputError, UnsupportedError
from nncontrol._text import check_size
from nncontrol.fem._read._contents import (
    SUPPORTED,
    Block,
    Contents,
    Numbers,
    groups_of,
    node_count,
    tag_array,
    whole,
)

# meshio's name of a type: its number in a mixed topology, and XDMF's names.
_TYPES = {
    "vertex": (1, "polyvertex"),
    "line": (2, "polyline"),
    "triangle": (4, "triangle"),
    "quad": (5, "quadrilateral"),
    "tetra": (6, "tetrahedron"),
    "pyramid": (7, "pyramid"),
    "wedge": (8, "wedge"),
    "hexahedron": (9, "hexahedron"),
    "line3": (34, "edge_3"),
    "quad9": (35, "quadrilateral_9", "quad_9"),
    "triangle6": (36, "triangle_6", "tri_6"),
    "quad8": (37, "quadrilateral_8", "quad_8"),
    "tetra10": (38, "tetrahedron_10", "tet_10"),
    "hexahedron20": (48, "hexahedron_20", "hex_20"),
    "hexahedron27": (50, "hexahedron_27", "hex_27"),
}
_BY_KEY = {key: type for type, keys in _TYPES.items() for key in keys}


def read_xdmf(text: str, path: Path, array: Collection[str]) -> list[Contents]:
    """One entry per grid: DOLFINx puts each set of tags in a grid of its own."""
    root = ElementTree.fromstring(text)
    grids = []
    for grid in _grids(root):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is None or topology.find("DataItem") is None:
            continue
        points = None
        if geometry is not None and geometry.find("DataItem") is not None:
            layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
            if layout not in ("X", "XY", "XYZ"):
                raise UnsupportedError(f"the geometry type {layout} is not supported. Use XYZ.")
            points = _data(geometry, root, path).reshape(-1, len(layout))
        blocks = _blocks(topology, whole(_data(topology, root, path), "the topology").ravel())
        arrays = {
            attribute.get("Name", ""): attribute
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        tags = tag_array({name: _data(item, root, path) for name, item in arrays.items()}, array)
        if tags is not None:
            *starts, total = np.cumsum([len(block.nodes) for block in blocks])
            if len(tags) != total:
                raise ValueError(f"it has {len(tags)} tags for {total} cells")
            for block, part in zip(blocks, np.split(tags, starts), strict=True):
                block.groups = groups_of(part)
        grids.append(Contents(points, blocks, _names(grid), arrays=list(arrays)))
    if not grids:
        raise InputError("it holds no unstructured grid.")
    return grids


def _grids(parent: Element) -> Iterator[Element]:
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        yield child
        yield from _grids(child)


def _blocks(topology: Element, flat: np.ndarray) -> list[Block]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    flat = flat - int(topology.get("BaseOffset", 0))
    if name.lower() != "mixed":
        return [Block(_type(name.lower()), flat.reshape(-1, node_count(_type(name.lower()))))]
    runs: list[tuple[str, list]] = []
    numbers, position = flat.tolist(), 0
    while position < len(numbers):
        type = _type(numbers[position])
        start = position + (2 if type in ("vertex", "line") else 1)  # These state their length.
        position = start + node_count(type)
        if position > len(numbers):
            raise ValueError("the topology ends in the middle of a cell")
        if not runs or runs[-1][0] != type:
            runs.append((type, []))
        runs[-1][1].append(numbers[start:position])
    return [Block(type, np.array(nodes)) for type, nodes in runs]


def _type(key: str | int) -> str:
    if key not in _BY_KEY:
        raise UnsupportedError(f"XDMF's cell type {key!r} is not supported. {SUPPORTED}")
    return _BY_KEY[key]


def _data(parent: Element, root: Element, path: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is not None and (reference := item.get("Reference")):
        target = (item.text or "").strip() if reference == "XML" else reference
        item = root.find("." + target.removeprefix("/Xdmf"))
    if item is None:
        raise ValueError(f"<{parent.tag}> has no data")
    shape = [int(length) for length in item.get("Dimensions", "").split()]
    storage, text = item.get("Format", "XML"), (item.text or "").strip()
    if storage == "HDF":
        values = _hdf5(text, path)
    elif storage == "XML":
        values = Numbers(text, f"<{parent.tag}>").data
        if item.get("DataType", item.get("NumberType", "Float")) != "Float":
            values = values.clip(-1, 2**52).astype(np.int64)
    else:
        raise UnsupportedError(f"data stored as {storage} is not supported. Use HDF or XML.")
    if values.size != math.prod(shape):
        raise ValueError(f"<{parent.tag}> declares the shape {shape} and has {values.size} numbers")
    return values.reshape(shape)


def _hdf5(address: str, path: Path) -> np.ndarray:
    import h5py

    name, _, key = address.rpartition(":")
    # Writers record the path as it was typed, which is wrong once the pair has been moved.
    places = [path.parent / name, path.parent / name.replace("\\", "/").rpartition("/")[2]]
    heavy = next((place for place in places if place.is_file()), None)
    if heavy is None:
        raise InputError(f"its data is in {places[0]}, which is missing. Keep the two together.")
    try:
        with h5py.File(heavy, "r") as file:
            check_size(heavy, file[key].size * file[key].dtype.itemsize)
            return np.asarray(file[key])
    except (OSError, KeyError) as error:
        raise ValueError(f"cannot read {key} from {heavy.name}: {error}") from None


def _names(grid: Element) -> dict[int, dict[str, int]]:
    """The names of Gmsh's groups, which some converters leave in an <Information> element."""
    names: dict[int, dict[str, int]] = {}
    for information in grid.findall("Information"):
        if (information.text or "").lstrip().startswith("<main"):
            for entry in ElementTree.fromstring((information.text or "").strip()):
                names.setdefault(int(entry.attrib["dim"]), {})[entry.attrib["key"]] = int(
                    entry.text or ""
                )
    return names
