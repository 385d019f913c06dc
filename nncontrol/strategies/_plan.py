"""A fit's phases and their problems, how far it has come, and what a checkpoint keeps of that."""

import copy
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pytorch_lightning.utilities.seed import isolate_rng

from nncontrol._core import ranks
from nncontrol._core.errors import InputError, SolveError, UnsupportedError
from nncontrol._core.lightning import Callback
from nncontrol._io.format import FORMAT_VERSION, check_format
from nncontrol._problem.parameters import read_parameters, write_parameters
from nncontrol._problem.problem import Problem
from nncontrol._problem.transfer import mesh_of, rebuilt, starts_alike
from nncontrol.controls import Control
from nncontrol.optim import Objective
from nncontrol.strategies._constrained import ConstrainedDescent
from nncontrol.strategies._descent import Point
from nncontrol.strategies._history import History
from nncontrol.strategies._meshes import Meshes
from nncontrol.strategies._phases import Phase, Progress
from nncontrol.strategies._validation import Validation
from nncontrol.strategies._weight import WeightDescent


class Plan(Callback):
    """The part of a `Strategy` that needs no Trainer."""

    def __init__(self, problem: Problem, phases: Sequence[Phase]) -> None:
        self.phases = [copy.copy(phase) for phase in phases]
        if not self.phases or not all(isinstance(phase, Phase) for phase in self.phases):
            raise InputError('A strategy needs a list of phases, such as [Phase("fit", "lbfgs")].')
        if len(set(names := [phase.name for phase in self.phases])) < len(names):
            raise InputError(f"Each phase needs a name of its own, unlike {', '.join(names)}.")
        if ranks.world is not None and any(phase.own_problem for phase in self.phases):
            raise UnsupportedError("On a distributed mesh, a phase cannot bring its own `problem`.")
        for place, phase in enumerate(self.phases):
            phase.progress = Progress(seed=(torch.initial_seed() + (place << 32)) % 2**63)
            phase.meshes = Meshes()
        self._first, self._index, self.control = problem, 0, problem.control
        self.history, self._validation = History(names), Validation()
        # For each phase that has brought its problem: the one before, as that ended.
        self._handovers: dict[str, dict[str, Any]] = {}
        # Each change of mesh, as a checkpoint holds it, and what takes each problem back.
        self.moves: list[dict[str, Any]] = []
        self._undo: dict[int, Callable[[], None]] = {}
        self.failure: SolveError | None = None
        self._take_up(problem)

    @property
    def phase(self) -> Phase:
        """The phase that is taking steps, or took the last."""
        return self.phases[self._index]

    @property
    def point(self) -> Point | None:
        """The `loss`, `misfit`, `regularization` and `gradient_norm` at the present control.

        With mini-batches they are estimates until the fit ends.
        """
        point = self.phase.descent.point if self.phase.is_set_up else None
        return replace(point, **point.whole) if point is not None and point.whole else point

    @property
    def steps(self) -> int:
        """The steps taken so far, in all phases."""
        return sum(phase.progress.steps for phase in self.phases)

    @property
    def present_moves(self) -> list[dict[str, Any]]:
        """Those that the present problem has made."""
        names = [phase.name for phase in self.phases]
        first = max((names.index(name) for name in self._handovers), default=0)
        return [move for move in self.moves if move["phase"] in names[first:]]

    def configure_optimizers(self) -> tuple[list[Any], list[Any]]:
        """Those of all the phases that are set up, since Lightning restores them by position."""
        descents = [phase.descent for phase in self.phases if phase.is_set_up]
        schedulers = [{"scheduler": d.scheduler, "interval": "step"} for d in descents]
        return [d.optimizer for d in descents], [s for s in schedulers if s["scheduler"]]

    def measure(self) -> tuple[float, float]:
        """The misfit and the regularisation now, on the data that gave those of `point`."""
        phase, progress, solves = self.phase, self.phase.progress, self.phase.progress.solves
        since = 0 if progress.kept_step is None else self.steps - progress.kept_step
        whole = self.point is not None and self.point.whole
        with torch.no_grad():
            terms = phase.evaluate(phase.batch if whole else phase.draw(progress.steps - since))
        progress.solves = solves
        return float(Objective.of(terms[0])), float(Objective.of(terms[1]))

    def stamp(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint's own `state_dict` is the first problem's, so the others go beside it."""
        checkpoint |= self._describe(self._first)
        checkpoint.update(format_version=FORMAT_VERSION, phases=[p.name for p in self.phases])
        if self._handovers:
            checkpoint.update(handovers=dict(self._handovers), present=self._snapshot())
        if self.moves:
            checkpoint["moves"] = list(self.moves)

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Goes to the checkpoint's step. Each problem is made again from what it was made from."""
        check_format(checkpoint.get("format_version"), "The checkpoint")
        names = [phase.name for phase in self.phases]
        state = checkpoint.get("callbacks", {}).get(self.state_key)
        if state and (stored := checkpoint.get("phases", names)) != names:
            raise InputError(f"The checkpoint has the phases {stored}, not {names}.")
        handovers = checkpoint.get("handovers", {})
        begun = names[: state["phase"] + 1] if state else handovers
        bringing = [phase for phase in self.phases if phase.own_problem and phase.name in begun]
        if [phase.name for phase in bringing] != list(handovers):
            raise InputError(f"In the checkpoint, the phases {list(handovers)} bring a `problem`.")
        if self._handovers or self.moves:
            while self._undo:
                self._undo.popitem()[1]()
            self._take_up(self._first)
        self._handovers, self.moves = dict(handovers), list(checkpoint.get("moves", ()))
        for phase in self.phases:
            if left := handovers.get(phase.name):
                restore_problem(left, self.problem)
                self._take_up(_make_problem(phase, self.problem, left["seed"]), phase)
            for move in (move for move in self.moves if move["phase"] == phase.name):
                self._become(_after(move, self.problem), phase)
        if handovers:
            restore_problem(checkpoint["present"], self.problem)
        restore_problem(checkpoint, self._first)
        if state:
            self.load_state_dict(state)

    def state_dict(self) -> dict[str, Any]:
        descent, latest = self.phase.descent, self._validation.latest
        state = {
            "phase": self._index,
            "progress": [asdict(phase.progress) for phase in self.phases],
            "point": descent.point and vars(descent.point).copy(),
            "latest": latest and vars(latest).copy(),
            "best": self._validation.best,
            "history": self.history.state_dict(),
            "seconds": self.history.seconds,
            "rng": torch.get_rng_state(),
        }
        if any(phase.meshes != Meshes() for phase in self.phases):
            state["meshes"] = [asdict(phase.meshes) for phase in self.phases]
        if isinstance(descent, ConstrainedDescent):
            state["constraints"] = descent.state_dict()
        if isinstance(descent, WeightDescent):
            state["weight"] = descent.search
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._index, self._validation.best = state["phase"], state["best"]
        meshes = state.get("meshes", [{}] * len(self.phases))
        for phase, progress, own in zip(self.phases, state["progress"], meshes, strict=True):
            phase.progress, phase.meshes = Progress(**progress), Meshes(**own)
            if phase.is_set_up:
                phase.descent.point = None
        descent, latest = self.phase.descent, state.get("latest")
        descent.point = state["point"] and Point(**state["point"])
        self._validation.latest = Point(**latest) if latest else None
        if isinstance(descent, ConstrainedDescent):
            descent.load_state_dict(state.get("constraints", {}))
        if isinstance(descent, WeightDescent):
            descent.search = state.get("weight", descent.search)
        self.history.load_state_dict(state["history"])
        self.history.seconds = state["seconds"]
        torch.set_rng_state(state["rng"].cpu())

    def _begin(self, index: int) -> None:
        last, phase = self.phase, self.phases[index]
        if phase.own_problem and phase.name not in self._handovers:
            self._hand_over(phase)
        goes_on = phase.problem is last.problem and phase is not last
        if goes_on and isinstance(phase.descent, ConstrainedDescent):
            phase.descent.follow(last.descent)
        if phase is not last and isinstance(phase.descent, WeightDescent):
            phase.descent.follow(last.descent)
        self._index, self._validation.best, self._validation.latest = index, None, None
        phase.unread = write_parameters(phase.problem, phase.parameters)
        phase.unread |= last.unread if goes_on else set()

    def _hand_over(self, phase: Phase) -> None:
        """Makes the phase's problem, and gives its controls the values of the same names."""
        left, sources = self._snapshot(), self.problem.control.unknowns()
        problem = _make_problem(phase, self.problem, phase.progress.seed)
        moves = self.present_moves if starts_alike(problem, self.problem) else []
        for move in moves:  # It goes on from the mesh that the last one has come to.
            self._undo.setdefault(id(problem), _replace(problem, _after(move, problem)))
            self.moves.append(move | {"phase": phase.name, "step": self.steps})
        problem.control.train_again()
        for name, part in problem.control.to(self.control.device).unknowns().items():
            try:
                if sources.get(name, part) is not part:
                    part.assign(sources[name])
            except (InputError, UnsupportedError) as error:
                raise InputError(
                    f"The control {name!r} cannot carry over to the phase {phase.name}. {error} "
                    "To let it start from its own value, give it another name."
                ) from error
        self._take_up(problem, phase)
        self._handovers[phase.name] = left | {"seed": phase.progress.seed}

    def _move(self) -> bool:
        """Takes the present phase on to the mesh that is due, unless it stays on this one."""
        phase, last = self.phase, self.phase.descent
        if not phase.meshes.are_due(phase):
            return False
        problem, points = phase.meshes.next_problem(phase)
        if problem is None:
            return False
        stored = {"mesh": mesh_of(problem).saved(), "points": points}
        self.moves.append({"phase": phase.name, "step": self.steps, **stored})
        self._become(problem, phase)
        if isinstance(phase.descent, ConstrainedDescent):
            phase.descent.follow(last)
        phase.progress.stop_reason = phase.progress.kept_step = None
        self._validation.best = self._validation.latest = None
        return True

    def _become(self, other: Problem, phase: Phase) -> None:
        self._undo.setdefault(id(self.problem), _replace(self.problem, other))
        self._take_up(self.problem, phase)

    def _take_up(self, problem: Problem, bringer: Phase | None = None) -> None:
        """Goes on to a problem, and sets up the phases from there whose problems exist by now."""
        self.problem, exists = problem, True
        self.history.follow(problem.control)
        for phase in self.phases[self.phases.index(bringer) if bringer else 0 :]:
            if isinstance(phase.own_problem, Problem):
                problem = phase.own_problem
            elif phase.own_problem and phase is not bringer:
                exists = False
            (phase.setup if exists else phase.expect)(problem, self.phases)

    def _describe(self, problem: Problem) -> dict[str, Any]:
        own = [phase for phase in self.phases if phase.is_set_up and phase.problem is problem]
        values = read_parameters(problem, [name for phase in own for name in phase.parameters])
        return {"problem": problem.display_name, "parameters": values}

    def _snapshot(self) -> dict[str, Any]:
        weights = copy.deepcopy(self.problem.control.state_dict())
        return self._describe(self.problem) | {"state_dict": weights}


def restore_problem(stored: Mapping[str, Any], problem: Problem) -> None:
    """Checks that a checkpoint or a snapshot is the problem's, and loads it."""
    if stored["problem"] != (name := problem.display_name):
        raise InputError(f"The checkpoint is of the problem {stored['problem']}, not of {name}.")
    there, here = (
        {key: tuple(v.shape) for key, v in state.items() if not key.endswith("_extra_state")}
        for state in (stored["state_dict"], problem.control.state_dict())
    )
    for key in sorted(there.keys() | here.keys()):
        if there.get(key) != here.get(key):
            raise InputError(
                f"The checkpoint does not fit this control: `{key}` is {there.get(key, 'absent')} "
                f"there and {here.get(key, 'absent')} here. Has the mesh or the network changed?"
            )
    write_parameters(problem, stored.get("parameters", {}))
    problem.control.load_state_dict(stored["state_dict"])


def _after(move: Mapping[str, Any], problem: Problem) -> Problem:
    return rebuilt(problem, type(mesh_of(problem))(**move["mesh"]), move["points"])


def _replace(problem: Problem, other: Problem) -> Callable[[], None]:
    """The problem and its controls stay the same objects, so whoever holds one has the result.

    Returns a function that undoes it.
    """
    before, root = vars(problem), problem.control
    own, theirs = (
        [x for x in p.control.modules() if isinstance(x, Control)] for p in (problem, other)
    )
    copies = [*map(copy.copy, own)]

    def take(state: dict[str, Any], parts: list[Control]) -> None:
        for part, successor in zip(own, parts, strict=True):
            part.become(successor)
        problem.__dict__, problem.control = state, root

    take(vars(other), theirs)
    return partial(take, before, copies)


def _make_problem(phase: Phase, last: Problem, seed: int) -> Problem:
    """The phase's own problem. A function gets the same random numbers when a fit is resumed."""
    if isinstance(phase.own_problem, Problem):
        return phase.own_problem
    assert phase.own_problem is not None
    with isolate_rng(), torch.enable_grad():
        random.seed(seed)
        np.random.seed(divmod(seed, 2**32))
        torch.manual_seed(random.getrandbits(63))
        problem = phase.own_problem(last)
    if not isinstance(problem, Problem):
        raise InputError(f"The phase {phase.name} must make a Problem, not {problem!r:.60}.")
    return problem


def reassess(checkpoint: dict[str, Any], strategy: Plan) -> None:
    """Keeps the trained values and the history, and drops what was concluded from other inputs."""
    strategy.restore(checkpoint)
    (optimizers, schedulers), callbacks = strategy.configure_optimizers(), checkpoint["callbacks"]
    checkpoint["optimizer_states"] = [optimizer.state_dict() for optimizer in optimizers]
    checkpoint["lr_schedulers"] = [config["scheduler"].state_dict() for config in schedulers]
    for key in [key for key in callbacks if key.startswith(("EarlyStopping", "ModelCheckpoint"))]:
        del callbacks[key]
    if strategy.point is not None:
        phase = strategy.phase
        phase.setup(phase.problem, strategy.phases)  # It forgets the multipliers.
        phase.descent.point = phase.descent.measure(
            lambda: phase.evaluate(phase.draw(phase.progress.steps))
        )
        phase.progress.stop_reason = phase.progress.kept_step = None
        callbacks[strategy.state_key] = strategy.state_dict() | {"best": None, "latest": None}
