"""The sensors that leave the least variance: a greedy choice, and then exchanges.

Only the directions that some reading informs can change, so all is done in those: the eigenvectors
of the posterior with every candidate. In them the prior is standard normal, or else flat.
"""

from typing import Any

import torch
from torch import Tensor

from nncontrol._core.costs import CALL, NUMBER
from nncontrol._core.progress import counted
from nncontrol.optim._derivatives import Derivative, identity
from nncontrol.optim._posterior import Posterior

_FLAT = 1e12  # the deviation that stands for no prior
_BUDGET = 0.5  # the cost that further starts of the search may have
_RANGE = 1e8  # Variances that differ by more leave too few digits in a difference.


class Design:
    """A choice among the sensors whose `readings`, ``(candidates, r)``, are in the `posterior`.

    Its variance is the expected square of the error of the `values`, in the sparse `metric`.
    """

    def __init__(self, posterior: Posterior, readings: Tensor, values: Tensor, metric: Any) -> None:
        vectors, misfit = posterior.gaussian.eigenvectors, posterior.readings
        rows = (
            posterior.derivative.matrix(torch.inf, vectors) * posterior.precisions[:, None] ** 0.5
        )
        own = next(
            s for t, s in zip(misfit.terms, misfit.spans, strict=True) if t.tensor is readings
        )
        self._rows = rows[own].reshape(*readings.shape, -1)
        if readings.shape[1] > len(vectors):
            self._rows = torch.linalg.qr(self._rows, "r").R
        prior = identity(len(vectors)) / _FLAT ** posterior.gaussian.eigenvalues.isinf().double()
        self._known = torch.linalg.qr(
            torch.cat([rows[: own.start], rows[own.stop :], prior]), "r"
        ).R
        moves = Derivative([values], posterior.variables.tensors).jvp(vectors)
        gram = moves @ torch.from_numpy(metric @ moves.numpy().T)
        self._target = torch.linalg.cholesky(gram + (1e-11 * gram.diagonal() + 1e-300).diag())

    def best(self, count: int) -> list[int]:
        """No exchange of one sensor improves it. A cheap search starts from several first ones."""
        self._choose([], self._known)
        starts = 1 + int(_BUDGET / (10 * count * (CALL + NUMBER * self._rows.numel())))
        firsts = self._gains().argsort(descending=True, stable=True)[:starts].tolist()
        return min(self._search(first, count) for first in firsts)[1]

    def _search(self, first: int, count: int) -> tuple[float, list[int]]:
        self._choose([first], self._known)
        for _ in counted(range(count - 1), "sensors"):
            self._take(int(self._gains().argmax()), 1)
        # Without one sensor the variance may be infinite. A faint prior keeps it in range.
        faint = self._target.T / (_RANGE * self._choose(self._chosen, self._known)) ** 0.5
        least = self._choose(self._chosen, known := torch.cat([self._known, faint]))
        while True:
            for sensor in counted(best := list(self._chosen), "exchanges"):
                self._take(sensor, -1)
                self._take(int(self._gains().argmax()), 1)
            if not (variance := self._choose(self._chosen, known)) < least * (1 - 1e-10):
                return least, best
            least = variance

    def _choose(self, chosen: list[int], known: Tensor) -> float:
        """Goes to coordinates in which the posterior with these is white. Gives its variance."""
        root = torch.linalg.qr(torch.cat([known, *self._rows[chosen]]), "r").R
        self._chosen, self._before, rows = chosen, known, self._rows.flatten(0, 1)
        self._white = torch.linalg.solve_triangular(root, rows, upper=True, left=False).contiguous()
        self._errors = torch.linalg.solve_triangular(root.T, self._target, upper=False)
        self._covariances = self._white @ self._errors
        return float(self._errors.square().sum())

    def _take(self, sensor: int, sign: int) -> None:
        """Adds a sensor or removes it, by a change of low rank where that keeps enough digits."""
        self._chosen = [i for i in self._chosen if i != sensor] + [sensor] * (sign > 0)
        own = self._white.view_as(self._rows)[sensor]
        _, singular, basis = torch.linalg.svd(own, full_matrices=False)
        precisions = 1 + sign * singular**2
        if precisions.max() > _RANGE or precisions.min() < 1 / _RANGE:
            self._choose(self._chosen, self._before)
            return
        seen, errors, factors = self._white @ basis.T, basis @ self._errors, precisions.rsqrt()
        self._white.addmm_(seen * (factors - 1), basis)
        self._errors.addmm_(basis.T * (factors - 1), errors)
        self._covariances.addmm_(seen * (factors**2 - 1), errors)

    def _gains(self) -> Tensor:
        """What each further sensor would take off the variance."""
        white, covariances = (x.view_as(self._rows) for x in (self._white, self._covariances))
        spread = white @ white.mT
        spread.diagonal(0, 1, 2).mul_(1 + 1e-14).add_(1)
        root = torch.linalg.cholesky(spread)
        gains = torch.linalg.solve_triangular(root, covariances, upper=False).norm(dim=(1, 2)) ** 2
        gains[self._chosen] = -torch.inf
        return gains
