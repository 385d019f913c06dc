from types import SimpleNamespace

import numpy as np
import pytest
from posteriors import marginals
from scipy import stats

from nncontrol._sampling.coordinates import Affine
from nncontrol._sampling.density import Violated
from nncontrol._sampling.reference import Reference
from nncontrol._sampling.trajectory import Transition


class Quartic(SimpleNamespace):
    size, fields, walls, lower = 1, (), Affine(np.zeros((0, 1)), np.zeros(0)), np.array([-np.inf])

    def __call__(self, x):
        if x[0] > self.limit:
            raise Violated(np.ones(1))
        return float(x[0] ** 4 + x[0]), 4 * x**3 + 1


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "limit"), [(0.8, np.inf), (np.inf, 0.8)])
def test_a_transition_keeps_the_density_though_its_steps_are_cut_and_bounce(bound, limit):
    """Exact draws must stay exact, so the test's size does not depend on how well chains mix."""
    density = Quartic(upper=np.array([bound]), limit=limit)
    grid, random, origin = np.linspace(-3, 0.8, 4001), np.random.default_rng(0), np.array([0.3])
    reference = Reference(density, origin, np.array([1.5]), np.zeros((0, 1)), np.zeros((0, 0)))
    (cdf,) = marginals(lambda x: 2 * (x**4 + x), grid)
    before = np.interp((np.arange(3000) + 0.5) / 3000, cdf(grid), grid)
    starts = (reference.point((x - origin) / 1.5) for x in before)
    moves = [Transition(reference, start, 1.0, random) for start in starts]
    after = np.array([move.point.x[0] for move in moves])
    assert np.mean([move.acceptance for move in moves]) < 0.6 < np.mean(after != before)
    assert stats.kstest(after, cdf).pvalue > 0.05
