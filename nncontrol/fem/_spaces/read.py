"""Fields from VTU and XDMF files, and from the lists of VTU files that make a series."""

import re
from collections import namedtuple
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._io.reading import announce
from nncontrol._io.text import read_bytes
from nncontrol.fem._mesh.input import add_centres
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._mesh.read import blaming, vtu, xdmf
from nncontrol.fem._mesh.read.assemble import assemble_cells
from nncontrol.fem._mesh.read.contents import Block, Contents
from nncontrol.fem._spaces.space import FunctionSpace

# Point or cell data in a file. `load()` gives its grid and its values.
_Array = namedtuple("_Array", "name on_cells load time piece", defaults=(None, None))


def read_field(path: Any, name: str | None, time: float | None) -> tuple[Any, np.ndarray, str]:
    """The arguments of `Function`, for those of `Function.read`."""
    with blaming(path := Path(path)):
        stored = list(_stored(path, time))
        name, keys = _chosen([array.name for array in stored], name)
        parts = [_joined([array for array in stored if array.name == key], time) for key in keys]
        (contents, values, shape, on_cells), is_complex = parts[0], len(parts) == 2
        values = values + 1j * parts[1][1] if is_complex else values
        contents.point_data = [] if on_cells else [values]
        cells, type, rows, _ = assemble_cells(contents)
        # The cells of a discontinuous field share no points, and nor do the pieces of a mesh.
        mesh = Mesh(contents.points, cells, type, cracks=True)
    values = values[rows] if on_cells else contents.point_data[0][mesh.used_points]
    mesh, values = announce((mesh, values), path)
    if not on_cells and type in ("quad8", "hexahedron20"):
        values = add_centres(values, mesh._cells[:, : cells.shape[1]], mesh.cell_name)[0]
    values = values.reshape(-1, *{(1,): (), (9,): (3, 3)}.get(shape, shape))
    padded = mesh.gdim < 3 and values.shape[1:] in ((3,), (3, 3))
    if padded and not (values[:, 2].any() or values[..., 2].any()):
        values = values[:, :2][..., :2]
    family = ("DG", 0) if on_cells else ("Lagrange", mesh.degree)
    space = FunctionSpace(mesh, (*family, values.shape[1:]), complex=is_complex)
    dofs = np.empty(space.dim, values.dtype)
    dofs[space.cell_dofs] = (values if on_cells else values[mesh._cells]).reshape(len(cells), -1)
    return space, dofs, name


def _chosen(arrays: list[str], name: str | None) -> tuple[str, list[str]]:
    """The field's name, and that of its array, or those of its real and imaginary parts."""
    fields = {key: [key] for key in arrays if not key.startswith("vtk")}
    for real in list(fields):  # DOLFINx's XDMF has the part first.
        stem = re.sub(r"_real$|^real_", "", real)
        imag = re.sub(r"(?<=_)real$|^real(?=_)", "imag", real)
        if imag in fields and stem not in fields:
            fields[stem] = fields.pop(real) + fields.pop(imag)
    name = next(iter(fields)) if name is None and len(fields) == 1 else name
    if name is None or name not in fields:
        raise InputError(f"`name` must be one of its fields, {sorted(fields)}.")
    return name, fields[name]


def _stored(path: Path, time: float | None, depth: int = 0) -> Iterator[_Array]:
    kind = re.search(rb"<Xdmf[\s>]|<VTKFile[^>]*(Collection|\bP?Unstr)", data := read_bytes(path))
    if kind is None or depth > 2:  # A .pvd file may list .pvtu files, which list .vtu files.
        raise UnsupportedError(f"{path} is no VTU, PVTU, PVD or XDMF file.")
    if kind[1] in (None, b"Unstr"):
        yield from (_Array(*own) for own in (vtu if kind[1] else xdmf).fields(data, path))
        return
    entries = [x.attrib for x in ElementTree.fromstring(data).iterfind("*/*") if not len(x)]
    times = [float(entry["timestep"]) if "timestep" in entry else None for entry in entries]
    now = _time_among(times, time)
    for entry, own in zip(entries, times, strict=True):
        file, part = (entry.get(key, entry.get("Source")) for key in ("file", "part"))
        if own == now and file:
            for array in _stored(path.parent / file, None, depth + 1):
                yield array._replace(time=now, piece=(part, array.piece))


def _time_among(given: Iterable[float | None], time: float | None) -> float | None:
    """The one that is meant, to the six digits that some programs write."""
    times = sorted({t for t in given if t is not None})
    near = [t for t in times if time is None or abs(t - time) <= 5e-6 * abs(t) + 1e-12 * times[-1]]
    now = time if time in near else near[0] if len(near) == 1 else None
    if now is None and (times or time is not None):
        raise InputError(f"`time` must be one of its times, {times}.")
    return now


def _joined(stored: list[_Array], time: float | None) -> tuple[Contents, np.ndarray, tuple, bool]:
    """The mesh of all pieces, its (rows, components) values, a value's shape, and `on_cells`."""
    now = _time_among((array.time for array in stored), time)
    pieces = [array for array in stored if array.time == now]
    if len({array.piece for array in pieces}) < len(pieces):
        raise InputError(f"several of its arrays are called {pieces[0].name!r}. Rename the others.")
    points, blocks, arrays, on_cells = list[np.ndarray](), [], [], pieces[0].on_cells
    for piece in pieces:
        grid, values = piece.load()
        blocks += [Block(block.type, block.nodes + sum(map(len, points))) for block in grid.blocks]
        points.append(grid.points)
        count = sum(len(block.nodes) for block in grid.blocks) if on_cells else len(grid.points)
        # meshio writes tensors to VTU as one long list.
        shape = values.shape[1:] if (n := int((len(values) / count) ** 0.5)) == 1 else (n, n)
        arrays.append(values.reshape(count, int(np.prod(shape))).astype(float))
    return Contents(np.concatenate(points), blocks), np.concatenate(arrays), shape, on_cells
