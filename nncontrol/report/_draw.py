"""Pictures of fields: on meshio meshes of first-order cells, or as the DoF values of a space."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import meshio
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from nncontrol._core.errors import InputError
from nncontrol._core.space import Nodes, Space, component_count, real_space
from nncontrol._problem.levels import time_labels
from nncontrol.controls import Support
from nncontrol.report import _geometry as geometry
from nncontrol.report import _layout as layout
from nncontrol.report._layout import BLUE, GREY, RED, value_range
from nncontrol.report._lines import table_figure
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
    shown = _shown(mesh, points)
    lower, upper = shown.min(axis=0), shown.max(axis=0)
    if gdim == 1:
        if shown is not points:
            ax.set_xlim(*lower, *upper)
        return _draw_curve(ax, _soup(kind, cells, points, values, on_cells), limits)

    if dim == 3:
        wanted = (lower + upper) / 2 if through is None else through
        at = np.clip(wanted, lower, np.nextafter(upper, lower))
        above = (points > at)[cells]
        cut = (above.any(axis=1) & ~above.all(axis=1)).any(axis=1)
        soup = _soup(kind, cells[cut], points, values[cut] if on_cells else values, on_cells)
        soup = np.concatenate([geometry.section(soup, axis, at[axis]) for axis in range(3)])
    else:
        soup = _soup(kind, cells, points, values, on_cells)
    soup = soup[np.isfinite(soup).all(axis=(1, 2))]
    corners, data = soup[:, :, :-1], soup[:, :, -1]
    if shown is not points and gdim == 3:  # The axes cannot cut off a solid.
        corners, points = corners.clip(lower, upper), shown
        kind, cells = "hexahedron", np.array([[0, 4, 6, 2, 1, 5, 7, 3]])
        sides = (f"{x} {a:.4g} to {b:.4g}" for x, a, b in zip("xyz", lower, upper, strict=True))
        style: Any = {"size": layout.FONT_SIZE - 1.5, "color": layout.INK}
        ax.annotate(", ".join(sides), (0.1, 0), (0, -18), ax.transAxes, "offset points", **style)
    screen = geometry.on_screen(corners)

    artist: Any
    if dim == 1:
        artist = LineCollection(list(screen), array=data.mean(axis=1), linewidths=2.5)
    else:
        artist = Triangles(screen, data, corners @ geometry.VIEW[2] if gdim == 3 else None)
    ax.add_collection(artist, autolim=False)
    limits = limits or value_range(values, diverging)
    artist.set(cmap="RdBu_r" if diverging else "viridis", clim=limits)
    if dim > 1:
        lines = geometry.on_screen(geometry.outline(kind, cells, points))
        path = np.pad(lines, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        ax.plot(*path.T, color=layout.INK, linewidth=0.5, alpha=0.55 if dim == 3 else 1.0)
    layout.frame(ax, shown, tight=shown is not points)
    return artist


def field_figure(fields: Mapping[str, tuple], *, shared: bool = False, **options: Any) -> Figure:
    """A panel for each field: a curve in 1D, colours in 2D, and three slices in 3D.

    Args:
        fields: {title: (V, values)} with (V.dim,) values, or {title: (meshio mesh, field name)}.
            A third entry holds that panel's own options. Vectors show their length, and complex
            values have a panel for each part.
        shared: give all panels the same range.
        options: `limits`, the range; `diverging`, for colours symmetric about zero; `displacement`,
            the name of a field that moves the points, `scale` times over; and `through`, the point
            that the slices share.
    """
    if not fields:
        raise InputError("A figure needs at least one field.")
    fields = {k: v for title, entry in fields.items() for k, v in _on_mesh(title, *entry).items()}
    if shared:
        values = np.concatenate([_scalars(*entry[:2]) for entry in fields.values()])
        options.setdefault("limits", value_range(values, options.get("diverging", False)))
    mesh, _, *own = next(iter(fields.values()))
    first = options | dict(*own)
    points = geometry.main_cells(mesh)[2]
    points = _displaced(mesh, points, first.get("displacement"), first.get("scale", 1.0))
    points = _shown(mesh, points)
    right = 0.8 if points.shape[1] > 1 else 0.25
    figure, axes = layout.panels(len(fields), layout.aspect_of(points), size=2.5, right=right)
    for ax, (title, (mesh, name, *own)) in zip(axes, fields.items(), strict=True):
        artist = draw_field(ax, mesh, name, **(options | dict(*own)))
        layout.set_title(ax, title)
        if hasattr(artist, "get_clim"):
            layout.colour_bar(figure, ax, artist)
    return figure


def _shown(mesh: meshio.Mesh, points: np.ndarray) -> np.ndarray:
    """The points that a panel must hold: the mesh's, or the corners of its `Window`."""
    if not isinstance(mesh.info, np.ndarray):
        return points
    return np.array(list(itertools.product(*mesh.info.T[: points.shape[1]])))


def _on_mesh(title: str, where: Any, field: Any, *own: Any) -> dict[str, tuple]:
    if isinstance(field, str):
        return {title: (where, field, *own)}
    if not hasattr(where, "dof_coordinates"):
        raise InputError(f"The values of {title!r} need their function space: give (V, values).")
    mesh = where.to_meshio({title: field})
    if not {title, f"{title}_real"} & {*(names := [*mesh.point_data, *mesh.cell_data])}:
        raise InputError(f"{title!r} is on a mixed space. Give one part, as (W.sub(0), values).")
    return {name: (mesh, name, *own) for name in names}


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
    owners = np.indices(simplices.shape)[0] if on_cells else simplices
    soup = np.concatenate([points[simplices], values[owners][..., None]], axis=-1)
    return soup.reshape(-1, *soup.shape[2:])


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


def figure_of(
    space: Space, name: str, value: Tensor, truth: Any = None, times: Any = None
) -> Figure:
    """A field; or if its truth is known, both on one scale and their difference."""
    if times is not None:
        return _in_time(space, np.asarray(times), with_truth(name, value, truth))
    panels = panels_of(space, name, value)
    if truth is not None and value.is_complex():
        true = panels_of(space, f"True {name}", truth)
        pairs = zip(true.values(), panels.values(), strict=True)
        ranges = [value_range(np.array([_scalars(*a), _scalars(*b)]), False) for a, b in pairs]
        each = zip((true | panels).items(), 2 * ranges, strict=True)
        return field_figure({title: (*panel, {"limits": x}) for (title, panel), x in each})
    if truth is None or name not in panels:  # A mixed space has only its parts.
        return field_figure(panels)
    value, truth, signed = value.cpu(), truth.cpu(), component_count(space) == 1
    mesh = space.to_meshio({"true": truth, "found": value, "error": value - truth})
    title = "Recovered − true" if signed else "|Recovered − true|"
    if geometry.main_cells(mesh)[2].shape[1] == 1:
        figure, (left, right) = layout.panels(2, 0.7, size=2.8)
        draw_field(left, mesh, "true").set(color=GREY, linewidth=3.5, label="True")
        draw_field(left, mesh, "found").set(label="Recovered")
        right.axhline(0, color=GREY, linewidth=0.6)
        draw_field(right, mesh, "error").set(color=RED)
        layout.finish(left, "x", f"True and recovered {name}")
        layout.set_title(right, title)
        return figure
    limits = value_range(np.array([_scalars(mesh, "true"), _scalars(mesh, "found")]), False)
    fields = {
        f"True {name}": (mesh, "true", {"limits": limits}),
        f"Recovered {name}": (mesh, "found", {"limits": limits}),
        title: (mesh, "error", {"diverging": signed}),
    }
    return field_figure(fields)


def panels_of(space: Space, name: str, value: Tensor) -> dict[str, tuple]:
    """Entries for `field_figure`. A mixed space has one for each of its parts."""
    mesh = space.to_meshio({name: value.cpu()})
    return {key: (mesh, key) for key in (*mesh.point_data, *mesh.cell_data) if key.startswith(name)}


def with_truth(name: str, value: Tensor, truth: Tensor | None) -> dict[str, Tensor]:
    return {name: value} if truth is None else {f"True {name}": truth, f"Recovered {name}": value}


def view_of(support: Support) -> tuple[Space, Callable[[Any], Any]]:
    """What to draw a control on: a line if it is a scalar on a side parallel to an axis."""
    extent = np.ptp(support.points, axis=0)
    along = extent > 1e-10 * extent.max()
    if support.where is None or along.sum() != 1 or support.components.any():
        return support.space, lambda field: field
    line = Nodes(support.points[:, along])
    return line, lambda field: None if field is None else support.restrict(field)


def is_on_a_line(space: Space) -> bool:
    scalar = component_count(real_space(space)) == 1
    return space.dof_coordinates.shape[1] == 1 and scalar and Support(space).nodal


def _in_time(space: Space, times: np.ndarray, fields: Mapping[str, Tensor]) -> Figure:
    """Fields on one scale: over x and t on a line, or else at a few times.

    Each has a row for each of the `times`, or for each step between them.
    """
    first = next(iter(fields.values())).cpu()
    if is_on_a_line(space):
        order = np.argsort(space.dof_coordinates[:, 0], kind="stable")
        if (box := getattr(space, "box", None)) is not None:
            order = order[slice(*np.searchsorted(space.dof_coordinates[order, 0], box[:, 0]))]
        tables = {title: field.cpu().numpy()[:, order].T for title, field in fields.items()}
        x = _edges(space.dof_coordinates[order, 0], space.to_meshio({"": first[0]}).points[:, 0])
        t = times if len(times) > len(first) else _edges(times, times)
        return table_figure(tables, ("t", "position"), t, x)
    # From within the interval, since its ends often say little.
    count = 6 // len(fields)
    wanted = times[0] + (np.arange(count) + 0.5) / count * (times[-1] - times[0])
    panels, labels = dict[str, tuple](), time_labels(times, 4)
    for title, field in fields.items():
        for n in np.abs(times[: len(field)] - wanted[:, None]).argmin(axis=1):
            parts = panels_of(space, title, field[n])
            panels |= {f"{key}, t = {labels[n]}": panel for key, panel in parts.items()}
    return field_figure(panels, shared=len(parts) == 1)


def _edges(centres: np.ndarray, domain: np.ndarray) -> np.ndarray:
    return np.concatenate([[domain.min()], (centres[1:] + centres[:-1]) / 2, [domain.max()]])
