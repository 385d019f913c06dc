"""XDMF as meshio, DOLFIN and DOLFINx write it. meshio itself reads only files with one grid."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._io.reading import announce
from nncontrol._io.text import check_size, read_bytes
from nncontrol.fem._mesh.input import SUPPORTED
from nncontrol.fem._mesh.read.contents import Block, Contents, Numbers, node_count, tag_array, whole
from nncontrol.fem._mesh.tags import groups_of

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
        topology, geometry = (_resolved(grid.find(tag), root) for tag in ("Topology", "Geometry"))
        if topology is None or topology.find("DataItem") is None:
            continue
        points = None
        if geometry is not None and geometry.find("DataItem") is not None:
            points = _points(geometry, root, path)
        blocks = _blocks(topology, _values(topology.find("DataItem"), root, path))
        arrays = {
            attribute.get("Name", ""): _values(attribute.find("DataItem"), root, path)
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        tags = tag_array(arrays, array)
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


def fields(data: bytes, path: Path) -> Iterator[tuple]:
    def load(grid: Element, item: Element) -> tuple[Contents, np.ndarray]:
        # The steps of a series include the mesh of another grid, by an XPath to its children.
        paths = re.findall(r"\((?:/Xdmf)?(/.*)/", "\n".join(x.get("xpointer", "") for x in grid))
        grids = [*(other for p in paths for other in root.findall(f".{p}")[:1]), grid]
        parts: dict = {x.tag: _resolved(x, root) for other in grids for x in other}
        points, topology = _points(parts["Geometry"], root, path), parts["Topology"]
        nodes, values = (_values(x.find("DataItem"), root, path) for x in (topology, item))
        return Contents(points, _blocks(topology, nodes)), values

    for grid in (root := ElementTree.fromstring(data.lstrip())).iter("Grid"):
        time = next((float(x.attrib["Value"]) for x in grid.findall("Time[@Value]")), None)
        for item in grid.findall("Attribute"):
            if (center := item.get("Center", "Node")) in ("Node", "Cell"):
                yield item.get("Name", ""), center == "Cell", partial(load, grid, item), time


def _grids(parent: Element) -> Iterator[Element]:
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    is_series = parent.get("CollectionType", "").lower() == "temporal"
    for child in children[:1] if is_series else children:
        yield child
        yield from _grids(child)


def _points(geometry: Element, root: Element, path: Path) -> np.ndarray:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    items = geometry.findall("DataItem")
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([_values(item, root, path).ravel() for item in items])
    if layout not in ("X", "XY", "XYZ"):
        raise UnsupportedError(f"the geometry type {layout} is not supported. Use XYZ.")
    values = _values(items[0], root, path)
    # Some programs leave the type at XYZ for points in a plane.
    return values if values.shape[1:] in ((2,), (3,)) else values.reshape(-1, len(layout))


def _blocks(topology: Element, flat: np.ndarray) -> list[Block]:
    name = topology.get("TopologyType", topology.get("Type", ""))
    flat = whole(flat, "the topology").ravel() - int(topology.get("BaseOffset", 0))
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


def _resolved(item: Element | None, root: Element) -> Element | None:
    """The element that `item` refers to, or else itself."""
    if item is not None and (reference := item.get("Reference")):
        target = (item.text or "").strip() if reference == "XML" else reference
        return root.find("." + target.removeprefix("/Xdmf"))
    return item


def _values(item: Element | None, root: Element, path: Path) -> np.ndarray:
    if (item := _resolved(item, root)) is None:
        raise ValueError("a <DataItem> is missing")
    kind = item.get("ItemType", item.get("Type", "Uniform")).lower()
    if kind in ("function", "coordinates"):
        raise UnsupportedError(f"data of the type {kind} is not supported. Store plain arrays.")
    if kind != "hyperslab":
        return _shaped(_stored(item, path), item)
    selection, source = (_resolved(part, root) for part in item.findall("DataItem"))
    if selection is None or source is None:
        raise ValueError("a <DataItem> is missing")
    slab = whole(_stored(selection, path), "a hyperslab").reshape(3, -1).tolist()
    return _shaped(_stored(source, path, _slices(*slab)), item)


def _shaped(values: np.ndarray, item: Element) -> np.ndarray:
    shape = [int(length) for length in item.get("Dimensions", "").split()] or values.shape
    if values.size != math.prod(shape):
        raise ValueError(f"a <DataItem> declares the shape {shape} and has {values.size} numbers")
    return values.reshape(shape)


def _slices(starts: list[int], strides: list[int], counts: list[int]) -> tuple[slice, ...]:
    return tuple(slice(a, a + s * n, s) for a, s, n in zip(starts, strides, counts, strict=True))


def _stored(item: Element, path: Path, part: tuple[slice, ...] = ()) -> np.ndarray:
    storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
    type = item.get("DataType", item.get("NumberType", "Float")).lower()
    if storage in ("HDF", "HDF5", "H5"):
        return _hdf5(text, path, part)
    if storage == "XML":
        values = Numbers(text, "a <DataItem>").data
        if type != "float":
            values = values.clip(-(2**52), 2**52).astype(np.int64)
    elif storage == "BINARY":
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        kind = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[type]
        size = item.get("Precision", "1" if "char" in type else "4")
        if size not in ("1", "2", "4", "8"):
            raise ValueError(f"a <DataItem> has numbers of {size} bytes")
        count = math.prod(map(int, item.attrib["Dimensions"].split()))
        data = read_bytes(_beside(path, text))
        values = np.frombuffer(data, f"{order}{kind}{size}", count, int(item.get("Seek", 0)))
    else:
        raise UnsupportedError(f"data stored as {storage} is not supported. Use HDF or XML.")
    return _shaped(values, item)[part]


def _hdf5(address: str, path: Path, part: tuple[slice, ...]) -> np.ndarray:
    """An address is "file:dataset", and may go on with "|starts:strides:counts:shape"."""
    import h5py

    address, _, slab = address.partition("|")
    if slab:
        part = _slices(*([*map(int, numbers.split())] for numbers in slab.split(":")[:3]))
    # A drive's letter comes before the file's colon, and names such as "a:b" after it.
    name, key = re.findall(r"(?s)^((?:[A-Za-z]:[/\\](?=.*:))?.*?):(?=/|[^:]*$)(.*)", address)[0]
    heavy = _beside(path, name.strip())
    announce(None, heavy)
    try:
        with h5py.File(heavy, "r") as file:
            dataset = file[key.strip()]
            shape = [len(range(n)[s]) for n, s in zip(dataset.shape, part, strict=False)]
            check_size(heavy, 8 * math.prod([*shape, *dataset.shape[len(shape) :]]))
            if dataset.size and not (dataset.is_virtual or dataset.id.get_storage_size()):
                raise ValueError(f"{key} in {heavy.name} was never written")
            return np.asarray(dataset[part])
    except (OSError, KeyError, AttributeError) as error:
        raise ValueError(f"cannot read {key} from {heavy.name}: {error}") from None


def _beside(path: Path, name: str) -> Path:
    # Writers record the path as it was typed, which is wrong once the pair has been moved.
    places = [path.parent / name, path.parent / name.replace("\\", "/").rpartition("/")[2]]
    heavy = next((place for place in places if place.is_file()), None)
    if heavy is None:
        raise InputError(f"its data is in {places[0]}, which is missing. Keep the two together.")
    return heavy


def _names(grid: Element) -> dict[int, dict[str, int]]:
    """The names of Gmsh's groups, which some converters leave in an <Information> element."""
    names: dict[int, dict[str, int]] = defaultdict(dict)
    for information in grid.findall("Information"):
        if (information.text or "").lstrip().startswith("<main"):
            for entry in ElementTree.fromstring((information.text or "").strip()):
                names[int(entry.attrib["dim"])][entry.attrib["key"]] = int(entry.text or "")
    return names
