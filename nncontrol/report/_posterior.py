"""A posterior's draws as figures and ParaView files."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from nncontrol.controls import Support
from nncontrol.report import _layout as layout
from nncontrol.report._draw import figure_of, view_of
from nncontrol.report._files import Writers, file_names, series
from nncontrol.report._layout import BLUE, COLOURS, finish
from nncontrol.report._window import within


class Sampled(NamedTuple):
    """One control's draws, (chains, draws, ...), with their summary and what it takes to draw."""

    values: Tensor
    summary: dict[str, Tensor]
    labels: list[str]  # of its entries, if they are few
    support: Support | None
    times: Any
    truth: Tensor | None
    box: np.ndarray | None = None  # the part that the data see
    axis: str = "t"  # what its `times` are; for a law, they are an operand


def posterior_files(controls: dict[str, Sampled]) -> Writers:
    """Those in `figures/` and `paraview/`."""
    files, writers = file_names(controls, reserved=["chains"]), dict[str, Any]()
    figures = {"chains": _chains_figure(controls)}
    for name, (_, found, labels, support, times, _, box, _) in controls.items():
        if support is not None and support.has_cells():
            fields = {f"{name}_{key}": found[key] for key in ("mean", "std", "lower", "upper")}
            writers |= series(files[name], support.space, fields, times)
            space, pick = view_of(support)
            space = within(space, box)
            for key, title in (("mean", "mean"), ("std", "standard deviation")):
                figure = figure_of(space, f"{title} of {name}", pick(found[key]), times=times)
                figures[f"{files[name]}_{key}"] = figure
        elif not labels:
            figures[f"{files[name]}_mean"] = _band_figure(name, controls[name])
    for file, figure in figures.items():
        pixels = layout.pixels_of(layout.as_text(figure))
        writers[f"figures/{file}.png"] = partial(layout.write_png, pixels=pixels)
    return writers


def _chains_figure(controls: dict[str, Sampled]) -> Figure:
    """Traces and marginals: of each listed entry, and of any other control's slowest one."""
    rows = []
    for name, control in controls.items():
        slowest = int(control.summary["ess"].nan_to_num(np.inf).argmin())
        chosen = dict(enumerate(control.labels)) or {slowest: f"{name}[{slowest}], the slowest"}
        rows += [(control, entry, label) for entry, label in chosen.items()]
    figure = Figure(figsize=(8, 1.7 * len(rows) + 0.1), dpi=layout.DPI, layout="constrained")
    axes = figure.subplots(len(rows), 2, squeeze=False, width_ratios=[2, 1])
    for (trace, marginal), (control, entry, label) in zip(axes, rows, strict=True):
        values = control.values.reshape(*control.values.shape[:2], -1)[..., entry].numpy()
        found = {key: float(value.ravel()[entry]) for key, value in control.summary.items()}
        ends = np.quantile(values, [0.001, 0.999])
        trace.set_prop_cycle(color=COLOURS)
        trace.plot(values.T, linewidth=0.4, alpha=0.7)
        marginal.axvspan(found["lower"], found["upper"], color=BLUE, alpha=0.12, linewidth=0)
        marginal.hist(values.ravel(), 40, range=tuple(ends), color=BLUE, histtype="stepfilled")
        if control.truth is not None:
            marginal.axvline(float(control.truth.ravel()[entry]), color="black", label="true")
        marginal.set_yticks([])
        marginal.locator_params(axis="x", nbins=4)
        marginal.ticklabel_format(axis="x", scilimits=(-2, 4))
        layout.style(trace)
        layout.style(marginal)
        finish(trace, "draw", f"{label}: R-hat {found['rhat']:.3f}, ESS {found['ess']:.0f}")
        finish(marginal, "", "with its 90 % interval")
    return figure


def _band_figure(name: str, control: Sampled) -> Figure:
    """The mean and the interval of each amplitude over time, or else along the entries."""
    figure, (ax,) = layout.panels()
    x = np.arange(control.summary["mean"].numel()) if control.times is None else control.times
    curves = (control.summary[k].reshape(len(x), -1).T for k in ("mean", "lower", "upper"))
    for mean, lower, upper in zip(*curves, strict=True):
        (line,) = ax.plot(x, mean, linewidth=1.2)
        ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    if control.truth is not None:
        ax.plot(x, control.truth.cpu().reshape(len(x), -1), "k--", linewidth=1)[0].set_label("true")
    title = f"mean and 90 % interval of {name}"
    finish(ax, "entry" if control.times is None else control.axis, title)
    return figure
