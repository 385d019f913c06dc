"""Draws against posteriors that are known exactly, or by quadrature."""

import numpy as np
import pytest
import torch
from posteriors import assert_distributed, fit, marginals
from pytest import approx
from scipy import stats
from ufl import TestFunction, dx

from nncontrol import InputError, Problem, SolveError, fem, optim, priors, sample
from nncontrol._sampling.curvature import Mode
from nncontrol._sampling.density import Density
from nncontrol.controls import FieldControl, ScalarControl, VectorControl
from nncontrol.data import Measurements

pytestmark = pytest.mark.filterwarnings("ignore:The effective sample")
slow = pytest.mark.slow


def check(problem, cdfs, draws=300, least=100):
    """Each entry has its distribution, and an effective sample size that shows it."""
    found = sample(problem, draws, 2, progress=False)
    values = torch.cat([v.reshape(2 * draws, -1) for v in found.values()], dim=1)
    sizes = torch.cat([torch.minimum(found.ess[k], found.ess_tail[k]).ravel() for k in found])
    for entry, cdf in cdfs.items() if isinstance(cdfs, dict) else enumerate(cdfs):
        assert sizes[entry] > least
        assert_distributed(values[:, entry], cdf, float(sizes[entry]))
    return found


def test_a_gaussian_of_any_scales_is_followed_exactly():
    matrix = torch.tensor([[1e-9, 1e6], [1e-9, 1.001e6]], dtype=torch.float64)
    problem = fit(lambda x: matrix @ x, {"x": VectorControl([1e9, 1e-6])}, [1.0, 2.0], 0.1)
    inverse = np.linalg.inv(matrix.numpy())
    exact = map(stats.norm, inverse @ [1, 2], 0.1 * np.linalg.norm(inverse, axis=1))
    found = check(problem, [normal.cdf for normal in exact], 200)
    assert found.acceptance > 0.999 and found.solves < 5 * 400


@slow
def test_bounds_that_press_hard_or_alone_confine():
    control = VectorControl([1.0, 1, 0.5, 3], lower=[0, 0, 0, 3], upper=[np.inf, np.inf, 1, 3])
    problem = fit(lambda x: x[:2], {"x": control}, [-300, 0])
    exact = stats.truncnorm(300, np.inf, -300), stats.halfnorm, stats.uniform
    found = check(problem, [distribution.cdf for distribution in exact], least=60)
    assert (found["x"] >= 0).all() and (found["x"][..., 3] == 3).all()


@slow
def test_a_log_scale_does_not_change_the_posterior():
    controls = {"a": ScalarControl(3.0, log=True), "b": ScalarControl(1.0, log=True, upper=2)}
    problem = fit(lambda a, b: torch.stack([a, b]), controls, [-1, 1])
    check(problem, [stats.truncnorm(1, np.inf, -1).cdf, stats.truncnorm(-1, 1, 1).cdf], least=60)


@slow
def test_a_banana():
    problem = fit(lambda a, b: torch.stack([a, b - a**2]), _scalars("ab"), [0.5, 0], [1, 0.4])
    grid = np.linspace(-6, 6, 601), np.linspace(-3, 36, 1001)
    cdfs = marginals(lambda a, b: (a - 0.5) ** 2 + ((b - a * a) / 0.4) ** 2, *grid)
    check(problem, cdfs, least=30)


@slow
def test_the_heavy_tails_of_a_robust_misfit():
    class Robust(Problem):
        def misfit(self, residual):
            return optim.student_t(residual, dof=2)

    check(fit(lambda x: x[None], _scalars("x"), [1], cls=Robust), [stats.t(2, 1).cdf], least=60)


def test_a_likelihood_of_ones_own():
    def logistic(residual):
        return optim.Objective.of(4 * (residual / 2).cosh().log().sum())

    problem = fit(lambda x: x[None], _scalars("x"), [1], misfit=logistic)
    check(problem, [stats.logistic(1).cdf], 150, 40)


@slow
def test_the_density_is_zero_where_the_layer_says_that_there_is_no_state():
    def layer(x):
        if x > 0.5:
            raise SolveError("No state.")
        return x[None]

    with pytest.warns(UserWarning, match="solves failed"):
        found = check(fit(layer, _scalars("x"), [0]), [stats.truncnorm(-np.inf, 0.5).cdf], least=60)
    assert 0 < found.failed < found.solves and found["x"].max() <= 0.5


@slow
def test_a_kink_that_holds_the_mode():
    class Sparse(Problem):
        def regularization(self, x):
            return 2 * x.abs()

    cdfs = marginals(lambda x: (x - 0.3) ** 2 + 2 * abs(x), np.linspace(-6, 6, 2001))
    check(fit(lambda x: x[None], _scalars("x"), [0.3], cls=Sparse), cdfs, 200, 60)


def test_priors_and_regularisation_count_and_held_out_experiments_do_not():
    class Regularised(Problem):
        def regularization(self, x):
            return 3 * optim.squares(x - 1)

    def layer(x, gain):
        assert 9 not in gain
        return x * gain

    controls = {"x": ScalarControl(0.0, prior=priors.Gaussian(-1, 0.5))}
    options = {"experiments": {"a": [1.0], "b": [2.0], "c": [9.0]}, "holdout": ["c"]}
    problem = fit(layer, controls, [[1], [3], [50]], cls=Regularised, **options)
    check(problem, [stats.norm((1 + 6 + 3 - 4) / 12, 12**-0.5).cdf], 150, 50)


def line(cells):
    return fem.FunctionSpace(fem.Mesh.interval(0, 1, cells), ("Lagrange", 1))


@slow
def test_a_field_and_a_number_under_a_linear_map():
    V = line(60)
    prior, matrix = priors.Matern(V, 2.0, 0.3, 1.0), torch.randn(5, V.dim, dtype=torch.float64)
    controls = {"m": FieldControl(V, prior=prior), "offset": ScalarControl(0.0)}
    problem = fit(lambda m, offset: matrix @ m + offset, controls, np.arange(5), 0.1)
    whole = torch.cat([matrix, torch.ones(5, 1)], dim=1) / 0.1
    precision = torch.block_diag(prior.precision(torch.eye(V.dim)), torch.zeros(1, 1))
    covariance = torch.linalg.inv(whole.T @ whole + precision)
    mean = covariance @ (whole.T @ torch.arange(5.0).double() / 0.1 + precision.sum(1))
    cdfs = {i: stats.norm(mean[i], covariance[i, i].sqrt()).cdf for i in (0, 17, 60, 61)}
    assert check(problem, cdfs, 150, 60).acceptance > 0.95


@slow
@pytest.mark.parametrize("log", [False, True])
def test_a_field_on_its_bound_agrees_with_rejection(log):
    V = line(60)
    prior = priors.Matern(V, 1.0, 1.0, 0.5)
    control = FieldControl(V, 1.0, prior=prior, **({"log": True} if log else {"lower": 0}))
    pool = prior.sample(100_000, seed=0)
    kept = pool[(pool.min(1).values > 0) & (torch.rand(len(pool)) < (-2 * pool[:, 30] ** 2).exp())]
    cdfs = {i: stats.ecdf(kept[:, i].numpy()).cdf.evaluate for i in (0, 30, 45)}
    check(fit(lambda m: m[30:31], {"m": control}, [0], 0.5), cdfs, 200, 40)


@slow
def test_the_cost_of_a_draw_does_not_grow_with_the_mesh():
    found = []
    for cells in (20, 2000):
        control = FieldControl(V := line(cells), prior=priors.Matern(V, 1.0, 0.4))
        sensors = [cells // 4, cells // 2]
        problem = fit(lambda m, at=sensors: m[at].exp(), {"m": control}, [1, 2], 0.4)
        found.append(sample(problem, 100, 1, progress=False))
    assert found[1].solves < 2 * found[0].solves and found[1].acceptance > 0.7


@pytest.mark.parametrize("cells", [6, pytest.param(60, marks=slow)])
def test_a_smooth_prior_leaves_the_level_to_the_data(cells):
    V, at = line(cells), [cells // 3, cells // 2]
    control = FieldControl(V, prior=priors.Smooth(V, 2.0))
    steps, rows = np.diff(np.eye(V.dim), axis=0), np.eye(V.dim)[at] / 0.1
    covariance = np.linalg.inv(2 * cells * steps.T @ steps + rows.T @ rows)
    mean = covariance @ rows.T @ [500, 510]
    cdfs = {i: stats.norm(mean[i], covariance[i, i] ** 0.5).cdf for i in (0, at[0], cells)}
    check(fit(lambda m: m[at], {"m": control}, [50, 51], 0.1), cdfs, 100, 40)
    with pytest.raises(InputError, match="improper"):
        sample(fit(lambda m: (m[at].exp().log()).diff(), {"m": control}, [1], 0.1), progress=False)


def test_a_prior_that_gives_no_gaussian_is_refused():
    V = line(4)
    for prior, cause in (
        (priors.TotalVariation(V, 1), "variation"),
        (priors.Smooth(V, "evidence"), "not known yet"),
    ):
        with pytest.raises(InputError, match=cause):
            sample(fit(lambda m: m[:1], {"m": FieldControl(V, prior=prior)}, [1]), progress=False)


@pytest.mark.parametrize("own", [False, True])
def test_the_curvature_of_many_unknowns_comes_from_the_jacobian(own):
    """Unless the likelihood is one's own. Either way, it is the Hessian where the fit is exact."""
    V, G, calls = line(60), torch.randn(40, 62, dtype=torch.float64), []
    prior = priors.Matern(V, 0.5, 0.3, 2.0)
    controls = {"m": FieldControl(V, prior=prior, log=True), "a": ScalarControl(2.0, log=True)}

    def model(m, a):
        calls.append(None)
        return G @ (torch.cat([m, a[None]]) - 2)

    options = {"misfit": lambda r: optim.Objective.of(r @ r)} if own else {}
    density = Density(fit(model, controls, np.zeros(40), 0.5, **options))
    with density.borrowed():
        root = Mode(density, density.start).reference.colour(np.eye(62))
    G[:, -1] *= 2  # The number is sampled in its logarithm.
    hessian = 4 * G.T @ G + torch.block_diag(prior.precision(torch.eye(61)), torch.zeros(1, 1))
    assert root @ hessian.numpy() @ root.T == approx(np.eye(62), abs=0.02)
    assert (len(calls) > 100) == own


def test_the_gradient_is_that_of_the_energy():
    V = line(3)
    controls = {
        "m": FieldControl(V, 2.0, log=True, prior=priors.Matern(V, 1.0, 0.5, 1.0)),
        "x": VectorControl([1.0, 2, 3], log=True, lower=[0, 2, 0], upper=[9, 2, 9]),
    }
    density = Density(fit(lambda m, x: m[:3] * x, controls, [1, 2, 3]))
    with density.borrowed():
        x, steps = density.start + 0.1, 1e-6 * np.eye(density.size)
        slopes = [(density(x + step)[0] - density(x - step)[0]) / 2e-6 for step in steps]
        assert density(x)[1] == approx(slopes, rel=1e-6)


def coverage(make, truths):
    """The share of the true values within the 90 % intervals, if the truths are the prior's."""
    inside = []
    for seed, truth in enumerate(truths):
        problem = make(torch.tensor(truth), np.random.default_rng([1, seed]))
        found = sample(problem, 60, 1, seed, progress=False).summary()["x"]
        inside += ((found["lower"].numpy() < truth) & (truth < found["upper"].numpy())).tolist()
    print(f"{sum(inside)} of {len(inside)}")
    return np.mean(inside)


@slow
def test_intervals_cover_the_truth_of_a_nonlinear_map():
    def make(truth, random):
        readings = truth.exp().numpy() + 0.5 * random.standard_normal(25)
        control = VectorControl(np.full(25, 0.5), lower=0, upper=1)
        return fit(torch.exp, {"x": control}, readings, 0.5)

    assert coverage(make, np.random.default_rng(0).random((4, 25))) == approx(0.9, abs=0.09)


@slow
def test_intervals_cover_the_truth_of_a_pde():
    V = line(20)
    Q = fem.FunctionSpace(V.mesh, ("DG", 0))
    u, v, f = fem.Function(V), TestFunction(V), fem.Function(Q)
    bcs = [fem.DirichletBC(V, 0.0, "boundary")]
    layer = fem.PDELayer((u.dx(0) * v.dx(0) - f * v) * dx, u, [f], bcs)

    def make(truth, random):
        readings = layer(truth).numpy() + 1e-3 * random.standard_normal(V.dim)
        data = Measurements(V, V.dof_coordinates, readings, sigma=1e-3)
        return Problem(layer, {"x": FieldControl(Q, prior=priors.Gaussian(0, 1))}, data)

    truths = np.random.default_rng(0).standard_normal((8, Q.dim))
    assert coverage(make, truths) == approx(0.9, abs=0.08)


def _scalars(names):
    return {name: ScalarControl(0.0) for name in names}
