"""A learned law and its picture, over the operands that the state covers and data can tell of."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from nncontrol._core.errors import InputError, SolveError
from nncontrol._core.trials import Trial, cold_start
from nncontrol._problem.problem import Problem
from nncontrol.controls import ModuleControl
from nncontrol.report import _layout as layout
from nncontrol.report._layout import BLUE, COLOURS, GREY, RED, finish, pen, value_range

_CURVE_POINTS, _MOST_PANELS = 201, 9


@dataclass
class LearnedLaw:
    """The law at (n, k) `operands`, whose columns have `names`. Values are (n,) or (n, m).

    Attributes:
        seen: The operands that the state has. Where only one varies, `operands` is an even
            grid over their range, and otherwise they are the same.
        deviation: The standard deviation of `values`, once that is known.
    """

    names: list[str]
    seen: Tensor
    operands: Tensor
    varying: list[int]
    values: Tensor
    truth: Tensor | None
    samples: tuple[Tensor, Tensor] | None
    deviation: Tensor | None = None

    def summary(self) -> dict[str, Any]:
        ranges = dict(zip(self.names, map(_range, self.seen.T), strict=True))
        summary: dict[str, Any] = {"operands": ranges, "values": _range(self.values)}
        if (truth := self.truth) is not None:
            error = (self.values - truth).abs()
            summary["max_error"] = error.max().item()
            summary["relative_error"] = (error.norm() / truth.norm()).item()
            if truth.min() * truth.max() > 0:  # A law has no relative error where it is zero.
                summary["max_relative_error"] = (error / truth.abs()).max().item()
        return summary


@torch.no_grad()
def learned_laws(problem: Problem, solve: bool, chunk: int | None = None) -> dict[str, LearnedLaw]:
    """Each `ModuleControl` that is a law. Without `solve`, over the operands of its samples."""
    laws = {}
    parts = {k: p for k, p in problem.control.unknowns().items() if isinstance(p, ModuleControl)}
    met = _operands(problem, parts, chunk) if parts and solve else {}
    for name, part in parts.items():
        if uses := met.get(name):
            seen = [torch.stack([*use.values()], 1) for use in uses if len(use) == len(uses[0])]
            laws[name] = _tabulate(part, list(uses[0]), torch.cat(seen))
        elif part.table is not None:
            names = [f"operand {i + 1}" for i in range(part.table[0].shape[1])]
            laws[name] = _tabulate(part, names, part.table[0])
    return laws


def _tabulate(part: ModuleControl, names: list[str], seen: Tensor) -> LearnedLaw:
    low, high = seen.aminmax(dim=0)
    varying = (high - low > 1e-10 * seen.abs().amax(0)).nonzero()[:, 0].tolist() or [0]
    x = seen
    if len(varying) == 1:
        x = torch.lerp(low, high, torch.linspace(0, 1, _CURVE_POINTS, dtype=seen.dtype)[:, None])
    names = part.operand_names(names)
    return LearnedLaw(names, seen, x, varying, part.at(x).cpu(), part.truth_at(x), part.table)


def _operands(
    problem: Problem, parts: dict[str, ModuleControl], size: int | None
) -> dict[str, list[dict]]:
    """Evaluates the objective, and asks each layer that takes part what it gives to the laws."""
    met: dict[str, list[dict]] = {}

    def ask(layer: Any, inputs: tuple, named: dict, output: Any) -> None:
        named = {key: value for key, value in named.items() if key != "also"}
        for name, part in parts.items() if hasattr(layer, "operands") else ():
            if any(law is part.law for law in getattr(layer, "laws", ())):
                with suppress(InputError):  # Its integral is over nothing, or drops out.
                    met[name] = [*met.get(name, []), layer.operands(part.law, *inputs, **named)]

    batches = [whole := problem.fitted_batch()]
    if size:
        rows = torch.arange(len(whole["experiments"][0]))
        batches = [problem.select_batch(whole, chunk) for chunk in rows.split(size)]
    for batch in batches:
        start = cold_start(problem.layer) if size else nullcontext()
        watching = nn.modules.module.register_module_forward_hook(ask, with_kwargs=True)
        with watching, suppress(SolveError), start, Trial() as trial:
            problem.objective_terms(batch).call_hooks()
        trial.reject()  # Or the steps of a run would depend on when its pictures were drawn.
        if not met:  # None of the modules is a law.
            break
    return met


def _range(values: Tensor) -> list[float]:
    return [values.min().item(), values.max().item()]


def law_figure(name: str, law: LearnedLaw) -> Figure:
    """A curve for one operand, a map for two, and a panel for each of more."""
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
