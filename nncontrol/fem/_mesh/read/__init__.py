"""Mesh files: one module for each format, and `assemble` for what all of them need."""

import codecs
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._io.text import decode, foreign_format, read_bytes
from nncontrol.fem._mesh.read import by_meshio
from nncontrol.fem._mesh.read.abaqus import read_abaqus
from nncontrol.fem._mesh.read.assemble import add_tags, assemble
from nncontrol.fem._mesh.read.contents import Contents
from nncontrol.fem._mesh.read.dolfin import read_dolfin
from nncontrol.fem._mesh.read.exodus import read_exodus
from nncontrol.fem._mesh.read.gmsh import read_gmsh
from nncontrol.fem._mesh.read.medit import read_medit
from nncontrol.fem._mesh.read.vtk import read_vtk
from nncontrol.fem._mesh.read.vtu import read_vtu
from nncontrol.fem._mesh.read.xdmf import read_xdmf

Files = str | os.PathLike | Sequence[str | os.PathLike]

# A format is known by its contents: three programs write ".msh", and more write ".xml".
_SIGNATURES = {
    "gmsh": rb"(?m)^[ \t]*\$MeshFormat",
    "dolfin": rb"<dolfin[\s>]",
    "xdmf": rb"<Xdmf[\s>]",
    "vtu": rb"<VTKFile[^>]*type\s*=\s*.UnstructuredGrid",
    "vtk": rb"(?i)\A\s*# *vtk +DataFile",
    "medit": rb"(?mi)^[ \t]*MeshVersionFormatted",
    "meshb": rb"\A(\x01\0\0\0[\x01-\x04]\0\0\0|\0\0\0\x01\0\0\0[\x01-\x04])",
    "abaqus": rb"(?mi)^[ \t]*\*(heading|node|part|include|preprint)\b",
    "nastran": rb"(?mi)^ *(BEGIN +BULK|GRID\*?[ \t,]+\d)",
    "med": rb"(?s)\A\x89HDF.*ENS_MAA",
    "exodus": rb"(?s)\A(\x89HDF|CDF).*num_el_blk",
}
# What dolfin-convert and FEniCS's users add to a mesh's name for its cell and its facet markers.
_COMPANIONS = (("physical_region", "subdomains"), ("facet_region", "boundaries", "facets"))
_DAMAGE = ValueError, LookupError, ArithmeticError, SyntaxError, ExpatError, OSError, RuntimeError


@contextmanager
def read_mesh(
    path: Path,
    tags: Files | None,
    array: str | Sequence[str],
    cell_names: Mapping[str, int],
    facet_names: Mapping[str, int],
    on_split: Callable[[str], Any] = str,
) -> Iterator[dict[str, Any]]:
    """The arguments of `Mesh`, for those of `Mesh.read`. Errors in the block name the files."""
    array = [array] if isinstance(array, str) else list(array)
    with blaming(path):
        contents, *grids = _read(path, array, None)
        add_tags(contents, grids)

    tags = _companions(path) if tags is None else tags
    files = [Path(tags)] if isinstance(tags, str | os.PathLike) else list(map(Path, tags))
    embedded = contents.blocks + contents.tagged
    for file in files:
        with blaming(file):
            grids = _read(file, array, contents)
            dims = {block.dim for grid in grids for block in grid.blocks if block.groups}
            if not dims:
                raise InputError("it holds no tags of cells or facets.")
            for block in embedded:
                if block.dim in dims:
                    block.groups = {}
            add_tags(contents, grids)

    with blaming(path, *files):
        if absent := [name for name in array if name not in contents.arrays]:
            raise InputError(f"there is no array {absent[0]!r}, only {contents.arrays}.")
        yield assemble(contents, cell_names, facet_names)
    on_split(contents.split)


def _read(path: Path, array: Collection[str], mesh: Contents | None) -> list[Contents]:
    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = decode(data, path).encode()
    starts = data[:8192], data[: 2**20]  # Comments at the top may be long.
    found = (name for s in starts for name, sign in _SIGNATURES.items() if re.search(sign, s))
    readers = {
        "gmsh": lambda: [read_gmsh(data)],
        "dolfin": lambda: [read_dolfin(decode(data, path).lstrip(), mesh)],
        "xdmf": lambda: read_xdmf(decode(data, path).lstrip(), path, array),
        "medit": lambda: [read_medit(decode(data, path))],
        "abaqus": lambda: [read_abaqus(decode(data, path), path)],
        "vtu": lambda: [read_vtu(data, path, array)],
        "vtk": lambda: [read_vtk(data, path, array)],
        "meshb": lambda: [by_meshio.read_by_meshio(data, ".meshb", "medit:ref")[0]],
        "nastran": lambda: [by_meshio.read_nastran(decode(data, path))],
        "med": lambda: [by_meshio.read_med(data, path)],
        "exodus": lambda: [read_exodus(data, path)],
    }
    if format := next(found, ""):
        return readers[format]()
    if not data.strip():
        raise InputError("the file is empty.")
    remedy = {
        ".geo": f"This is a geometry: mesh it with `gmsh -3 {path.name}`.",
        **dict.fromkeys([".step", ".stp", ".brep"], "Mesh a geometry with `fem.Mesh.from_cad`."),
        ".h5": "Read the .xdmf file that belongs to it.",
        ".pvd": "Read one of the .vtu files that it lists.",
        ".pvtu": "Read the .vtu file that it lists, or merge several (Clean to Grid in ParaView).",
    }.get(path.suffix.lower(), "See docs/files.md, and try `meshio convert`.")
    known = f"{other}, " if (other := foreign_format(data)) else ""
    raise UnsupportedError(f"this is {known}not a Gmsh, XDMF or other known mesh. {remedy}")


def _companions(path: Path) -> list[Path]:
    if not (match := re.fullmatch(r"(.+)(\.xml|\.xdmf)(\.gz)?", path.name)):
        return []
    stem, suffix, found = match[1], match[2], []
    for kinds in _COMPANIONS:
        names = [
            f"{start}_{kind}{suffix}{packed}"
            for start in (stem, stem.removesuffix("_mesh"))
            for kind in kinds
            for packed in ("", ".gz")
        ]
        found += [path.with_name(name) for name in names if path.with_name(name).is_file()][:1]
    return found


@contextmanager
def blaming(*paths: Path) -> Iterator[None]:
    """Name the files in any error, and report a reader that stumbles as a damaged file."""
    files = " with ".join(map(str, paths))
    try:
        yield
    except InputError as error:
        if str(paths[0]) in str(error):
            raise
        raise type(error)(f"{files}: {error}") from None
    except _DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(
            f"{files} is truncated or corrupt: {cause}. Copy or export it again."
        ) from error
