"""Pictures of a mesh and its tags, and of a shape before and after training."""

from itertools import cycle
from typing import Any

import meshio
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nncontrol.report import _geometry as geometry
from nncontrol.report import _layout as layout

# Pale colours for cells and strong ones for facets, so that either shows on the other.
PALE = ["#a6cee3", "#fdd49e", "#b8e0a8", "#f7b6c2", "#cdbfe3", "#f5f0a0", "#a8e0d8", "#dcc3b0"]
STRONG = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#5e3c99", "#7f3b08"]
STRONG += ["#e6194b", "#bfef45", "#000075", "#ffe119", "#f032e6", "#42f4e8", "#808000", "#555555"]
UNTAGGED = "#f0f0f0"
LEGEND_ROWS = 20
_LAMP = np.array([0.2, -0.5, 0.84])
# The nodes around a cell, by their number; a curved cell's include its edges' midpoints.
RINGS = {6: [0, 3, 1, 4, 2, 5], 8: [0, 4, 1, 5, 2, 6, 3, 7], 9: [0, 4, 1, 5, 2, 6, 3, 7]}

Group = tuple[str, str, np.ndarray]  # label, colour, members


def mesh_figure(mesh: meshio.Mesh) -> Figure:
    """Draw a mesh with its tags. A solid is shown by its near sides, its far sides, and cut open.

    Args:
        mesh: as `Mesh.to_meshio` gives it: a block of cells, perhaps a block of facets, and the
            tags as `cell_sets`.
    """
    kind, cells, points, _ = _coloured_cells(mesh)
    regions, borders = _groups(mesh, 0, PALE), _groups(mesh, 1, STRONG)
    borders = [(label, colour, mesh.cells[1].data[own]) for label, colour, own in borders]
    aspect = layout.aspect_of(points)
    if geometry.DIMENSIONS[kind] == 3:
        figure, axes = layout.panels(3, aspect, size=2.8, right=0.1)
        _draw_solid(axes, mesh, borders)
    else:
        figure, axes = layout.panels(1, aspect, size=4.5, right=0.15)
        _draw_flat(axes[0], mesh, borders)
        layout.set_title(axes[0], f"{len(cells):,} {mesh.cells[0].type} cells")

    handles: list[Any] = [Patch(color=colour, label=label) for label, colour, _ in regions]
    handles += [Line2D([], [], color=colour, lw=2.5, label=label) for label, colour, _ in borders]
    if len(handles) > LEGEND_ROWS:
        handles[LEGEND_ROWS:] = [Patch(color="none", label=f"{len(handles) - LEGEND_ROWS} more")]
    if handles:
        layout.add_legend(figure, handles)
    return figure


def shape_figure(name: str, shape: Any) -> Figure:
    """Both meshes to one scale. Of a solid, only the facets that move are shown."""
    views = {"before": shape.origin, "after": (shape.moved_mesh(), shape.facets)}
    solid, (first, outline) = shape.mesh.tdim == 3, shape.origin
    shown = np.vstack(
        [x.points[np.unique(x.facet_vertices(own)) if solid else ...] for x, own in views.values()]
    )
    shown = np.pad(shown, [(0, 0), (0, shown.shape[1] == 1)])
    figure, axes = layout.panels(2, layout.aspect_of(shown), size=3.4, right=0.15)
    for ax, (when, (mesh, moving)) in zip(axes, views.items(), strict=True):
        facets = mesh.facet_vertices(moving)
        if solid:
            corners = mesh.points[facets[:, [0, 1, 3, 2]] if facets.shape[1] == 4 else facets]
            normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
            light = 0.6 + 0.4 * np.abs(normals @ _LAMP) / np.linalg.norm(normals, axis=1)
            _add_faces(ax, corners, np.outer(light, to_rgb(PALE[0])))
        else:
            _draw_flat(ax, mesh.to_meshio(), [("", STRONG[0], facets)])
        if mesh.tdim == 2 and when == "after":
            lines = first.points[first.facet_vertices(outline)]
            ax.add_collection(LineCollection(lines, colors=STRONG[1], lw=1, zorder=3))
        layout.frame(ax, shown)
        if mesh.tdim == 1:
            ax.set_yticks([])
        quality = (first if when == "before" else shape.mesh).quality(mesh.points).min()
        layout.set_title(ax, f"{name} {when} (quality {quality:.2f})")
    return figure


def _coloured_cells(mesh: meshio.Mesh) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """The `main_cells`, in a plane at least, and the colour of each one's region."""
    kind, cells, points = geometry.main_cells(mesh)
    colours = np.tile(to_rgb(UNTAGGED), (len(cells), 1))
    for _, colour, members in _largest_first(_groups(mesh, 0, PALE)):
        colours[members] = to_rgb(colour)
    return kind, cells, np.pad(points, [(0, 0), (0, points.shape[1] == 1)]), colours


def _groups(mesh: meshio.Mesh, block: int, palette: list[str]) -> list[Group]:
    if block >= len(mesh.cells):
        return []
    sets = {name: own[block] for name, own in mesh.cell_sets.items() if np.size(own[block])}
    return [(name, colour, sets[name]) for name, colour in zip(sets, cycle(palette))]


def _largest_first(groups: list[Group]) -> list[Group]:
    """Where groups overlap, the smaller one is drawn on top."""
    return sorted(groups, key=lambda group: -len(group[2]))


def _draw_flat(ax: Axes, mesh: meshio.Mesh, borders: list[Group]) -> None:
    kind, cells, points, colours = _coloured_cells(mesh)
    screen = geometry.on_screen(points)
    if kind == "line":
        ax.add_collection(LineCollection(list(screen[cells[:, :2]]), colors=0.9 * colours, lw=6))
        ax.plot(*screen[np.unique(cells[:, :2])].T, "|", color=layout.INK, mew=0.5)
    else:
        rings = cells[:, RINGS.get(cells.shape[1], slice(None))]
        _add_faces(ax, points[rings], colours)
    for _, colour, facets in _largest_first(borders):
        if kind == "line":
            ax.plot(*screen[facets[:, 0]].T, "o", color=colour, clip_on=False)
        else:
            paths = list(screen[facets[:, [0, -1, 1]]])
            lines = LineCollection(paths, colors=colour, lw=2.2, capstyle="round", clip_on=False)
            ax.add_collection(lines)
    layout.frame(ax, points)
    if not points[:, 1:].any():
        ax.set_yticks([])


def _draw_solid(axes: list[Axes], mesh: meshio.Mesh, borders: list[Group]) -> None:
    kind, cells, points, colours = _coloured_cells(mesh)
    centres = points[cells].mean(axis=1)
    offsets = centres - (points.min(axis=0) + points.max(axis=0)) / 2
    behind = (offsets * geometry.VIEW[2] <= 0)[:, :2].any(axis=1)
    views = [
        ("Near sides", slice(None), 1),
        ("Far sides", slice(None), -1),
        ("Cut open", behind if behind.any() else slice(None), 1),
    ]
    for ax, (title, kept, side) in zip(axes, views, strict=True):
        faces, owners = geometry.boundary(kind, cells[kept], points)
        paint = colours[kept][owners]
        for _, colour, facets in _largest_first(borders):
            paint[np.isin(_keys(faces), _keys(facets[:, : faces.shape[1]]))] = to_rgb(colour)
        normals = geometry.outward_normals(points[faces], centres[kept][owners])
        light = 0.75 + 0.25 * np.abs(normals @ _LAMP)
        front = side * normals @ geometry.VIEW[2] > 0
        _add_faces(ax, points[faces[front]], (paint * light[:, None])[front])
        layout.frame(ax, points)
        layout.set_title(ax, title)


def _keys(facets: np.ndarray) -> np.ndarray:
    """One comparable item for each facet, whatever the order of its vertices."""
    rows = np.ascontiguousarray(np.sort(facets, axis=1), dtype=np.int64)
    return rows.view(f"V{rows[0].nbytes}").ravel()


def _add_faces(ax: Axes, corners: np.ndarray, colours: np.ndarray) -> None:
    if corners.shape[2] == 3:
        order = np.argsort(corners.mean(axis=1) @ geometry.VIEW[2])
        corners, colours = corners[order], colours[order]
    width = min(0.4, 15 / np.sqrt(len(corners)))  # or the edges of a fine mesh would hide it
    polygons: Any = geometry.on_screen(corners)
    faces = PolyCollection(polygons, facecolors=colours, edgecolors=0.45 * colours, lw=width)
    ax.add_collection(faces, autolim=False)
