"""The formats that meshio reads for us, and the tags and checks that it leaves out."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._io.text import check_size
from nncontrol.fem._mesh.read.contents import Block, Contents, Groups, node_count
from nncontrol.fem._mesh.tags import groups_of


def read_by_meshio(data: bytes, suffix: str, tags: str) -> tuple[Contents, Any]:
    """The contents, with the tags in that array of cell data, and meshio's own mesh."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (unpacked := Path(folder, f"mesh{suffix}")).write_bytes(data)
        try:
            with contextlib.redirect_stdout(printed := io.StringIO()), np.errstate(all="ignore"):
                mesh = meshio.read(unpacked)
        except (Exception, SystemExit) as error:  # It prints its own errors, and exits.
            cause = printed.getvalue().strip() or repr(error)
            raise InputError(f"it is corrupt, or more than meshio can read: {cause}") from error
    blocks = [Block(c.type, np.array(c.data, int)) for c in mesh.cells]
    if any(block.nodes.shape[1:] != (node_count(block.type),) for block in blocks):
        raise ValueError("an element does not have the number of nodes of its type")
    if markers := mesh.cell_data.get(tags):
        if [*map(len, markers)] != [len(block.nodes) for block in blocks]:
            raise UnsupportedError(f"only some of its elements have a tag ({tags}). Tag them all.")
        for block, own in zip(blocks, markers, strict=True):
            block.groups = groups_of(own)
    return Contents(np.array(mesh.points), blocks, arrays=[tags]), mesh


def read_med(data: bytes, path: Path) -> Contents:
    import h5py

    def named(families: Groups, names: dict[Any, list[str]]) -> Groups:
        """A family is what lies in the same groups. Family 0 is in none."""
        pairs = [(name, rows) for n, rows in families.items() if n for name in names.get(n, [n])]
        return {tag: np.concatenate([r for name, r in pairs if name == tag]) for tag in dict(pairs)}

    with h5py.File(io.BytesIO(data)) as file:
        file.visit((keys := list[str]()).append)
        check_size(path, sum(getattr(file[key], "nbytes", 0) for key in keys))
        if any(own.attrs.get("REP", 0) for own in file["ENS_MAA"].values()):
            raise UnsupportedError("its coordinates are not Cartesian. Export Cartesian ones.")
    contents, mesh = read_by_meshio(data, ".med", "cell_tags")
    for block in contents.blocks:
        block.groups = named(block.groups, mesh.cell_tags)
    families = groups_of(mesh.point_data.get("point_tags", np.empty(0)))
    contents.point_sets = named(families, mesh.point_tags)
    return contents


def read_nastran(text: str) -> Contents:
    bulk = re.split(r"(?m)^ *BEGIN +BULK.*", text.upper().expandtabs(), maxsplit=1)[-1]
    known = r"C(TRIA[36R]|TRI?AX6|QUAD[489R]|TETRA|PYRAM?|PENTA|HEXA)[ ,]"
    cards = r"INCLUDE|GRDSET|BEGIN|=| +GRID| *C(TRI|TRAX|QUAD|PLST|TETRA|PYRA|PENTA|HEXA)[\w*]*"
    if card := re.search(rf"(?m)^(?!{known})({cards})", bulk):
        raise UnsupportedError(f"meshio would skip {card[0]!r}. Export the mesh in another format.")
    # meshio needs the heading, which Gmsh leaves out, and never returns if no card follows it.
    deck = f"BEGIN BULK\nPARAM\n{bulk}\n".encode("ascii", "replace")
    contents, mesh = read_by_meshio(deck, ".bdf", "nastran:ref")
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        raise UnsupportedError("its GRIDs use local coordinates. Export them in the basic system.")
    return contents
