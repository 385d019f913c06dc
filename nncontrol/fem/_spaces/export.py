"""Fields as meshio meshes, which drawing and ParaView files start from."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import basix
import meshio
import numpy as np
import torch
import ufl

from nncontrol._core.errors import InputError
from nncontrol._core.parts import named_parts
from nncontrol.fem._mesh.geometry import jacobians
from nncontrol.fem._mesh.grid import grid
from nncontrol.fem._mesh.input import MESHIO_NAMES, MIRRORED, SIMPLICES
from nncontrol.fem._mesh.mesh import Mesh
from nncontrol.fem._spaces.nodes import Block, Nodes
from nncontrol.fem._spaces.piola import is_mapped, piola


def to_meshio(blocks: Sequence[Block], element: Any, fields: Mapping[str, Any]) -> meshio.Mesh:
    mesh = blocks[0].nodes.mesh
    varying = [block.nodes for block in blocks if not _is_flat(block)]
    degree = max([mesh.degree, *(own.element.embedded_superdegree for own in varying)])
    jumps = not all(own.continuous for own in varying)
    kind, even = basix.CellType[mesh.cell_name], basix.LagrangeVariant.equispaced
    lattice = basix.create_element(basix.ElementFamily.P, kind, degree, even, discontinuous=jumps)
    nodes = Nodes(mesh, lattice)
    pieces = _pieces(mesh, lattice)
    cells = nodes.of_cell[:, pieces]
    # ParaView's volumes and integrals take the cells' signs.
    turned = mesh._signs < 0 if mesh.gdim == mesh.tdim else mesh._flipped
    cells[turned] = cells[turned][:, :, MIRRORED[mesh.cell_name]]

    point_data, cell_data = {}, {}
    for name, values in fields.items():
        for block, label in zip(blocks, _labels(element, name), strict=True):
            own = block.nodes
            data = values[block.first_dof :][: own.count * block.size].reshape(own.count, -1)
            if own.of_facet is not None:
                data = _on_facets(own, data, nodes)
            elif _is_flat(block):
                data = (
                    data[own.of_cell[:, 0]]
                    if own.signs is None
                    else np.where(own.signs, data[own.of_cell[:, 0]], 0)
                )
            elif own.of_cell is not nodes.of_cell:
                data = _resampled(own, data, nodes)
            data = data[:, block.layout].reshape(-1, *block.shape)
            for key, part in named_parts({label: data}).items():
                if _is_flat(block) and own.of_facet is None:
                    cell_data[key] = [np.repeat(part, len(pieces), axis=0)]
                else:
                    point_data[key] = part
    named = [(MESHIO_NAMES[mesh.cell_name], cells.reshape(-1, pieces.shape[1]))]
    return meshio.Mesh(nodes.points.copy(), named, point_data=point_data, cell_data=cell_data)


def _is_flat(block: Block) -> bool:
    """Whether it has one value for each cell."""
    return block.nodes.element.embedded_superdegree == 0 and block.nodes.nodal


def _on_facets(own: Nodes, data: np.ndarray, lattice: Nodes) -> np.ndarray:
    """Each tag's value at the points of its facets. Where two tags meet, the later one's."""
    out = np.zeros((lattice.count, data.shape[1]), data.dtype)
    for tag, value in zip(own.tags or (), data, strict=True):
        out[lattice.find(tag)] = value
    return out


def _resampled(own: Nodes, data: np.ndarray, lattice: Nodes) -> np.ndarray:
    """From (own.count, size) DoFs, the (lattice.count, components) values."""
    local = data[own.of_cell]
    if own.signs is not None:
        local = local * own.signs[:, :, None]
    values = np.tensordot(local, own.element.tabulate(0, lattice.reference)[0], (1, 1))
    values = values.swapaxes(1, 2).reshape(*lattice.of_cell.shape, -1)
    if is_mapped(own.element):
        J = jacobians(own.mesh, slice(None), lattice.reference).transpose(3, 2, 0, 1)
        values = (piola(own.element, J) @ values[..., None])[..., 0]
    out = np.empty((lattice.count, values.shape[2]), values.dtype)
    out[lattice.of_cell] = values
    return out


def _pieces(mesh: Mesh, lattice: Any) -> np.ndarray:
    """First-order cells between the lattice's nodes, positively oriented, in VTK's order."""
    n, dim = lattice.degree, mesh.tdim
    points, cells, _ = grid([0] * dim, [n] * dim, n, mesh.cell_name, dim)
    if mesh.cell_name in SIMPLICES:
        # The grid's simplices tile n >= x >= y >= z >= 0, which shears to the reference cell.
        points = -np.diff(points, axis=1, append=0)
        cells = cells[(points[cells] >= 0).all(axis=(1, 2))]
        negative = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
        cells[negative] = cells[negative][:, MIRRORED[mesh.cell_name]]
    return np.abs(points[:, None] - n * lattice.points).sum(axis=2).argmin(axis=1)[cells]


def _labels(element: Any, name: str) -> Iterator[str]:
    """The name of each part of a field that is not mixed."""
    if element.is_mixed:
        for i, part in enumerate(element.sub_elements):
            yield from _labels(part, f"{name}_{i}")
    else:
        yield name


def dof_values(field: Any, name: str, dofs: np.ndarray, whole: int) -> np.ndarray:
    """A copy of the values of `dofs`, from those or from all the `whole` space's.

    NaN is let through, because a picture is how one finds where it is.
    """
    field = field.values if isinstance(field, ufl.Coefficient) else field
    field = field.numpy(force=True) if isinstance(field, torch.Tensor) else field
    if np.shape(field) not in ((whole,), dofs.shape):
        got = "no values" if field is None else f"shape {np.shape(field)}"
        raise InputError(f"The field {name!r} has {got}, but the space needs shape {dofs.shape}.")
    values = np.array(field, dtype=np.complex128 if np.iscomplexobj(field) else np.float64)
    return values[dofs] if len(values) == whole else values
