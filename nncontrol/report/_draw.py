"""Pictures of fields on meshio meshes of first-order cells."""

from collections.abc import Mapping, Sequence
from typing import Any

import meshio
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from nncontrol._core.errors import InputError
from nncontrol.report import _geometry as geometry
from nncontrol.report import _layout as layout
from nncontrol.report._layout import BLUE, GREY, RED, value_range
from nncontrol.report._raster import Triangles


def draw_field(
    ax: Axes,
    mesh: meshio.Mesh,
    name: str,
    *,
    limits: tuple[float, float] | None = None,
    diverging: bool = False,
    displacement: str | None = None,
    scale: float = 1.0,
    through: Sequence[float] | None = None,
) -> Any:
    """Draws a field with the options of `field_figure`, and returns the artist."""
    kind, cells, points = geometry.main_cells(mesh)
    points = _displaced(mesh, points, displacement, scale)
    values, on_cells = _scalars(mesh, name), name not in mesh.point_data
    dim, gdim = geometry.DIMENSIONS[kind], points.shape[1]
    if gdim == 1:
        return _draw_curve(ax, _soup(kind, cells, points, values, on_cells), limits)

    if dim == 3:
        soup = _slices(kind, cells, points, values, on_cells, through)
    else:
        soup = _soup(kind, cells, points, values, on_cells)
    soup = soup[np.isfinite(soup).all(axis=(1, 2))]
    corners, data = soup[:, :, :-1], soup[:, :, -1]
    screen = geometry.on_screen(corners)

    artist: Any
    if dim == 1:
        artist = LineCollection(list(screen), array=data.mean(axis=1), linewidths=2.5)
    else:
        artist = Triangles(screen, data, corners @ geometry.VIEW[2] if gdim == 3 else None)
    ax.add_collection(artist, autolim=False)
    artist.set(
        cmap="RdBu_r" if diverging else "viridis", clim=limits or value_range(values, diverging)
    )
    if dim > 1:
        lines = geometry.on_screen(geometry.outline(kind, cells, points))
        path = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        ax.plot(*path.T, color=layout.INK, linewidth=0.5, alpha=0.55 if dim == 3 else 1.0)
    layout.frame(ax, points)
    return artist


def field_figure(fields: Mapping[str, tuple], *, shared: bool = False, **options: Any) -> Figure:
    """A panel for each field: a curve in 1D, colours in 2D, and three slices in 3D.

    Args:
        fields: {title: (V, values)} with (V.dim,) values, or {title: (meshio mesh, field name)}.
            A third entry holds that panel's own options. Vectors show their length.
        shared: give all panels the same range.
        options: `limits`, the range; `diverging`, for colours symmetric about zero; `displacement`,
            the name of a field that moves the points, `scale` times over; and `through`, the point
            that the slices share.
    """
    if not fields:
        raise InputError("A figure needs at least one field.")
    fields = {title: _on_mesh(title, *entry) for title, entry in fields.items()}
    if shared:
        values = np.concatenate([_scalars(*entry[:2]) for entry in fields.values()])
        options.setdefault("limits", value_range(values, options.get("diverging", False)))
    mesh, _, *own = next(iter(fields.values()))
    first = options | dict(*own)
    points = geometry.main_cells(mesh)[2]
    points = _displaced(mesh, points, first.get("displacement"), first.get("scale", 1.0))
    right = 0.8 if points.shape[1] > 1 else 0.25
    figure, axes = layout.panels(len(fields), layout.aspect_of(points), size=2.5, right=right)
    for ax, (title, (mesh, name, *own)) in zip(axes, fields.items(), strict=True):
        artist = draw_field(ax, mesh, name, **(options | dict(*own)))
        layout.set_title(ax, title)
        if hasattr(artist, "get_clim"):
            layout.colour_bar(figure, ax, artist)
    return figure


def _on_mesh(title: str, where: Any, field: Any, *own: Any) -> tuple:
    if isinstance(field, str):
        return where, field, *own
    if not hasattr(where, "dof_coordinates"):
        raise InputError(f"The values of {title!r} need their function space: give (V, values).")
    mesh = where.to_meshio({title: field})
    if title not in mesh.point_data and title not in mesh.cell_data:
        raise InputError(f"{title!r} is on a mixed space. Give one part, as (W.sub(0), values).")
    return mesh, title, *own


def comparison_figure(mesh: meshio.Mesh, true: str, recovered: str) -> Figure:
    """Two fields on one scale, and their difference."""
    exact, found = _data(mesh, true), _data(mesh, recovered)
    both = meshio.Mesh(mesh.points, mesh.cells, dict(mesh.point_data), dict(mesh.cell_data))
    error, signed = f"{recovered} - {true}", exact.size == len(exact)
    if true in mesh.point_data:
        both.point_data[error] = found - exact
    else:
        both.cell_data[error] = [found - exact]
    title = "Recovered − true" if signed else "|Recovered − true|"

    if geometry.main_cells(mesh)[2].shape[1] == 1:
        figure, (left, right) = layout.panels(2, 0.7, size=2.8)
        draw_field(left, both, true).set(color=GREY, linewidth=3.5, label="True")
        draw_field(left, both, recovered).set(label="Recovered")
        right.axhline(0, color=GREY, linewidth=0.6)
        draw_field(right, both, error).set(color=RED)
        layout.finish(left, "x", f"True and recovered {recovered}")
        layout.set_title(right, title)
        return figure
    limits = value_range(np.array([_scalars(mesh, true), _scalars(mesh, recovered)]), False)
    fields = {
        f"True {recovered}": (both, true, {"limits": limits}),
        f"Recovered {recovered}": (both, recovered, {"limits": limits}),
        title: (both, error, {"diverging": signed}),
    }
    return field_figure(fields)


def _data(mesh: meshio.Mesh, name: str) -> np.ndarray:
    if name in mesh.point_data:
        return np.asarray(mesh.point_data[name], dtype=float)
    if name in mesh.cell_data:
        return np.asarray(mesh.cell_data[name][0], dtype=float)
    known = ", ".join(map(repr, [*mesh.point_data, *mesh.cell_data])) or "none"
    raise InputError(f"The mesh has no field {name!r}. Its fields are: {known}.")


def _scalars(mesh: meshio.Mesh, name: str) -> np.ndarray:
    """One number for each point or cell; NaN for what is not finite."""
    data = _data(mesh, name)
    data = np.where(np.isfinite(data), data, np.nan).reshape(len(data), -1)
    return data[:, 0] if data.shape[1] == 1 else np.linalg.norm(data, axis=1)


def _displaced(mesh: meshio.Mesh, points: np.ndarray, name: str | None, scale: float) -> Any:
    if name is None:
        return points
    shift = _data(mesh, name)
    if name not in mesh.point_data or shift.ndim != 2 or shift.shape[1] < points.shape[1]:
        raise InputError(f"The displacement {name!r} must be a vector at each of the points.")
    return points + scale * shift[:, : points.shape[1]]


def _soup(
    kind: str, cells: np.ndarray, points: np.ndarray, values: np.ndarray, on_cells: bool
) -> np.ndarray:
    """(simplices, corners, dim + 1): the position and the value at each corner."""
    simplices = cells[:, geometry.SIMPLICES[kind]]
    data = (
        np.broadcast_to(values[:, None, None], simplices.shape) if on_cells else values[simplices]
    )
    soup = np.concatenate([points[simplices], data[..., None]], axis=-1)
    return soup.reshape(-1, *soup.shape[2:])


def _slices(
    kind: str,
    cells: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    on_cells: bool,
    through: Any,
) -> np.ndarray:
    lower, upper = points.min(axis=0), points.max(axis=0)
    through = (lower + upper) / 2 if through is None else np.asarray(through, dtype=float)
    through = np.clip(through, lower, np.nextafter(upper, lower))
    above = (points > through)[cells]
    cut = (above.any(axis=1) & ~above.all(axis=1)).any(axis=1)
    soup = _soup(kind, cells[cut], points, values[cut] if on_cells else values, on_cells)
    return np.concatenate([geometry.section(soup, axis, through[axis]) for axis in range(3)])


def _draw_curve(ax: Axes, soup: np.ndarray, limits: tuple[float, float] | None) -> Any:
    # Cell by cell from left to right, so that jumps are drawn as jumps.
    soup = np.take_along_axis(soup, np.argsort(soup[:, :, :1], axis=1), axis=1)
    soup = soup[np.argsort(soup[:, 0, 0])]
    gaps = np.flatnonzero(soup[1:, 0, 0] - soup[:-1, 1, 0] > 1e-9 * np.ptp(soup[:, :, 0])) + 1
    x, y = np.insert(soup, gaps, np.nan, axis=0).reshape(-1, 2).T
    (line,) = ax.plot(x, y, color=BLUE, linewidth=1.4)
    if limits is not None:
        margin = 0.05 * (limits[1] - limits[0])
        ax.set_ylim(limits[0] - margin, limits[1] + margin)
    ax.set_xlabel("x")
    ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    ax.locator_params(nbins=5)
    return line
