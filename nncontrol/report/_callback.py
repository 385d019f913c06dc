"""The callback that reports on a fit."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import TensorBoardLogger

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, UnsupportedError
from nncontrol._core.names import OPTIMIZERS, name_of
from nncontrol._core.state import Modes, each
from nncontrol.controls import has_truth, listed_truths, shapes_of, state_apart
from nncontrol.data import Measurements
from nncontrol.optim import GaussNewton
from nncontrol.report import _fields, _lines
from nncontrol.report._error_bars import Uncertainty, estimate
from nncontrol.report._in_time import actions_of, write_actions
from nncontrol.report._laws import LearnedLaw, learned_laws
from nncontrol.report._layout import as_text
from nncontrol.report._pieces import report_together
from nncontrol.report._readings import RESIDUALS_FILE, FittedReadings
from nncontrol.report._stepper_history import report_history
from nncontrol.report._summary import summarise, write_summary
from nncontrol.strategies import Strategy

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A picture costs as much as a hundred small steps. So each phase is drawn at steps that grow
# tenfold and at its end, and a slow run by the clock as well.
_PICTURE_STEPS = (10, 100)
_PICTURE_SECONDS = 30
_PICTURE_DPI = 80


class Report(Callback):
    """Sends pictures to TensorBoard as training goes, and writes the results when it ends.

    Args:
        folder: Where `summary.json`, `history.csv`, `controls.npz`, `residuals.csv`, `figures/`
            and `paraview/` go. By default, the logger's folder, or `report` if there is no logger.
        error_bars: Whether to estimate them. By default, when the data are measurements or the
            optimiser is Gauss-Newton.

    Attributes:
        summary: The content of `summary.json`.
        figures: The final matplotlib figures, by name.
        settings: If set, the hyperparameters for TensorBoard, in place of the strategy's own.
        brief: If set, there are no error bars, figures or ParaView files.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None = None, *, error_bars: bool | None = None
    ) -> None:
        if error_bars and ranks.world is not None:
            raise UnsupportedError("Error bars cannot be distributed. Take them in one process.")
        self.summary: dict[str, Any] = {}
        self.figures: dict[str, Figure] = {}
        self._folder, self._error_bars = folder, error_bars
        self.settings: dict[str, Any] = {}
        self.brief = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        self._strategy = next(c for c in callbacks if isinstance(c, Strategy))
        self._board = next((x for x in trainer.loggers if isinstance(x, TensorBoardLogger)), None)
        self._drawn = time.monotonic()
        if not self._strategy.steps:  # A `truth` that does not fit is refused before the work.
            learned_laws(self._strategy.phase, self._strategy.phase.solves_pde)
        if self._board is not None and not self._strategy.steps and trainer.is_global_zero:
            names = ["loss", "misfit", *["control_mse"] * has_truth(self._strategy.problem.control)]
            self._log_hyperparameters(self._board, names)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        progress = self._strategy.phase.progress
        if self._board is None or not trainer.is_global_zero or trainer.should_stop or ranks.world:
            return
        late = time.monotonic() - self._drawn > _PICTURE_SECONDS
        if late or progress.stop_reason or progress.steps in _PICTURE_STEPS:
            with torch.no_grad(), self._strategy.history.untimed():
                problem = self._strategy.problem
                laws = learned_laws(self._strategy.phase, self._strategy.phase.solves_pde)
                for name, figure in _fields.control_figures(problem, {}, laws).items():
                    figure.set_dpi(_PICTURE_DPI)
                    self._show(name, _pixels(figure))
            self._drawn = time.monotonic()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        strategy, logged = self._strategy, trainer.logger and trainer.logger.log_dir
        folder = Path(self._folder or logged or Path(trainer.default_root_dir, "report"))
        if ranks.world is not None:
            self.summary = report_together(folder, strategy, self.brief)
        if ranks.world is not None or not trainer.is_global_zero:
            return
        # The summary comes first, so that it outlives any trouble with what follows.
        self.summary = summarise(strategy, Uncertainty(), {})
        write_summary(folder, self.summary, strategy)
        shapes = shapes_of(strategy.problem.control)
        for name, file in _fields.file_names(shapes).items():
            shapes[name].moved_mesh().write(folder / f"{file}.msh")
        if self.brief:
            return
        uncertainty, laws = Uncertainty(), learned_laws(strategy.phase, solve=True)
        if wanted := self._wants_error_bars():
            uncertainty = estimate(strategy.problem, laws)
        if wanted or laws:
            self.summary = summarise(strategy, uncertainty, laws)
            write_summary(folder, self.summary, strategy)
        if strategy.point is not None:
            with torch.no_grad():
                self._write_results(folder, uncertainty, laws)

    def _wants_error_bars(self) -> bool:
        strategy, last = self._strategy, self._strategy.phase
        if not last.solves_pde or strategy.failure is not None:
            return False
        if self._error_bars is not None:
            return self._error_bars
        data = None if shapes_of(strategy.problem.control) else strategy.problem.data
        return isinstance(data, Measurements) or (
            data is not None and last.recipe.optimizer_class is GaussNewton
        )

    def _write_results(
        self, folder: Path, uncertainty: Uncertainty, laws: dict[str, LearnedLaw]
    ) -> None:
        strategy, problem = self._strategy, self._strategy.problem
        history, control = strategy.history, problem.control
        size = strategy.phase.chunk
        state: Any = state_apart(control, problem.experiment_inputs, size) if size else control()
        if isinstance(state := each(torch.Tensor.cpu, state), Modes):
            self.summary["eigenvalues"] = state.values.tolist()
            write_summary(folder, self.summary, strategy)
        actions = actions_of(problem, size)
        write_actions(folder / "actions.npz", actions, bool(problem.experiments))
        _fields.write_paraview(folder / "paraview", problem, state, uncertainty.deviations, actions)

        begun = [phase.name for phase in strategy.phases if phase.progress.steps]
        figures = {"loss": _lines.history_figure(history, begun or [strategy.phase.name])}
        if strategy.history.listed:
            figures["parameters"] = _lines.parameter_figure(history, listed_truths(control))
        if errors := uncertainty.summary.get("standard_errors"):
            values = dict(zip(self.summary["control_names"], self.summary["control"], strict=True))
            correlation = uncertainty.summary["correlation"]
            figures["error_bars"] = _lines.estimate_figure(values, errors, correlation)
        if isinstance(data := problem.data, Measurements):
            readings = FittedReadings(problem, data, state)
            readings.write(folder / RESIDUALS_FILE)
            if readings.robust and strategy.phase.solves_pde:
                self.summary["readings"]["discounted"] = int(readings.discounted.sum())
                self.summary["warnings"] += readings.warnings()
                write_summary(folder, self.summary, strategy)
            figures["readings"] = _lines.readings_figure(readings)
        figures = {name: as_text(figure) for name, figure in figures.items()}
        figures |= _fields.control_figures(problem, uncertainty.deviations, laws)
        figures |= _fields.action_figures(problem, actions)
        figures |= report_history(folder / "paraview" / "history", problem, size)
        figures |= problem.figures(state)
        if "state" not in figures and (figure := _fields.state_figure(problem, state)):
            figures["state"] = figure
        self.figures = figures

        from PIL import Image

        (folder / "figures").mkdir(exist_ok=True)
        files = _fields.file_names(figures)
        for name, figure in figures.items():
            pixels = _pixels(figure)
            Image.fromarray(pixels).save(folder / "figures" / f"{files[name]}.png")
            if name != "loss":
                self._show(name, pixels)

    def _show(self, name: str, pixels: Any) -> None:
        if self._board is not None:
            self._board.experiment.add_image(name, pixels, self._strategy.steps, dataformats="HWC")

    def _log_hyperparameters(self, board: TensorBoardLogger, metrics: list[str]) -> None:
        """Names the metrics without logging a value, so that the table shows their latest."""
        from torch.utils.tensorboard.summary import hparams

        strategy, recipe = self._strategy, self._strategy.phases[-1].recipe
        settings = self.settings or {
            "problem": strategy.problem.display_name,
            "strategy": strategy.name,
            "optimizer": name_of(recipe.optimizer_class, OPTIMIZERS),
            "steps": recipe.steps,
            **{f"optimizer.{key}": value for key, value in recipe.options.items()},
        }
        plain = {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in settings.items()
            if value is not None and key not in ("format_version", "checkpoint_seconds")
        }
        board.hparams = plain
        writer = board.experiment._get_file_writer()
        for summary in hparams(plain, dict.fromkeys(metrics, 0)):
            writer.add_summary(summary)


def _pixels(figure: Figure) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    if not isinstance(figure, Figure):
        raise InputError(f"`figures` must give matplotlib figures, not {type(figure).__name__}.")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
