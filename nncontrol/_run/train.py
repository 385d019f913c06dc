"""`nncontrol train`."""

import logging
import shlex
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import DoublePrecision
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from threadpoolctl import threadpool_limits

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, NNControlError, SolveError, out_of_memory
from nncontrol._io.files import write_atomically
from nncontrol._io.yaml import parse_yaml
from nncontrol._run import console, folder
from nncontrol._run.build import build_problem, build_strategy
from nncontrol._run.checkpoints import CHECKPOINT_FILE, AtomicIO, Safekeeper, read_checkpoint
from nncontrol._run.classes import check_arguments
from nncontrol._run.config import CONFIG_FILE, Settings, gather
from nncontrol._run.inputs import CHECKPOINT_KEY, Input, check_inputs
from nncontrol._run.waiting import narrated
from nncontrol.report import Report
from nncontrol.strategies import Strategy, check_fit, check_trainer, reassess

# The Trainer's arguments that the command line sets itself, with what to use instead.
_RESERVED = {
    "max_epochs": "use `steps`",
    "min_epochs": "use `steps`",
    "max_steps": "use `steps`",
    "min_steps": "use `steps`",
    "limit_train_batches": "use `steps`",
    "accumulate_grad_batches": "use `batch_size`",
    "gradient_clip_val": "use `gradient_clip_val`",
    "default_root_dir": "use `output`",
    "enable_checkpointing": "use `checkpoint_seconds`",
    "precision": "training is always in float64",
    "logger": "for another logger, use a Trainer from Python",
    "plugins": "for plugins, use a Trainer from Python",
}


class _Float64(DoublePrecision):
    def convert_input(self, data: Any) -> Any:
        return data  # It is in float64 already, and walking through it at every step takes time.


def print_config(settings: Settings) -> int:
    print(folder.dump(_complete(settings)[1]), end="")
    return 0


def train(settings: Settings, resume: Path | None, accept_changes: bool) -> int:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    strategy, complete, options, inputs = _complete(settings)
    config = folder.dump(complete)
    parse_yaml(config, "The run's config")  # Past the limits, it could never be opened again.
    report, storage = Report(error_bars=complete["error_bars"]), AtomicIO(inputs)
    keeper = Safekeeper(complete["checkpoint_seconds"], report)
    trainer = _trainer(strategy, [keeper, report], storage, options)
    check_trainer(trainer, strategy.problem)
    check_fit(trainer, len(strategy.train_dataloader()))

    def worth_keeping(error: BaseException) -> bool:
        return storage.used or (strategy.steps > 0 and not resume and not _is_refusal(error))

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # Lightning 2.6 uses a part of torch that torch has deprecated. Users can do nothing.
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        warnings.filterwarnings("ignore", message=".*constraints.*: `")  # The summary says so.
        warnings.filterwarnings("ignore", message="The misfit couples")  # And this.
        # Idle BLAS threads spin, and take the cores from torch and from the factorisation.
        stack.enter_context(threadpool_limits(1, "blas"))
        if trainer.is_global_zero:
            output = settings["output"].path() if settings.get("output") else Path("lightning_logs")
            parent = _shortest(output) / strategy.problem.display_name
            run = stack.enter_context(folder.occupied(resume, parent, worth_keeping))
            if resume is None:
                write_atomically(run / CONFIG_FILE, config.encode())
            else:
                storage.pending[run / CONFIG_FILE] = config.encode()
            trainer.logger = TensorBoardLogger(run, name="", version="", default_hp_metric=False)
            keeper.path, report.settings = run / CHECKPOINT_FILE, complete
        start = None
        if resume is not None:
            if (resume / CHECKPOINT_FILE).exists():
                start = resume / CHECKPOINT_FILE
                storage.start = read_checkpoint(start)
            checked = CHECKPOINT_KEY in storage.start
            folder.check_same_run(gather(resume, [], []), settings, complete, checked)
            if check_inputs(storage.start, inputs, accept_changes):
                reassess(storage.start, strategy)
            # `trainer` may change, and Lightning would warn of each callback that is gone.
            states = storage.start.get("callbacks", {})
            for key in states.keys() - {callback.state_key for callback in trainer.callbacks}:  # type: ignore[attr-defined]
                del states[key]
        try:
            trainer.fit(strategy.problem.control, ckpt_path=start, weights_only=True)
        except Exception as error:
            # An infeasible fit has its summary, which is printed below and names the constraints.
            if not (isinstance(error, InputError) and str(error) == strategy.violation):
                if storage.used and (isinstance(error, SolveError) or _is_refusal(error)):
                    # With a checkpoint written, this is a failed run and not a refused command.
                    cause = "Out of memory." if out_of_memory(error) else error
                    raise SolveError(f"{cause}\nThe last good state is in {run}") from error
                raise
        if trainer.is_global_zero and not report.summary:
            raise InputError("The `trainer` settings, such as `max_time`, leave no step to take.")

    if trainer.is_global_zero:
        print(console.describe(report.summary, strategy.warnings))
        print(f"Run: {run}")
        if storage.error is not None:
            raise OSError(f"The final checkpoint could not be written: {storage.error.strerror}.")
        if strategy.stop_reason in (None, "max_time"):
            again = f"nncontrol train --resume {shlex.quote(str(run))}"
            again += " --distribute" * (ranks.world is not None)
            again += " --trainer.max_time null" * bool(strategy.stop_reason)
            print(f"Stopped after step {strategy.steps}. To continue: {again}", file=sys.stderr)
    if strategy.violation and strategy.stop_reason not in (None, "max_time"):
        return 1
    return 128 + keeper.signal if keeper.signal and strategy.stop_reason is None else 0


def _is_refusal(error: BaseException) -> bool:
    return out_of_memory(error) or (
        isinstance(error, NNControlError) and not isinstance(error, SolveError)
    )


def _complete(settings: Settings) -> tuple[Strategy, Settings, dict[str, Any], list[Input]]:
    """The strategy, settings with nothing left to a default, Trainer arguments and input files."""
    for key, advice in _RESERVED.items():
        if f"trainer.{key}" in settings:
            raise InputError(f"`trainer.{key}` cannot be set: {advice}.")
    options, trainer = check_arguments(Trainer, settings, "trainer")
    with narrated(settings) as said:
        problem, complete, inputs = build_problem(settings)
        strategy, training = build_strategy(problem, settings)
    strategy.warnings += said
    seconds = settings.get("checkpoint_seconds")
    rest = {
        "error_bars": settings.get("error_bars"),
        "checkpoint_seconds": 60 if seconds is None else seconds,
    }
    return strategy, complete | training | rest | trainer, options, inputs


def _trainer(
    strategy: Strategy, callbacks: list[Any], storage: AtomicIO, options: dict[str, Any]
) -> Trainer:
    if options.pop("enable_progress_bar", None) is not False:
        callbacks.insert(0, console.ProgressBar(strategy))
    theirs = options.pop("callbacks", None) or []
    theirs = theirs if isinstance(theirs, list) else [theirs]
    several = options.get("devices", 1) not in (1, "1", "auto") or options.get("num_nodes", 1) > 1
    if options.get("strategy", "ddp" if several else None) == "ddp":
        # Every process builds the same buffers, so there is no need to send them each step.
        options["strategy"] = DDPStrategy(forward_sync_buffers=False)
    steps = len(strategy.train_dataloader())
    standard = {
        # "auto" would pick a Mac's GPU, which has no float64.
        "accelerator": "cpu",
        "devices": 1,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 20 if steps > 400 else 1,
        "enable_autolog_hparams": False,
    }
    try:
        return Trainer(
            **(standard | options),  # type: ignore[arg-type]
            callbacks=[strategy, *theirs, *callbacks],
            plugins=[storage, _Float64()],
            max_epochs=-1,
            logger=False,
            enable_checkpointing=any(isinstance(c, Checkpoint) for c in theirs),
            enable_progress_bar=False,
        )
    except (ValueError, MisconfigurationException) as error:
        raise InputError(f"In `trainer`: {error}") from None


def _shortest(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
