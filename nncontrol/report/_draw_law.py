"""The picture of a law: a curve for one operand, a map for two, and a panel for each of more."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nncontrol.report import _layout as layout
from nncontrol.report._laws import LearnedLaw
from nncontrol.report._layout import BLUE, COLOURS, GREY, RED, finish, pen, value_range

_MOST_PANELS = 9


def law_figure(name: str, law: LearnedLaw) -> Figure:
    return {1: _curves, 2: _maps}.get(len(law.varying), _clouds)(name, law)


def _curves(name: str, law: LearnedLaw) -> Figure:
    """The law, its error if that is known, and how much of the state lies where."""
    (i,), known = law.varying, law.truth is not None
    figure, (ax, *others, last) = layout.panels(2 + known, 0.75, size=2.8)
    x, y = law.operands[:, i].numpy(), _columns(law.values)
    for j, colour in zip(range(y.shape[1]), cycle(COLOURS)):
        ax.plot(x, y[:, j], **pen(colour), label=f"learned [{j}]" if y.shape[1] > 1 else "learned")
        for rest in others:
            rest.plot(x, y[:, j] - _columns(law.truth)[:, j], **pen(colour))
    if known:
        ax.plot(x, _columns(law.truth), color=GREY, linewidth=3.5, zorder=1)[0].set_label("true")
        others[0].axhline(0, color=GREY, linewidth=0.6)
        finish(others[0], law.names[i], "learned − true")
    if law.samples is not None and law.samples[0].shape[1] == 1:
        dots = ax.plot(law.samples[0].numpy(), _columns(law.samples[1]), "o", **pen(RED))
        dots[0].set_label("samples")
    if law.deviation is not None:
        ax.set_ylim(ax.get_ylim())  # A law that the data leave loose runs off the panel.
        bands = zip(y.T, 2 * _columns(law.deviation).T, cycle(COLOURS))
        for j, (middle, half, colour) in enumerate(bands):
            label = None if j else "± 2σ"
            ax.fill_between(x, middle - half, middle + half, fc=colour, alpha=0.2, label=label)
    finish(ax, law.names[i], name)
    counts, edges = np.histogram(law.seen[:, i].numpy(), 30, (x[0], x[-1] + 1e-9 * abs(x[-1])))
    last.stairs(100 * counts / counts.sum(), edges, fill=True, color=GREY)
    finish(last, law.names[i], "share of the points, %")
    return figure


def _maps(name: str, law: LearnedLaw) -> Figure:
    """A dot at each pair of operands that occurs, so that what is not covered stays white."""
    name, values = _scalar(name, law.values)
    panels = {f"Learned {name}": values}
    if law.truth is not None:
        panels = {f"True {name}": _scalar("", law.truth)[1], **panels}
    ranges = [value_range(np.array([*panels.values()]), False)] * len(panels)
    if law.truth is not None:
        title, error = _scalar("Learned − true", law.values - law.truth)
        panels[title], ranges = error, [*ranges, value_range(error, True)]
    figure, axes = layout.panels(len(panels), 0.85, size=2.7, right=0.8)
    x, y = law.operands[:, law.varying].numpy().T
    for number, (ax, title) in enumerate(zip(axes, panels, strict=True)):
        cmap = "coolwarm" if number == 2 else "viridis"
        dots = ax.scatter(x, y, 7, panels[title], cmap=cmap, clim=ranges[number], linewidths=0)
        ax.set_ylabel(law.names[law.varying[1]])
        finish(ax, law.names[law.varying[0]], title)
        layout.colour_bar(figure, ax, dots)
    return figure


def _clouds(name: str, law: LearnedLaw) -> Figure:
    """The values at all points against each operand in turn, and against the true values."""
    (name, values), shown = _scalar(name, law.values), law.varying[:_MOST_PANELS]
    figure, axes = layout.panels(len(shown) + (law.truth is not None), 0.75, size=2.5)
    for ax, i in zip(axes, shown, strict=False):
        ax.plot(law.operands[:, i].numpy(), values, ".", color=BLUE, markersize=2)
        finish(ax, law.names[i], name)
    if law.truth is not None:
        truth = _columns(law.truth).ravel()
        axes[-1].axline((truth.mean(),) * 2, slope=1, color=GREY, linewidth=1)
        axes[-1].plot(truth, _columns(law.values).ravel(), ".", color=BLUE, markersize=2)
        finish(axes[-1], "true", "learned against true")
    return figure


def _columns(values: Any) -> np.ndarray:
    return values.reshape(len(values), -1).numpy()


def _scalar(name: str, values: Any) -> tuple[str, np.ndarray]:
    return (name, values.numpy()) if values.ndim == 1 else (f"|{name}|", values.norm(dim=1).numpy())
