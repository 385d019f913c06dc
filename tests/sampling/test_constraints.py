"""Draws under constraints. `test_random.py` has linear ones in two dimensions."""

import numpy as np
import pytest
from posteriors import assert_distributed, fit, marginals
from pytest import approx
from scipy import stats
from ufl import TestFunction, dx

from nncontrol import InputError, Problem, fem, optim, priors, sample
from nncontrol._sampling.density import Density
from nncontrol.controls import FieldControl, ScalarControl, VectorControl
from nncontrol.data import Measurements

pytestmark = pytest.mark.filterwarnings("ignore:The effective sample")
slow = pytest.mark.slow
V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 10), ("Lagrange", 1))


def under(terms):
    def constraints(self, state, x):
        return dict(zip("abc", terms(state, x), strict=False))

    return type("Own", (Problem,), {"constraints": constraints})


def direct(terms, readings, sigma=1.0, **options):
    """Each entry of x is read."""
    control = VectorControl(np.full(len(readings), 0.25), **options)
    return fit(lambda x: x, {"x": control}, readings, sigma, cls=under(lambda _, x: terms(x)))


def check(problem, cdf, count=300, least=40):
    """The first entry has this distribution."""
    draws = sample(problem, count, 1, progress=False)
    size = float(min(draws.ess["x"].ravel()[0], draws.ess_tail["x"].ravel()[0]))
    assert size > least
    assert_distributed(draws["x"].reshape(count, -1)[:, 0], cdf, size)
    return draws["x"][0]


@slow
def test_an_order_that_begins_in_its_corner():
    problem = direct(lambda x: [optim.at_least(x.diff(), 0)], np.zeros(8))
    assert (check(problem, lambda x: 1 - stats.norm.sf(x) ** 8).diff() >= 0).all()


@slow
def test_a_limit_that_is_a_billion_deviations_from_zero():
    problem = direct(lambda x: [optim.at_most(x, 1e9)], [1e9 + 3])
    check(problem, stats.truncnorm(-np.inf, -3, 1e9 + 3).cdf, least=30)


@slow
def test_shares_that_only_their_sum_and_signs_confine():
    problem = direct(lambda x: [optim.equal(x.sum(), 1)], np.zeros(4), 1e5, lower=0)
    x = check(problem, stats.beta(1, 3).cdf)
    assert (x >= 0).all() and x.sum(1).numpy() == approx(1, abs=1e-14)


@slow
@pytest.mark.parametrize("sigma", [0.5, 1e3])
def test_a_disk(sigma):
    problem = direct(lambda x: [optim.at_most(x.square().sum(), 1)], [1.5, 0], sigma)
    (cdf,) = marginals(
        lambda x: (
            ((x - 1.5) / sigma) ** 2 - 2 * np.log(stats.norm.cdf(np.sqrt(1 - x**2) / sigma) - 0.5)
        ),
        np.linspace(-1, 1, 2001),
    )
    assert (check(problem, cdf).norm(dim=1) <= 1).all()


@slow
def test_a_gap_between_two_parts():
    problem = direct(lambda x: [optim.at_least(x.abs(), 1)], [0.3])
    (cdf,) = marginals(lambda x: (x - 0.3) ** 2 + 1e3 * (abs(x) < 1), np.linspace(-6, 6, 1201))
    assert (check(problem, cdf).abs() >= 1).all()


@slow
def test_a_limit_on_a_state():
    u, v, f = fem.Function(V), TestFunction(V), fem.Constant(V.mesh)
    bcs = [fem.DirichletBC(V, 0.0, "boundary")]
    layer = fem.PDELayer((u.dx(0) * v.dx(0) - f * v) * dx, u, [f], bcs)
    cls = under(lambda state, _: [optim.at_most(state, 1.0)])  # Its peak is f / 8.
    problem = cls(layer, {"x": ScalarControl(1.0)}, Measurements(V, [0.5], [1.0], sigma=0.125))
    assert check(problem, stats.truncnorm(-np.inf, 0, 8).cdf, 200).max() <= 8 + 1e-12


@slow
def test_a_number_that_only_constraints_confine():
    cls = under(lambda _, x: [optim.at_least(x[0], 0), optim.at_most(x[0], 1e-9)])
    problem = fit(lambda x: x[1:], {"x": VectorControl([0.0, 1.0])}, [0], cls=cls)
    check(problem, stats.uniform(0, 1e-9).cdf, 200, 30)


@slow
def test_a_field_on_its_bounds_under_a_limit_on_its_sum():
    control = FieldControl(V, 0.1, lower=0, prior=priors.Gaussian(0, 1e3))
    cls = under(lambda _, m: [optim.at_most(m.sum(), 2)])
    problem = fit(lambda m: m, {"x": control}, np.full(V.dim, -1e3), 1e3, cls=cls)
    x = check(problem, stats.beta(1, V.dim, scale=2).cdf, least=30)
    assert (x >= 0).all() and (x.sum(1) <= 2 + 1e-12).all()


def test_the_gradient_follows_the_entries_that_equalities_tie():
    def terms(x):
        return [optim.equal(x[0] + 2 * x[1], 1), optim.equal(3 * x[0] + 6 * x[1], 3)]

    density = Density(direct(terms, [1, 2, 3]))
    with density.borrowed():
        x, steps = density.start + 0.1, 1e-6 * np.eye(2)
        slopes = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in steps]
        assert density(x)[1] == approx(slopes, rel=1e-6)


@pytest.mark.parametrize(
    "value", [lambda x: x.abs(), lambda x: x.clamp(max=1e6), lambda x: (x - 5) ** 2 - 1e18]
)
def test_what_is_linear_only_near_the_start_is_no_wall(value):
    density = Density(direct(lambda x: [optim.at_most(value(x), 2), optim.at_most(x, 3)], [0]))
    assert density.curved.tolist() == [0] and density.walls.shift.tolist() == [-3]


def test_draws_do_not_go_on_under_other_limits():
    draws = sample(direct(lambda x: [optim.at_most(x, 5)], [0]), 1, 1, progress=False)
    with pytest.raises(InputError, match="problem has changed"):
        sample(direct(lambda x: [optim.at_most(x, 6)], [0]), 2, 1, resume=draws)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda x: [optim.equal(x.square().sum(), 1)], "`a` cannot be sampled.*linear"),
        (lambda x: [optim.at_most(x, 0), optim.at_least(x, 1)], "No values.*room"),
        (lambda x: [optim.at_most(x[0], 1), optim.at_least(x[0], 1)], "No values.*room"),
        (lambda x: [optim.equal(x, 1)], "nothing to sample"),
        (lambda x: [x], "must return named terms"),
    ],
)
def test_what_cannot_be_met_or_followed_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        sample(direct(terms, [0, 0]), progress=False)


def test_an_equality_of_a_field_is_refused():
    control = FieldControl(V, prior=priors.Matern(V, 1.0, 0.3))
    cls = under(lambda _, m: [optim.equal(m.sum(), 0)])
    with pytest.raises(InputError, match="scalars or vectors"):
        sample(fit(lambda m: m[:1], {"x": control}, [0], cls=cls))
