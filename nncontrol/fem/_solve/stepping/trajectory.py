"""The sweeps that differentiate a chain of solves through time."""

from collections.abc import Iterator, Sequence

import numpy as np

from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._solve.equation import Solution
from nncontrol.fem._solve.stepping.march import March, weighted


class Trajectory(March):
    """In a stage, policies act, the equation is solved, and the rates and the history advance."""

    def _before(self, solution: Solution) -> Directions:
        """The state, the rates and the history from which a stage set out."""
        return {i: solution.z[:, self._equation.variables.slices[i]] for i in self._carried}

    def _zeros(self, k: int) -> Directions:
        """For all that a stage hands on, which includes the actions."""
        sizes = self._equation.variables.sizes
        return {i: np.zeros((len(self._z), sizes[i], k)) for i in (*self._carried, *self._feedback)}

    def _initial(self, tangents: Directions, k: int) -> Directions:
        now = self._zeros(k) | {i: tangents[i] for i in self._carried if i in tangents}
        start = self._schedule.start
        return now | start.jvp(self._moves(0, tangents, now)) if start else now

    def _moves(self, s: int, tangents: Directions, now: Directions) -> Directions:
        """The tangents of the variables of stage s."""
        moves = tangents | now
        for i in self._series.keys() & tangents.keys():
            by_level = tangents[i].reshape(*self._series[i].shape, -1).swapaxes(0, 1)
            moves |= self._read(i, s, by_level.__getitem__)
        return moves

    def _jvp(
        self, number: int, tangents: Directions, now: Directions
    ) -> Iterator[tuple[int, Solution, Directions, Directions]]:
        """For each stage of a stretch: its solution, and the tangents that go in and come out."""
        for s, solution in zip(self._stretches[number], self._solutions(number), strict=True):
            moves, (n, acting) = self._moves(s, tangents, now), self._acting(s)
            for i, feedback in acting.items():
                moves[i] = feedback.jvp(n, self._before(solution), now, tangents.get(i))
            k = now[0].shape[2]
            now = self._schedule.advance(s, now, solution.jvp(moves, k))
            now |= {i: moves[i] for i in self._feedback}
            for update in self._schedule.updates:
                now |= update.jvp(solution.z, moves | {self._equation.unknown: now[0]}, k)
            yield s, solution, moves, now

    def jvp(self, tangents: Directions, k: int) -> np.ndarray:
        now, out = self._initial(tangents, k), np.zeros((len(self._z), self._size, k))
        self._record(out, 0, now)
        for number in range(len(self._stretches)):
            for s, _, _, now in self._jvp(number, tangents, now):  # noqa: B020
                self._record(out, s, now)
        return out

    def _weigh(self, weights: np.ndarray, s: int, carried: Directions) -> Directions:
        """Add the weights of the outputs of stage s to those carried back from later ones."""
        for i, place, weight in self._places.get(s, ()):
            own = weighted(weights[:, place], weight)
            carried[i] = carried[i] + own if i in carried else own
        return carried

    def _retreat(
        self, s: int, solution: Solution, weights: Directions, variables: Sequence[int]
    ) -> Directions:
        """From the weights of all that a stage hands on to those of its unknown and `variables`."""
        unknown = self._equation.unknown
        of_state, passed = self._schedule.retreat(s, weights)
        passed[unknown] = of_state
        for i in self._feedback.keys() & weights.keys():
            passed[i] = weights[i]
        for update in self._schedule.updates:
            _join(passed, update.vjp(solution.z, weights, [*variables, unknown]))
        return passed

    def _totals(self, wanted: Sequence[int], k: int) -> tuple[Directions, list[int]]:
        """Zero gradients for the inputs that are not carried, and the variables that feed them."""
        totals, variables = {}, [*self._carried, *self._feedback]
        for i in wanted:
            if i in self._feedback:
                totals[i] = np.zeros((1, self._feedback[i].size, k))
            elif i not in self._carried:
                levels = len(self._schedule.times) if i in self._series else 1
                totals[i] = np.zeros((len(self._z), levels * self._equation.variables.sizes[i], k))
                variables += [reader for reader, _ in self._schedule.readers.get(i, [(i, 0)])]
        return totals, variables

    def _add(self, totals: Directions, s: int, gradients: Directions) -> None:
        for i, total in totals.items():
            if i in self._series:
                by_level = total.reshape(*self._series[i].shape, -1)
                for reader, level, weight in self._schedule.reads(i, s):
                    part = gradients.get(reader, 0.0)
                    by_level[:, level] += part if weight == 1 else weight * part
            else:
                total += gradients.get(i, 0.0)

    def _through_policies(self, s: int, solution: Solution, gradients: Directions) -> Directions:
        """Takes the gradients by actions out, and returns them.

        If the policies act in this stage, gradients by their parameters take their place.
        """
        actions, (n, acting) = {i: gradients.pop(i) for i in self._feedback}, self._acting(s)
        for i, feedback in acting.items():
            _join(gradients, feedback.vjp(n, self._before(solution), actions[i]))
        return actions

    def _handed_back(self, s: int, gradients: Directions, actions: Directions) -> Directions:
        held = {} if self._schedule.stages.first[s] else actions
        return {i: gradients[i] for i in self._carried} | held

    def _finish(self, totals: Directions, carried: Directions) -> Directions:
        """The gradients by all inputs, given those by what the first stage sets out from."""
        gradients = self._schedule.start.vjp(carried) if self._schedule.start else {}
        self._add(totals, 0, gradients)
        return carried | gradients | totals

    def vjp(self, weights: np.ndarray, wanted: Sequence[int]) -> Directions:
        totals, variables = self._totals(wanted, weights.shape[2])
        carried = self._zeros(weights.shape[2])
        for number, stretch in reversed(list(enumerate(self._stretches))):
            for s, solution in zip(stretch[::-1], self._solutions(number)[::-1], strict=True):
                passed = self._retreat(s, solution, self._weigh(weights, s, carried), variables)
                gradients = solution.vjp(passed.pop(self._equation.unknown), variables)
                _join(gradients, passed)
                actions = self._through_policies(s, solution, gradients) if self._feedback else {}
                self._add(totals, s, gradients)
                carried = self._handed_back(s, gradients, actions)
        return self._finish(totals, self._weigh(weights, 0, carried))

    def hvp(
        self, weight: np.ndarray, tangents: Directions, wanted: Sequence[int], k: int
    ) -> Directions:
        starts = [self._initial(tangents, k)]
        for number in range(len(self._stretches) - 1):
            for *_, now in self._jvp(number, tangents, starts[-1]):  # noqa: B007
                pass
            starts.append(now)

        totals, variables = self._totals(wanted, k)
        unknown, fed = self._equation.unknown, [*self._carried, *self._feedback]
        carried, dcarried = self._zeros(1), self._zeros(k)
        for number in reversed(range(len(self._stretches))):
            for s, solution, moves, now in list(self._jvp(number, tangents, starts[number]))[::-1]:
                passed = self._retreat(s, solution, self._weigh(weight, s, carried), fed)
                multiplier = solution.adjoint(of_state := passed.pop(unknown))
                gradients = solution.vjp(of_state, fed, multiplier)
                actions = self._through_policies(s, solution, _join(gradients, passed))

                passed = self._retreat(s, solution, dcarried, variables)
                for update in self._schedule.updates:
                    both, by = moves | {unknown: now[0]}, [*variables, unknown]
                    _join(passed, update.hvp(solution.z, carried, both, by, k))
                of_state = passed.pop(unknown)
                changes = solution.second_order(multiplier, moves, now[0], variables, of_state)
                dactions = self._through_policies(s, solution, _join(changes, passed))
                n, acting = self._acting(s)
                for i, feedback in acting.items():
                    before = self._before(solution)
                    _join(changes, feedback.hvp(n, before, actions[i], moves, tangents.get(i)))
                self._add(totals, s, changes)
                carried = self._handed_back(s, gradients, actions)
                dcarried = self._handed_back(s, changes, dactions)
        return self._finish(totals, dcarried)


def _join(gradients: Directions, more: Directions) -> Directions:
    for i, part in more.items():
        gradients[i] = gradients[i] + part if i in gradients else part
    return gradients
