"""What all figures share: panels in the shape of the domain, colours and labels. No pyplot.

Panels are placed by arithmetic: matplotlib's layout engines draw everything twice.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation
from PIL import Image

from nncontrol._core.errors import InputError
from nncontrol._io.files import replacing
from nncontrol.report._geometry import VIEW, on_screen

INK, GREY, BLUE, RED = "#303030", "#b0b0b0", "#2166ac", "#b2182b"
COLOURS = (BLUE, RED, "#1b7837", "#e08214", "#762a83", "#35978f", "#8c510a", "#c51b7d")
FONT_SIZE = 8.5
DPI = 150
# A domain more slender than this is stretched, or nothing in it could be seen.
SLENDEREST = 25


def aspect_of(points: np.ndarray) -> float:
    """Height over width of the picture of (n, dim) points."""
    if points.shape[1] == 1:
        return 0.7
    width, height = np.ptp(on_screen(points), axis=0)
    return float(np.clip(height / (width or height), 1 / SLENDEREST, SLENDEREST))


def panels(
    count: int = 1,
    aspect: float = 0.62,
    *,
    size: float = 3.4,
    right: float = 0.25,
    left: float = 0.6,
) -> tuple[Figure, list[Axes]]:
    """Axes side by side, or stacked if they are long, with so many inches free beside each."""
    if aspect < 0.45:
        columns, width = 1, min(7.0, 2.6 * size)
        height = max(width * aspect, 0.7)
    else:
        columns = 2 if count == 4 and aspect < 1.5 else min(count, 3 if aspect < 1.5 else 5)
        height = min(size * math.sqrt(aspect), 1.8 * size)
        width = max(height / aspect, 0.8)
    bottom, top = 0.45, 0.35
    rows, step_x, step_y = math.ceil(count / columns), left + width + right, bottom + height + top
    total = np.array([columns * step_x, rows * step_y])
    figure = Figure(figsize=tuple(total), dpi=DPI)
    FigureCanvasAgg(figure)
    axes = []
    for k in range(count):
        corner = (k % columns * step_x + left, (rows - 1 - k // columns) * step_y + bottom)
        ax = figure.add_axes(tuple(np.array([*corner, width, height]) / np.tile(total, 2)))
        # Or each drawing would measure all tick labels, to place even an empty axis label.
        ax.xaxis.set_label_coords(0.5, -0.24 / height)
        ax.yaxis.set_label_coords(-0.42 / width, 0.5)
        style(ax)
        axes.append(ax)
    return figure, axes


def set_title(ax: Axes, title: str) -> None:
    """With `y` given, matplotlib need not measure all tick labels to place the title."""
    ax.set_title(title, fontsize=FONT_SIZE + 2, color=INK, y=1.0, pad=7)


def as_text(figure: Figure) -> Figure:
    """Keeps matplotlib from taking users' names for formulas. For a figure not yet drawn."""
    for text in figure.findobj(Text):
        if "$" in text.get_text():
            text.set_parse_math(False)
    return figure


def pixels_of(figure: Figure) -> np.ndarray:
    if not isinstance(figure, Figure):
        raise InputError(f"`figures` must give matplotlib figures, not {type(figure).__name__}.")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def write_png(path: Path, pixels: np.ndarray) -> None:
    with replacing(path) as partial:
        Image.fromarray(pixels).save(partial, "PNG")


def style(ax: Axes) -> None:
    """Few, quiet ticks."""
    ax.tick_params(labelsize=FONT_SIZE, length=2.5, width=0.6, colors=INK)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(FONT_SIZE)
        axis.label.set(fontsize=FONT_SIZE, color=INK)
    for side, spine in ax.spines.items():
        spine.set(linewidth=0.6, edgecolor=INK, visible=side not in ("top", "right"))


def pen(colour: str) -> dict[str, Any]:
    return {"color": colour, "linewidth": 1.3, "markersize": 3}


def finish(ax: Axes, x_label: str, title: str, legend: bool = True) -> None:
    ax.set_xlabel(x_label)
    if ax.get_yscale() == "linear" and not any(ax.get_images() or ax.patches):
        ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    set_title(ax, title)
    if legend and ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=FONT_SIZE)


def value_range(values: np.ndarray, diverging: bool) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    size = max(-low, high)
    if diverging or not size:
        return -(size or 1.0), size or 1.0
    # A constant field should look constant, not show its rounding errors.
    return (low, high) if high - low > 1e-10 * size else (low - 0.1 * size, high + 0.1 * size)


def colour_bar(figure: Figure, ax: Axes, artist: Any) -> None:
    box, (width, height) = ax.get_position(), figure.get_size_inches()
    bar = figure.add_axes((box.x1 + 0.08 / width, box.y0, 0.11 / width, box.height))
    ticks = MaxNLocator(5 if box.height * height > 1.2 else 3, steps=[1, 2, 5, 10])
    figure.colorbar(artist, cax=bar, ticks=ticks)
    bar.ticklabel_format(axis="y", scilimits=(-3, 4))
    bar.yaxis.set_offset_position("left")
    bar.yaxis.set_label_coords(5, 0.5)
    bar.xaxis.set_visible(False)
    style(bar)


def add_legend(figure: Figure, handles: list) -> None:
    """Widen the figure for a legend at its right, keeping the panels' sizes."""
    width, height = figure.get_size_inches()
    wider = width + 0.7 + 0.075 * max(len(handle.get_label()) for handle in handles)
    taller = max(height, 0.3 + 0.19 * len(handles))
    for ax in figure.axes:
        x, y, w, h = ax.get_position(original=True).bounds * np.array([width, height] * 2)
        ax.set_position((x / wider, (y + (taller - height) / 2) / taller, w / wider, h / taller))
    figure.set_size_inches(wider, taller)
    legend = figure.legend(
        handles, [""] * len(handles), loc="center right", frameon=False, fontsize=FONT_SIZE
    )
    # Names come from files: a leading underscore or a dollar sign must not mean anything.
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)


def frame(ax: Axes, points: np.ndarray, tight: bool = False) -> None:
    """Fit the axes around (n, 2) or (n, 3) points, to scale. In 3D a triad stands in for ticks."""
    screen = on_screen(points)
    lower, upper = screen.min(axis=0), screen.max(axis=0)
    sides = np.where(upper > lower, upper - lower, (upper - lower).max() / SLENDEREST)
    to_scale = sides.max() <= SLENDEREST * sides.min()
    margin = 0 if tight else 0.01 * (sides.min() if to_scale else sides)
    margin += (sides - (upper - lower)) / 2
    lower, upper = lower - margin, upper + margin
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    ax.set_aspect("equal" if to_scale else "auto")
    if points.shape[1] == 3:
        ax.set_axis_off()
        _draw_triad(ax)
        return
    for axis, side in zip((ax.xaxis, ax.yaxis), sides, strict=True):
        bins = 5 if side > 0.3 * sides.max() else 2
        axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))
    for spine in ax.spines.values():
        spine.set_visible(False)


def _draw_triad(ax: Axes) -> None:
    to_pixels: Any = ax.transAxes
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(0, 0, to_pixels)
    origin = np.array([-0.3, -0.1])
    for name, direction in zip("xyz", VIEW[:2].T, strict=True):
        x, y = np.column_stack([origin, origin + 0.22 * direction])
        ax.add_artist(Line2D(x, y, color=INK, linewidth=0.7, transform=inches, clip_on=False))
        x, y = origin + direction * (0.22 + 0.08 / np.linalg.norm(direction))
        ax.text(x, y, name, transform=inches, ha="center", va="center", size=FONT_SIZE, color=INK)
