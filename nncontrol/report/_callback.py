"""The callback that reports on a fit."""

import os
import time
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from pytorch_lightning import LightningModule, Trainer

from nncontrol._core import ranks
from nncontrol._core.errors import NNControlError, UnsupportedError
from nncontrol._core.lightning import Callback, package_of
from nncontrol._core.names import OPTIMIZERS, name_of
from nncontrol._core.progress import Status
from nncontrol._core.state import Modes, each
from nncontrol._problem.solution import Solution
from nncontrol._problem.transfer import mesh_of
from nncontrol.controls import shapes_of
from nncontrol.data import DofData
from nncontrol.optim import GaussNewton
from nncontrol.report import _lines
from nncontrol.report._draw_mesh import mesh_figure
from nncontrol.report._files import RESIDUALS_FILE, clear_results, file_names, write_results
from nncontrol.report._l_curve import l_curve
from nncontrol.report._laws import LearnedLaw, learned_laws
from nncontrol.report._layout import as_text, pixels_of, write_png
from nncontrol.report._readings import FittedReadings
from nncontrol.report._solution import (
    control_figures,
    control_files,
    state_figure,
    state_files,
    stepper_results,
)
from nncontrol.report._summary import estimate, summarise, summary_files
from nncontrol.report._window import seen_boxes
from nncontrol.strategies import Strategy, evaluating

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
        error_bars: Whether to estimate them. By default, when the data are measurements or
            readings, or the optimiser is Gauss-Newton.

    Attributes:
        summary: The content of `summary.json`.
        figures: The final matplotlib figures, by name.
        settings: If set, the hyperparameters for the loggers, in place of the strategy's own.
        brief: If set, there are no error bars, figures or ParaView files.

    Examples:
        >>> problem, results = problems.PoissonScalar(), report.Report("results")
        >>> callbacks = [strategies.PhysicsInformed(problem, "gauss_newton"), results]
        >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
        >>> pl.Trainer(callbacks=callbacks, **quiet).fit(problem.control)
        >>> results.summary["stop_reason"]
        'converged'
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None = None, *, error_bars: bool | None = None
    ) -> None:
        if error_bars and ranks.world is not None:
            raise UnsupportedError("Error bars cannot be distributed. Take them in one process.")
        self.summary: dict[str, Any] = {}
        self.figures: dict[str, Figure] = {}
        self.folder, self._error_bars = folder, error_bars
        self.settings: dict[str, Any] = {}
        self.brief = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        self._strategy = next(c for c in callbacks if isinstance(c, Strategy))
        board = package_of(trainer).loggers.TensorBoardLogger
        self._boards: list[Any] = [x for x in trainer.loggers if isinstance(x, board)]
        self._drawn, self._boxes = time.monotonic(), dict[str, Any]()
        if not self._strategy.steps:  # A `truth` that does not fit is refused before the work.
            phase = self._strategy.phase
            learned_laws(phase.problem, phase.solves_pde, phase.chunk)
        for logger in trainer.loggers if trainer.is_global_zero else ():
            if logger not in self._boards:
                logger.log_hyperparams(self._hyperparameters())
            elif not self._strategy.steps:
                self._start_board(logger)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        phase, history = self._strategy.phase, self._strategy.history
        if not self._boards or not trainer.is_global_zero or trainer.should_stop or ranks.world:
            return
        late = time.monotonic() - self._drawn > _PICTURE_SECONDS
        if late or phase.progress.stop_reason or phase.progress.steps in _PICTURE_STEPS:
            with torch.no_grad(), history.untimed(), evaluating(phase.problem.control):
                laws = learned_laws(phase.problem, phase.solves_pde, phase.chunk)
                if phase.name not in self._boxes:  # So a phase's pictures can be compared.
                    self._boxes[phase.name] = self._seen()
                solution, boxes = Solution(phase.problem), self._boxes[phase.name]
                for name, figure in control_figures(solution, {}, laws, boxes).items():
                    figure.set_dpi(_PICTURE_DPI)
                    self._show(name, pixels_of(as_text(figure)))
            self._drawn = time.monotonic()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        logged = trainer.logger and trainer.logger.log_dir
        self._path = Path(self.folder or logged or Path(trainer.default_root_dir, "report"))
        if ranks.world or trainer.is_global_zero:
            shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
            status = Status("error bars and results", shown)
            with torch.no_grad(), evaluating(self._strategy.problem.control), status:
                self._report()

    def _report(self) -> None:
        strategy, world = self._strategy, ranks.world
        self._path = world.first(self._path) if world else self._path
        with world.together("write the summary") if world else nullcontext():
            self.summary = summarise(strategy) | ({"ranks": world.size} if world else {})
            if not (world and world.rank):
                clear_results(self._path)
            self._write(summary_files(strategy))
        if self.brief or strategy.point is None:
            return
        deviations: dict[str, torch.Tensor] = {}
        if laws := learned_laws(strategy.phase.problem, True, strategy.phase.chunk):
            self.summary["laws"] = {name: law.summary() for name, law in laws.items()}
        if self._wants_error_bars():
            try:
                self.summary["error_bars"], warnings, deviations = estimate(strategy.problem, laws)
            except NNControlError as error:  # The fit itself stands.
                warnings = [f"No error bars. {error}"]
            self.summary["warnings"] += warnings
        with world.together("write the results") if world else nullcontext():
            self._write({})
            self._write_results(deviations, laws)

    def _write(self, writers: Mapping[str, Any]) -> None:
        """Other ranks than the first only add their cells to ParaView's files."""
        if not (ranks.world and ranks.world.rank):
            return write_results(self._path, self.summary, writers)
        for name in (name for name in writers if name.endswith(".pvd")):
            writers[name](self._path / name)

    def _wants_error_bars(self) -> bool:
        strategy, last = self._strategy, self._strategy.phase
        if not last.solves_pde or strategy.failure is not None or ranks.world:
            return False
        if self._error_bars is not None:
            return self._error_bars
        data = None if shapes_of(strategy.problem.control) else strategy.problem.data
        by_residuals = last.recipe.optimizer_class is GaussNewton
        return data is not None and (by_residuals or not isinstance(data, DofData))

    def _write_results(self, deviations: dict[str, Any], laws: dict[str, LearnedLaw]) -> None:
        strategy, problem = self._strategy, self._strategy.problem
        solution, figures = Solution(problem, size=strategy.phase.chunk), {}
        state = solution.state if ranks.world else each(torch.Tensor.cpu, solution.state)
        writers = {**control_files(solution, deviations), **state_files(solution, state)}
        if isinstance(state, Modes):
            self.summary["eigenvalues"] = state.values.tolist()
        if has_readings := problem.held_out_readings() is not None:
            readings = FittedReadings(problem, problem.data, state)
            writers[RESIDUALS_FILE] = readings.write
            if readings.robust and strategy.phase.solves_pde:
                counts = self.summary.setdefault("readings", {})
                counts["discounted"] = int(readings.discounted.sum())
                self.summary["warnings"] += readings.warnings()
        self._write(writers)
        if ranks.world:
            return

        if has_readings:
            figures["readings"] = _lines.readings_figure(readings)
        begun = [phase.name for phase in strategy.phases if phase.progress.steps]
        figures["loss"] = _lines.history_figure(
            strategy.history, begun or [strategy.phase.name], strategy.moves
        )
        if strategy.point and strategy.point.balance:
            figures["l_curve"] = l_curve(strategy.history)
        if strategy.history.listed:
            truths = problem.control.listed_values(strategy.history.listed, true=True)
            figures["parameters"] = _lines.parameter_figure(strategy.history, truths)
        if "standard_errors" in self.summary.get("error_bars", ()):
            figures["error_bars"] = _lines.estimate_figure(self.summary)
        files, pictures = stepper_results(solution, strategy.phase.chunk)
        self._write(files)
        boxes = self._seen()
        figures |= control_figures(solution, deviations, laws, boxes) | pictures
        if strategy.present_moves and not shapes_of(problem.control):
            figures["adapted"] = mesh_figure(mesh_of(problem).to_meshio())
        own = problem.figures(state)
        if "state" not in own and (figure := state_figure(solution, state, boxes)):
            figures["state"] = figure
        self.figures = {name: as_text(figure) for name, figure in figures.items()} | dict(own)
        names = file_names(self.figures)
        self._write({f"figures/{names[k]}.png": partial(self._save, k) for k in self.figures})

    def _seen(self) -> dict[str, Any]:
        phase = self._strategy.phase
        return seen_boxes(phase.problem, phase.chunk) if phase.solves_pde else {}

    def _save(self, name: str, path: Path) -> None:
        write_png(path, pixels := pixels_of(self.figures[name]))
        if name != "loss":
            self._show(name, pixels)

    def _show(self, name: str, pixels: Any) -> None:
        for board in self._boards:
            board.experiment.add_image(name, pixels, self._strategy.steps, dataformats="HWC")

    def _start_board(self, board: Any) -> None:
        """Names the metrics without logging a value, so that the table shows their latest."""
        from torch.utils.tensorboard.summary import hparams

        metrics = ["loss", "misfit", *["control_mse"] * self._strategy.problem.control.has_truth()]
        board.hparams = self._hyperparameters()
        if writer := board.experiment.file_writer:  # It is closed if an earlier fit has used it.
            for summary in hparams(board.hparams, dict.fromkeys(metrics, 0)):
                writer.add_summary(summary)

    def _hyperparameters(self) -> dict[str, Any]:
        strategy, recipe = self._strategy, self._strategy.phases[-1].recipe
        settings = self.settings or {
            "problem": strategy.problem.display_name,
            "strategy": strategy.name,
            "optimizer": name_of(recipe.optimizer_class, OPTIMIZERS),
            "steps": recipe.steps,
            **{f"optimizer.{key}": value for key, value in recipe.options.items()},
        }
        return {
            key: value if isinstance(value, int | float) else str(value)
            for key, value in settings.items()
            if value is not None and key not in ("format_version", "checkpoint_seconds")
        }
