"""What a strategy stamps on a checkpoint, and checks and mends before one is loaded."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch

from nncontrol._core.errors import InputError
from nncontrol._io.format import FORMAT_VERSION, check_format
from nncontrol._problem.parameters import read_parameters, write_parameters
from nncontrol._problem.problem import Problem
from nncontrol.strategies._constrained import ConstrainedDescent
from nncontrol.strategies._descent import Point
from nncontrol.strategies._phases import Progress

if TYPE_CHECKING:
    from nncontrol.strategies._strategy import Strategy


def stamp(checkpoint: dict[str, Any], strategy: Strategy) -> None:
    changing = [name for phase in strategy.phases for name in phase.parameters]
    checkpoint.update(
        format_version=FORMAT_VERSION,
        problem=strategy.problem.display_name,
        phases=[phase.name for phase in strategy.phases],
        parameters=read_parameters(strategy.problem, changing),
    )


def state_of(strategy: Strategy) -> dict[str, Any]:
    state = {
        "phase": strategy._index,
        "progress": [asdict(phase.progress) for phase in strategy.phases],
        "point": (point := strategy.phase.descent.point) and vars(point).copy(),
        "latest": strategy._validation.latest and vars(strategy._validation.latest).copy(),
        "best": strategy._validation.best,
        "history": strategy.history.state_dict(),
        "seconds": strategy.history.seconds,
        "rng": torch.get_rng_state(),
    }
    if isinstance(descent := strategy.phase.descent, ConstrainedDescent):
        state["constraints"] = descent.state_dict()
    return state


def load_state(strategy: Strategy, state: dict[str, Any]) -> None:
    strategy._index, strategy._validation.best = state["phase"], state["best"]
    for phase, progress in zip(strategy.phases, state["progress"], strict=True):
        phase.progress, phase.descent.point = Progress(**progress), None
    strategy.phase.descent.point = state["point"] and Point(**state["point"])
    latest = state.get("latest")
    strategy._validation.latest = Point(**latest) if latest else None
    if isinstance(descent := strategy.phase.descent, ConstrainedDescent):
        descent.load_state_dict(state.get("constraints", {}))
    strategy.history.load_state_dict(state["history"])
    strategy.history.seconds = state["seconds"]
    torch.set_rng_state(state["rng"].cpu())


def restore_problem(checkpoint: dict[str, Any], problem: Problem) -> None:
    """Checks that the checkpoint is the problem's, and gives the problem its parameters."""
    check_format(checkpoint.get("format_version"), "The checkpoint")
    if checkpoint["problem"] != (name := problem.display_name):
        raise InputError(
            f"The checkpoint is of the problem {checkpoint['problem']}, not of {name}."
        )
    stored, present = (
        {key: tuple(v.shape) for key, v in state.items() if not key.endswith("_extra_state")}
        for state in (checkpoint["state_dict"], problem.control.state_dict())
    )
    for key in sorted(stored.keys() | present.keys()):
        if stored.get(key) != present.get(key):
            raise InputError(
                f"The checkpoint does not fit this control: `{key}` is {stored.get(key, 'absent')} "
                f"there and {present.get(key, 'absent')} here. Has the mesh or the network changed?"
            )
    write_parameters(problem, checkpoint.get("parameters", {}))


def check_phases(checkpoint: dict[str, Any], strategy: Strategy) -> None:
    """Lightning restores optimisers and schedulers by position, whatever they are."""
    if "callbacks" not in checkpoint:
        raise InputError("The checkpoint holds only weights, so a fit cannot go on from it.")
    if strategy.state_key not in checkpoint["callbacks"]:
        raise InputError(f"The checkpoint is not of the {strategy.name} strategy.")
    names = [phase.name for phase in strategy.phases]
    if (stored := checkpoint.get("phases", names)) != names:
        raise InputError(f"The checkpoint has the phases {stored}, not {names}.")
    if len(checkpoint["lr_schedulers"]) != sum(bool(p.descent.scheduler) for p in strategy.phases):
        raise InputError("A resumed fit cannot add or drop a scheduler.")


def reopen_epoch(checkpoint: dict[str, Any], steps: int) -> None:
    """All steps make one epoch, so a resumed fit is still in it, even if Lightning closed it."""
    loop = checkpoint["loops"]["fit_loop"]
    for scope in ("total", "current"):
        loop["epoch_progress"][scope] = {"ready": 1, "started": 1, "processed": 0, "completed": 0}
        for name in ("batch_progress", "manual_optimization.optim_step_progress"):
            counts = loop[f"epoch_loop.{name}"]
            counts[scope] = dict.fromkeys(counts[scope], steps)
    loop["epoch_loop.batch_progress"]["is_last_batch"] = False
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = steps


def reassess(checkpoint: dict[str, Any], strategy: Strategy) -> None:
    """Keeps the trained values and the history, and drops what was concluded from other inputs."""
    restore_problem(checkpoint, strategy.problem)
    strategy.problem.control.load_state_dict(checkpoint["state_dict"])
    descents, callbacks = [phase.descent for phase in strategy.phases], checkpoint["callbacks"]
    checkpoint["optimizer_states"] = [descent.optimizer.state_dict() for descent in descents]
    checkpoint["lr_schedulers"] = [d.scheduler.state_dict() for d in descents if d.scheduler]
    for key in [key for key in callbacks if key.startswith(("EarlyStopping", "ModelCheckpoint"))]:
        del callbacks[key]
    state = callbacks[strategy.state_key]
    if state["point"] is None:
        return
    phase, progress = strategy.phases[state["phase"]], state["progress"][state["phase"]]
    phase.progress.seed = progress.get("seed", 0)
    point = phase.descent.measure(lambda: phase.evaluate(phase.draw(progress["steps"])))
    state |= {"point": vars(point).copy(), "best": None, "latest": None}
    if isinstance(phase.descent, ConstrainedDescent):
        state["constraints"] = phase.descent.state_dict()
    progress |= {"stop_reason": None, "kept_step": None}
    progress["solves"] += phase.progress.solves
