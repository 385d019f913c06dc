"""A mesh and its tags as a meshio mesh, and as a Gmsh file."""

import io
import itertools
from collections.abc import Iterator
from pathlib import Path

import meshio
import numpy as np

from nncontrol._core.errors import InputError
from nncontrol._io.files import write_atomically
from nncontrol.fem._mesh.geometry import facet_nodes
from nncontrol.fem._mesh.input import MESHIO_NAMES, in_vtk_order
from nncontrol.fem._mesh.read.gmsh import TO_VTK, TYPES
from nncontrol.fem._mesh.tags import TaggedGeometry, union


def to_meshio(mesh: TaggedGeometry) -> meshio.Mesh:
    nodes = mesh.cells.shape[1]
    kind = MESHIO_NAMES[mesh.cell_name] + (str(nodes) if mesh.degree > 1 else "")
    blocks = [(kind, in_vtk_order(mesh.cells, mesh.cell_name, mesh._flipped))]
    facets = union(list(mesh.facet_tags.values()))
    if len(facets):
        vertices = mesh.facet_vertices(facets)
        kind = ("vertex", "line", "triangle", "quad")[vertices.shape[1] - 1]
        if kind == "quad":
            vertices = vertices[:, [0, 1, 3, 2]]
        if kind == "line" and mesh.degree > 1:
            kind, vertices = "line3", facet_nodes(mesh, facets)
        blocks.append((kind, vertices))

    sets, none = {}, np.empty(0, dtype=int)
    for label, cells in _labelled(mesh.cell_tags, mesh.cell_names, "cells"):
        sets[label] = [cells, none][: len(blocks)]
    for label, members in _labelled(mesh.facet_tags, mesh.facet_names, "facets"):
        sets[label] = [sets.get(label, [none])[0], np.searchsorted(facets, members)]
    return meshio.Mesh(mesh._points.copy(), blocks, cell_sets=sets)


def write_gmsh(mesh: TaggedGeometry, path: Path) -> None:
    """In format 2.2, which repeats an element, under one label, for each of its groups."""
    if path.suffix.lower() != ".msh":
        raise InputError(f"Meshes are written for Gmsh, so {path} must end in .msh.")
    tagged = union(list(mesh.facet_tags.values()))
    facet_tags = {number: np.searchsorted(tagged, own) for number, own in mesh.facet_tags.items()}
    kinds = [(mesh.tdim, mesh.cell_tags, mesh.cell_names)]
    kinds += [(mesh.tdim - 1, facet_tags, mesh.facet_names)]
    names, elements, count = [], io.StringIO(), 0
    for block, (dim, groups, known) in zip(to_meshio(mesh).cells, kinds, strict=False):
        # Gmsh's numbers start at 1. Any other tag gets a free one, and a name if it has none.
        free = (number for number in itertools.count(1) if number not in groups)
        numbers = {tag: tag if tag > 0 else next(free) for tag in groups}
        known = {str(tag): tag for tag in groups if tag < 1 and tag not in known.values()} | known
        names += [
            f'{dim} {numbers[tag]} "{name}"\n' for name, tag in known.items() if tag in groups
        ]

        rest = np.setdiff1d(np.arange(len(block)), union(list(groups.values())))
        rows = np.concatenate([rest, *groups.values()])
        tags = np.repeat([0, *numbers.values()], [len(rest), *map(len, groups.values())])
        order = np.argsort(rows, kind="stable")
        nodes = block.data[rows[order]] + 1
        if block.type in TO_VTK:
            nodes = nodes[:, np.argsort(TO_VTK[block.type])]
        kind = next(number for number, name in TYPES.items() if name == block.type)
        # Gmsh puts whole entities into groups, so each combination of groups is an entity.
        entity = np.zeros(len(block), int)
        for members in groups.values():
            entity[members] += entity.max() + 1
            entity = np.unique(entity, return_inverse=True)[1]
        rows = rows[order]
        heads = np.broadcast_arrays(count + 1 + rows, kind, 2, tags[order], entity[rows] + 1)
        count += len(rows)
        np.savetxt(elements, np.column_stack([*heads, nodes]), "%d")

    points = np.pad(mesh._points, ((0, 0), (0, 3 - mesh.gdim))).tolist()
    sections = {
        "MeshFormat": "2.2 0 8\n",
        "PhysicalNames": f"{len(names)}\n" + "".join(names),
        "Nodes": f"{len(points)}\n"
        + "".join(f"{i} {x!r} {y!r} {z!r}\n" for i, (x, y, z) in enumerate(points, 1)),
        "Elements": f"{count}\n{elements.getvalue()}",
    }
    text = "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items())
    write_atomically(path, text.encode())


def _labelled(tags: dict, names: dict[str, int], kind: str) -> Iterator[tuple[str, np.ndarray]]:
    labels = {number: name for name, number in names.items()}
    return ((labels.get(number, f"{kind} {number}"), members) for number, members in tags.items())
