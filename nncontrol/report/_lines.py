"""Figures of curves: histories, trajectories and readings."""

import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullLocator, StrMethodFormatter

from nncontrol._core.parts import named_parts, to_parts
from nncontrol._core.space import as_tensor
from nncontrol.report import _layout as layout
from nncontrol.report._layout import BLUE, COLOURS, GREY, RED, finish, pen
from nncontrol.report._readings import FittedReadings


def line_figure(curves: Mapping[str, tuple[Any, Any]], x_label: str, y_label: str) -> Figure:
    """Draws {label: (x, y)}. A curve labelled "true" goes in grey, behind the others."""
    figure, (ax,) = layout.panels()
    colours = cycle(COLOURS)
    for label, x, y in (
        (label, as_tensor(x).cpu().numpy(), y)
        for name, (x, values) in curves.items()
        for label, y in named_parts({name: as_tensor(values, None).cpu().numpy()}).items()
    ):
        if label in ("true", "true_real", "true_imag"):
            ax.plot(x, y, color=GREY, linewidth=3.5, label=label, zorder=1)
        else:
            # Dashes let a curve show through one that lies on it.
            colour = next(colours)
            style = ("o" if len(x) < 30 else "") + ("-" if colour == BLUE else "--")
            ax.plot(x, y, style, **pen(colour), label=label)
    finish(ax, x_label, y_label)
    return figure


def table_figure(tables: Mapping[str, Any], labels: tuple[str, str], *edges: Any) -> Figure:
    """Arrays of one shape as colours on one scale, between these `edges` or else by index."""
    tables = named_parts(tables)
    limits = layout.value_range(np.array([*tables.values()]), diverging=False)
    figure, axes = layout.panels(len(tables), 0.62 if edges else 0.75, size=3.0, right=0.8)
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        if edges:
            image: Any = ax.pcolormesh(*edges, table, clim=limits)
        else:
            image = ax.imshow(table, aspect="auto", interpolation="nearest", clim=limits)
            ax.locator_params(integer=True, nbins=5)
        ax.set_ylabel(labels[1])
        finish(ax, labels[0], title)
        layout.colour_bar(figure, ax, image)
    return figure


def action_figure(name: str, title: str, times: Any, values: Any) -> Figure:
    """Each number of (members, steps, ...) as it is held from step to step."""
    figure, (ax,) = layout.panels()
    table = values.reshape(*values.shape[:2], -1).numpy()
    for member, rows in enumerate(table[:20]):
        for (i, column), colour in zip(enumerate(rows.T), cycle(COLOURS)):
            line = {"lw": 0.6, "alpha": 0.3} if member else {"lw": 1.3, "label": f"{name}[{i}]"}
            ax.stairs(column, times, baseline=None, color=colour, **line)
    title += " (faint: others)" * (len(table) > 1)
    finish(ax, "t", title, legend=1 < table.shape[2] <= len(COLOURS))
    return figure


def amplitude_figure(name: str, part: Any) -> Figure:
    """A curve for each amplitude, before its truth in grey and its bounds, dotted."""
    figure, (ax,) = layout.panels()
    times = part.times
    lower, upper = (getattr(part, side, None) for side in ("lower", "upper"))
    for known, style, width in [(part.truth, "-", 3.5), (lower, ":", 1.5), (upper, ":", 1.5)]:
        if known is not None:
            ax.plot(times, known.cpu().reshape(len(times), -1), style, color=GREY, linewidth=width)
    table = part.value().detach().cpu().reshape(len(times), -1)
    labels = part.names or [f"{name}[{i}]" for i in range(table.shape[1])]
    for label, colour, values in zip(labels, cycle(COLOURS), table.T):
        ax.plot(times, values, **pen(colour), label=label)
    title = name + " (grey: true)" * (part.truth is not None)
    finish(ax, "t", title, legend=1 < len(labels) <= len(COLOURS))
    return figure


def history_figure(
    history: Mapping[str, Any], phases: Sequence[str], moves: Sequence[Mapping] = ()
) -> Figure:
    """The loss and its parts in each phase, any violations, and the control's error if known."""
    known = "control_mse" in history
    violations = [name for name in history if name.startswith("violation/")]
    figure, axes = layout.panels(len(phases) + bool(violations) + known, 0.75, size=2.9)
    steps, names = history["step"], ["loss"]
    if np.any(history["regularization"]):
        names = ["loss", "misfit", "regularization"]
    differs = "val_loss" in history and np.nansum(abs(history["val_loss"] - history["val_misfit"]))
    names.append("val_loss" if differs else "val_misfit")
    for number, (ax, phase) in enumerate(zip(axes, phases, strict=False)):
        for name, colour in zip(names, COLOURS, strict=False):
            if name in history:
                _plot_known(ax, steps, history[name], history["phase"] == number, colour, name)
        for k, step in enumerate(move["step"] for move in moves if move["phase"] == phase):
            ax.axvline(step, color="0.6", linestyle=":", label=None if k else "new mesh")
        _logarithmic(ax)
        finish(ax, "step", phase)
        ax.locator_params("x", integer=True, nbins=5)
    if violations:
        ax = axes[len(phases)]
        for name, colour in zip(violations, cycle(COLOURS)):
            _plot_known(ax, steps, history[name], True, colour, name.removeprefix("violation/"))
        ax.set_yscale("symlog", linthresh=1e-6)  # A constraint that is met is often exactly 0.
        ax.set_ylim(-3e-7, 3 * max(ax.dataLim.ymax, 1e-6))
        ax.yaxis.set_major_formatter("{x:g}")
        finish(ax, "step", "constraints' relative violations", len(violations) <= len(COLOURS))
        ax.locator_params("x", integer=True, nbins=5)
    if known:
        _plot_known(axes[-1], steps, history["control_mse"], True, BLUE, "control_mse")
        _logarithmic(axes[-1])
        finish(axes[-1], "step", "control's mean squared error", legend=False)
    return figure


def parameter_figure(history: Mapping[str, Any], truths: Mapping[str, float]) -> Figure:
    """Each listed entry of the control, step by step, with a dashed line at its true value.

    The entries of an unnamed vector share a panel, and anything else has its own.
    """
    groups: dict[str, list[str]] = {}
    for name in history:
        if (label := name.removeprefix("control/")) != name:
            groups.setdefault(re.sub(r"\[\d+\]$", "", label), []).append(label)
    figure, axes = layout.panels(len(groups), size=3.4 if len(groups) == 1 else 2.4)
    for ax, (title, labels) in zip(axes, groups.items(), strict=True):
        for label, colour in zip(labels, cycle(COLOURS)):
            ax.plot(history["step"], history[f"control/{label}"], **pen(colour), label=label)
            if label in truths:
                ax.axhline(truths[label], color=colour, linewidth=0.7, linestyle="--")
        title += " (dashed: true)" * (labels[0] in truths)
        finish(ax, "step", title, 1 < len(labels) <= len(COLOURS))
    return figure


def estimate_figure(summary: Mapping[str, Any]) -> Figure:
    """Each entry's standard error beside its value, and their correlations."""
    values = dict(zip(summary["control_names"], summary["control"], strict=True))
    errors = summary["error_bars"]["standard_errors"]
    size, left = max(2.6, 0.35 * len(errors)), 0.3 + 0.075 * max([4, *map(len, errors)])
    figure, (bars, matrix) = layout.panels(2, 1.0, size=size, left=left)
    names, rows = list(errors), np.arange(len(errors))
    for row, (name, error) in enumerate(errors.items()):
        share = 100 * error / abs(values[name]) if error is not None and values[name] else 0
        bars.barh(row, share, height=0.25, color=BLUE)
        text = f"{values[name]:.5g} ± {error:.2g}" if error is not None else "not determined"
        bars.text(0, row - 0.2, f" {text}", fontsize=layout.FONT_SIZE, color=layout.INK)
    bars.set(yticks=rows, yticklabels=names, ylim=(len(names) - 0.5, -0.7), xlim=(0, None))
    finish(bars, "% of the value", "standard errors", legend=False)
    correlation = np.array(summary["error_bars"]["correlation"], dtype=float)
    matrix.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
    for (i, j), value in np.ndenumerate(correlation if len(names) <= 8 else np.empty((0, 0))):
        colour = "white" if abs(value) > 0.6 else layout.INK
        matrix.text(j, i, f"{value:.2f}", ha="center", va="center", size=7, color=colour)
    matrix.set(xticks=rows, yticks=rows, yticklabels=names)
    matrix.set_xticklabels(names, rotation=30 if len(names) > 3 else 0)
    finish(matrix, "", "correlation", legend=False)
    return figure


def readings_figure(readings: FittedReadings) -> Figure:
    """The model against the readings: over time for a few sensors, else one against the other."""
    data, predicted = readings.data, to_parts(readings.predicted)
    residual = to_parts(readings.residual)
    each = len(residual) // len(readings.residual)  # A complex reading is drawn as its two parts.
    places = {name: column.repeat(each) for name, column in data.places().items()}
    held_out, discounted = readings.held_out.repeat(each), readings.discounted.repeat(each)
    times, series = places.get("time", ()), _sensor_names(places)
    measured, far = _pulled_in(to_parts(data.values.numpy().ravel()), discounted, predicted)
    residual, large = _pulled_in(residual, discounted, [0])
    figure, (ax, rest) = layout.panels(2, 0.75, size=3.2)
    uses = [(~held_out & ~discounted, BLUE, "fitted"), (held_out, RED, "held out")]
    rest.axhline(0, color=GREY, linewidth=1)
    lines = places.get("line", np.arange(len(residual)) // each)
    for used, colour, _ in uses:
        rest.plot(lines[used], residual[used], "o", **pen(colour), alpha=0.7)
    _cross_out(rest, lines, residual, discounted, large)
    title = "model − reading" if data.sigma is None else "(model − reading) / σ"
    finish(rest, "line of the file" if "line" in places else "row", title, legend=False)
    if len(times) and len(names := dict.fromkeys(series)) <= len(COLOURS):
        for name, colour in zip(names, COLOURS, strict=False):
            rows = np.flatnonzero(series == name)
            rows = rows[np.argsort(times[rows])]
            channels = {*places["channel"][rows]} if "channel" in places else set()
            label = f"{name} ({channels.pop()})" if len(channels) == 1 else name
            ax.plot(times[rows], measured[rows], "o", **pen(colour), label=label)
            ax.plot(times[rows], predicted[rows], **pen(colour))
        _cross_out(ax, times, measured, discounted, far)
        if times.min() > 0 and times.max() > 300 * times.min():
            ax.set_xscale("log")
        finish(ax, "time", "readings (dots) and model (lines)", legend=False)
        return _with_legend(figure)
    ax.axline((measured.mean(),) * 2, slope=1, color=GREY, linewidth=1)
    ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    for used, colour, name in uses:
        if used.any():
            ax.plot(measured[used], predicted[used], "o", **pen(colour), alpha=0.7, label=name)
    _cross_out(ax, measured, predicted, discounted, far)
    finish(ax, "reading", "model against readings" + ", both parts" * (each - 1), legend=False)
    return _with_legend(figure)


def _sensor_names(places: Mapping[str, Any]) -> np.ndarray:
    forms = {"x": "at {:g}", "y": "{:g}", "z": "{:g}", "component": "component {}"}
    forms["experiment"] = "{}"
    parts = [map(form.format, places[key]) for key, form in forms.items() if key in places]
    return np.array([", ".join(words) for words in zip(*parts, strict=True)])


def _with_legend(figure: Figure) -> Figure:
    """One legend beside all panels, where its markers cannot pass for readings."""
    lines = {str(line.get_label()): line for ax in figure.axes for line in ax.lines}
    layout.add_legend(figure, [lines[label] for label in lines if not label.startswith("_")])
    return figure


def _pulled_in(values: np.ndarray, discounted: Any, beside: Any) -> tuple[np.ndarray, np.ndarray]:
    """The values with far outliers moved to the edge of the rest, and which ones those are."""
    rest = np.concatenate([values[~discounted], beside])
    # If most are discounted, the fit is bad, and the figure should show how bad.
    margin = 0.3 * np.ptp(rest) if discounted.mean() <= 0.5 else 0
    edge = np.clip(values, rest.min() - margin, rest.max() + margin) if margin > 0 else values
    return edge, discounted & (edge != values)


def _cross_out(ax: Axes, x: Any, y: Any, discounted: Any, moved: Any) -> None:
    style: dict[str, Any] = {"color": layout.INK, "mfc": "none", "ms": 5, "mew": 0.8, "zorder": 1.9}
    kinds = [(discounted & ~moved, "x", "discounted"), (moved, "D", "discounted, off the scale")]
    for rows, marker, label in kinds:
        if rows.any():
            ax.plot(x[rows], y[rows], marker, **style, label=label)


def _plot_known(ax: Axes, x: Any, y: Any, rows: Any, colour: str, label: str) -> None:
    if (rows := rows & np.isfinite(y)).any():
        ax.plot(x[rows], y[rows], **pen(colour), label=label)


def _logarithmic(ax: Axes) -> None:
    """A log scale with plain labels: matplotlib's own need its slow mathtext parser."""
    values = np.concatenate([[], *(line.get_ydata() for line in ax.lines)])
    if values.any() and values.min() >= 0 and values.max() > 30 * values[values > 0].min():
        ax.set_yscale("log", nonpositive="mask")
        ax.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=LogFormatter())
        ax.yaxis.set_minor_locator(NullLocator())
