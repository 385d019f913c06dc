"""What a run shows in the terminal: warnings, one progress bar, then a short summary."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning import LightningModule, Trainer, callbacks
from tqdm import tqdm

from nncontrol._core.lightning import EitherPackage
from nncontrol._core.names import claim
from nncontrol.report import as_html
from nncontrol.strategies import Strategy


def warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Prints each of Python's warnings once, in the command line's own way, and collects them."""
    said, usual = list[str](), warnings.showwarning

    def show(message: Any, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        if not issubclass(category, UserWarning | RuntimeWarning):  # It is about code, not results.
            return usual(message, category, file, line, *rest)
        # Those of NumPy, for one, mean little without their place.
        text = str(message) if category is UserWarning else f"{file}, line {line}: {message}"
        if text not in said:
            said.append(text)
            warn(text)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield said


class ProgressBar(EitherPackage, callbacks.ProgressBar):
    def __init__(self, strategy: Strategy) -> None:
        super().__init__()
        self._strategy, self._disabled = strategy, False
        self._bar: Any = None

    def disable(self) -> None:
        self._disabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc=self._strategy.phase.name,
            initial=self._strategy.steps,
            total=self._total(),
            unit="step",
            # A log file needs far fewer updates than a terminal.
            mininterval=0.1 if sys.stderr.isatty() else 30,
            miniters=1,
            dynamic_ncols=True,
            disable=self._disabled,
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any) -> None:
        bar = self._bar
        bar.desc, bar.total = self._strategy.phase.name, self._total()
        bar.postfix = f"loss {outputs['loss']:.3e}"
        bar.update(self._strategy.steps - bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if self._bar is not None:
            self._bar.close()

    def _total(self) -> int:
        return sum(
            phase.progress.steps if phase.progress.stop_reason else phase.most_steps
            for phase in self._strategy.phases
        )


def describe(summary: dict[str, Any], said: list[str]) -> str:
    """The summary in a few lines, without the warnings that were `said` before."""
    lines = _outcome(summary)
    width = max(map(len, rows := _results(summary)), default=0)
    lines += [f"  {name:<{width}}  {text}" for name, text in rows.items()]
    lines += [f"warning: {text}" for text in summary["warnings"] if text not in said]
    return "\n".join(lines)


def summary_html(summary: dict[str, Any]) -> str:
    """The same for a notebook."""
    rows, warned = _results(summary).items(), [f"Warning: {text}" for text in summary["warnings"]]
    return as_html(notes=_outcome(summary)) + as_html([("result", "value"), *rows], warned)


def _outcome(summary: dict[str, Any]) -> list[str]:
    lines = [
        f"{summary['problem']}, {summary['strategy']} strategy: {summary['steps']} steps and "
        f"{summary['pde_solves']} PDE solves in {summary['train_seconds']:.1f} s "
        f"({summary['stop_reason'].replace('_', ' ')})"
    ]
    lines += [f"  {summary[key]}" for key in ["stop_message"] if key in summary]
    if summary["stop_reason"] == "stalled":
        lines.append(
            "  This may not be a minimum, so do not take it for the answer before you know why it "
            'stalled: docs/optimisers.md lists the causes under "When a fit stops".'
        )
    return lines


def _results(summary: dict[str, Any]) -> dict[str, str]:
    rows = {
        key: f"{summary[key]:.4e}"
        for key in ("loss", "misfit", "val_misfit", "val_loss", "control_mse")
        if summary.get(key) is not None
    }
    if mesh := summary.get("mesh"):
        rows["mesh"] = f"{mesh['cells']:,} cells, after {len(mesh['changed_at'])} change(s)"
        if mesh["change"] is not None:
            what = "the readings by {:.2g} sigma" if mesh["in_sigma"] else "the objective by {:.2%}"
            rows["mesh"] += "; a finer one moves " + what.format(mesh["change"])
    if "mesh_quality" in summary:
        rows["mesh_quality"] = f"{summary['mesh_quality']:.3g}"
    if "readings" in summary and summary["pde_solves"] and "misfit" in rows:
        counts = summary["readings"]
        discounted = f", {counts['discounted']} discounted" if "discounted" in counts else ""
        kind = "complex readings, which count twice" if "complex" in counts else "readings"
        rows["misfit"] += f" ({counts['fitted']} {kind}{discounted})"
    if summary.get("val_loss") == summary.get("val_misfit"):
        rows.pop("val_loss", None)
    if "best_step" in summary:
        judged = "val_loss" if "val_loss" in rows else "val_misfit"
        rows[judged] += f" (the best, at step {summary['best_step']}, which was kept)"
    errors = summary.get("error_bars", {}).get("standard_errors", {})
    taken = {"loss", "misfit", "val_misfit", "val_loss", "control_mse"}
    for name, weight in summary.get("prior_weights", {}).items():
        rows[claim(f"weight of {name}", taken)] = "none" if weight is None else f"{weight:.4g}"
    names, values = summary.get("control_names", []), summary.get("control", [])
    for name, value in zip(names, values, strict=True):
        label = claim(f"control/{name}" if name in taken else name, taken)
        rows[label] = _with_error(value, errors[name]) if name in errors else f"{value:.10g}"
    for name, found in summary.get("constraints", {}).items():
        price = "" if found["multiplier"] is None else ", multiplier {multiplier:.5g}"
        text = "{value:.7g} (violation {violation:.1e}" + price + ")"
        rows[claim(name, taken)] = text.format(**found)
    for name, law in summary.get("laws", {}).items():
        rows[claim(name, taken)] = _law(law)
    return rows


def _law(law: dict[str, Any]) -> str:
    def span(ends: list[float | None]) -> str:
        return " to ".join("?" if end is None else f"{end:.4g}" for end in ends)

    text = ", ".join(f"{name} from {span(ends)}" for name, ends in law["operands"].items())
    if (error := law.get("relative_error")) is not None:
        text += f"; {100 * error:.2g} % from the truth"
    return f"{span(law['values'])} for {text}"


def _with_error(value: float, error: float | None) -> str:
    """The value to about the second digit of its error. None is an unbounded one."""
    if error is None:
        return f"{value:.4g} ± ∞"
    digits = math.log10(abs(value) / error) + 3 if value and error else 10
    return f"{value:.{min(max(int(digits), 2), 10)}g} ± {error:.2g}"
