"""Where the Laplace approximation holds, and where it is refused."""

import json

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from ufl import TestFunction, dx

from nncontrol import InputError, Problem, fem, optim, priors
from nncontrol.controls import FieldControl, NeuralControl, ScalarControl, VectorControl
from nncontrol.data import DofData
from nncontrol.optim import _gaussian, _walls

pytestmark = pytest.mark.filterwarnings("ignore:The residuals are")
REFUSED = r"nncontrol\.sample"


class Formula(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def tensor(values, grad=False):
    return torch.tensor(np.asarray(values, float), requires_grad=grad)


def problem_of(model, x, readings, sigma=1.0, penalty=None, limits=None, misfit=None, **options):
    control = x if isinstance(x, torch.nn.Module) else VectorControl(x, **options)
    data = DofData(np.arange(len(readings)), readings, sigma=sigma)
    problem = Problem(Formula(model), {"x": control}, data, misfit=misfit)
    if penalty:
        problem.regularization = penalty
    if limits:
        problem.constraints = lambda state, x: {"limit": limits(x)}
    return problem


def std(problem):
    return optim.laplace(problem).std(problem.control.value()).numpy()


def same(x):
    return x * 1


@pytest.mark.parametrize("size", [2, 60])
@pytest.mark.parametrize("at", [0.0, 1e-9])
@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: 9 * optim.norm(x[:, None], dim=1),
        lambda x: 9 * optim.norm(x.reshape(-1, 2), dim=1),
        lambda x: 9 * optim.norm(x),
        lambda x: 9 * x.abs().sum(),
        lambda x: 9 * (x * x + 1e-12).sqrt().sum(),
    ],
)
def test_kinks_are_refused(penalty, at, size):
    with pytest.raises(InputError, match=REFUSED):
        std(problem_of(same, [at] * size, [0.5] * size, penalty=penalty))
    x = tensor([at] * size, grad=True)
    with pytest.raises(InputError, match=REFUSED):
        optim.laplace([x], optim.squares(x - 0.5), penalty(x), noise_known=True)
    with pytest.raises(InputError, match="does not hold"):
        optim.laplace([x], lambda: optim.squares(x - 0.5), lambda: penalty(x), noise_known=True)


def test_a_norm_away_from_its_kink_only_shifts_the_gaussian():
    problem = problem_of(
        same, [8, -6], [18, -16], penalty=lambda x: 20 * optim.norm(x[None], dim=0)
    )
    assert std(problem) == approx(1)


def test_a_misfit_of_absolute_values_is_refused():
    with pytest.raises(InputError, match="huber"):
        std(problem_of(same, [1], [1], misfit=lambda r: optim.norm(r[:, None], dim=1)))


@pytest.mark.parametrize("size", [1, 30])
@pytest.mark.parametrize("prior", [None, priors.Gaussian(0, 5)])
@pytest.mark.parametrize(
    ("model", "x", "reading"),
    [
        (torch.square, 0.0, -0.2),
        (torch.square, 1e-9, 0.0),
        (torch.square, 0.03, 0.0009),
        (torch.cos, 1e-7, 1.1),
        (lambda x: x**3, 0.0, 0.0),
        (torch.abs, 0.0, -0.1),
    ],
)
def test_folds_are_refused(model, x, reading, prior, size):
    def first(x):
        return torch.cat([model(x[:1]), x[1:]])

    rest = [0.0] * (size - 1)
    with pytest.raises(InputError, match=REFUSED):
        std(problem_of(first, [x, *rest], [reading, *rest], 0.1, prior=prior))


@pytest.mark.parametrize(("at", "reading"), [(0.0, -0.2), (0.03, 0.0009)])
def test_a_graph_shows_its_fold(at, reading):
    x = tensor([at], grad=True)
    with pytest.raises(InputError, match=REFUSED):
        optim.laplace([x], optim.squares((x**2 - reading) / 0.1), noise_known=True)


def test_a_mild_bend_keeps_its_error_bars():
    assert std(problem_of(torch.reciprocal, [2.0], [0.5], 0.1)) == approx(0.4)
    assert std(problem_of(torch.square, [1.0], [1.0], 0.3)) == approx(0.15)


def test_only_a_linear_problem_may_be_away_from_its_optimum():
    problem = problem_of(lambda x: 2 * x, [0.0], [9.0])
    draws = optim.laplace(problem).sample(problem.control.value(), 1000, seed=0)
    assert (draws.mean().item(), draws.std().item()) == approx((4.5, 0.5), rel=0.05)
    with pytest.raises(InputError, match="from the optimum"):
        std(problem_of(lambda x: torch.stack([x[0], x.prod()]), [1.0, 0.0], [9.0, 0.0]))
    with pytest.raises(InputError, match="from the optimum"):
        std(problem_of(lambda x: x.expand(9), [0.0], np.linspace(4, 5, 9), sigma=None))


@pytest.mark.parametrize("radius", [0.7, 1.0, 1.5])
def test_a_bent_equality_adds_its_curvature(radius):
    def circle(x):
        return optim.equal(x @ x, 1.0)

    # On the circle, the density is von Mises's, with the concentration radius / sigma².
    found = std(problem_of(same, [1, 0], [radius, 0], 0.2, limits=circle))
    assert found == approx([0, 0.2 / radius**0.5], abs=1e-12)
    with pytest.raises(InputError, match=REFUSED):
        std(problem_of(same, [1, 0], [radius, 0], 5.0, limits=circle))


@pytest.mark.parametrize("kind", [optim.equal, optim.at_most])
def test_no_draw_breaks_a_curved_constraint(kind):
    def draws(size):
        problem = problem_of(same, [1, 0], [1.01, 0], 0.01, limits=lambda x: kind(size(x), 1.0))
        return optim.laplace(problem).sample(problem.control.value(), 100, seed=0)

    assert draws(lambda x: x[0])[:, 0].max() < 1 + 1e-12
    with pytest.raises(InputError, match="curved constraint"):
        draws(lambda x: x @ x)


def test_an_equality_determines_what_the_data_do_not_and_frees_a_reading():
    units, readings = tensor([1e9, 1e-9, 1e4]), np.array([1.9, 2.3, 1.8, 2.0])
    problem = problem_of(
        lambda x: (x / units)[:2].sum().expand(4),
        units,
        readings,
        sigma=None,
        limits=lambda x: optim.equal((x / units).diff(), 0.0),
    )
    assert std(problem) == approx(stats.sem(readings) / 2 * units.numpy())


def test_an_equality_may_hold_a_value_on_its_bound():
    problem = problem_of(
        lambda x: x.cumsum(0),
        [0, 20, 10],
        [1, 20, 30],
        lower=0,
        limits=lambda x: optim.equal(x[0], 0),
    )
    assert std(problem) == approx([0, 1, 2**0.5], abs=1e-12)
    assert not optim.laplace(problem).correlation(problem.control.value())[0, 1:].any()


def test_an_inequality_with_no_slope_is_seen():
    def ball(radius):
        return problem_of(same, [0, 0], [0, 0], limits=lambda x: optim.at_most(x @ x, radius**2))

    assert std(ball(20)) == approx(1)
    with pytest.raises(InputError, match=REFUSED):
        std(ball(1))


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.6, "upper": 2.5}])
def test_a_logarithm_leaves_the_posterior_of_the_values_alone(bounds):
    problem = problem_of(same, [1.0], [1.0], 0.6, log=True, **bounds)
    low, high = bounds.get("lower", 0), bounds.get("upper", np.inf)
    assert std(problem) == approx(
        stats.truncnorm((low - 1) / 0.6, (high - 1) / 0.6).std() * 0.6, 0.01
    )
    draws = optim.laplace(problem).sample(problem.control.value(), 500, seed=0)
    assert low < draws.min() and draws.max() < high


def test_a_far_bound_counts_if_another_pushes_towards_it():
    problem = problem_of(same, [2.2], [0.0], lower=2.2, upper=3.6)
    assert std(problem) == approx(stats.truncnorm(2.2, 3.6).std(), rel=0.01)


@pytest.mark.parametrize("size", [256, 257])
def test_many_bounds_within_reach(size):
    problem = problem_of(same, np.zeros(size), np.zeros(size), lower=-2.9)
    if size > _walls._MOST_WALLS:
        with pytest.raises(InputError, match=REFUSED):
            std(problem)
    else:
        assert std(problem) == approx(stats.truncnorm(-2.9, np.inf).std(), rel=0.01)


def test_draws_do_not_leave_the_range_of_a_map():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 3), ("Lagrange", 1))
    network = NeuralControl(V, torch.nn.Linear(1, 1), start=0.5, lower=0, upper=1)
    for control in FieldControl(V, 0.5, log=True), network:
        problem = problem_of(torch.log, control, control.value().detach().log(), 2.0)
        bars = optim.laplace(problem)
        assert bars.sample(control.value().log(), 100).shape == (100, 4)
        with pytest.raises(InputError, match="range"):
            bars.sample(control.value(), 100, seed=0)


def test_bounds_on_what_the_data_do_not_determine():
    def total(x):
        return x[:2].sum()[None]

    with pytest.raises(InputError, match=REFUSED):
        std(problem_of(total, [1, 1], [2], 0.1, lower=0))
    assert np.isinf(std(problem_of(total, [1, 1], [2], 0.1, log=True))).all()
    assert std(problem_of(lambda x: x[:1], [1, 1], [1], 0.1, lower=0)) == approx([0.1, np.inf])
    with pytest.raises(InputError, match=REFUSED):
        std(problem_of(same, [0.0], [-1.0], 0.1, lower=0))


@pytest.mark.parametrize("size", [5, 40])
def test_priors_that_are_far_too_wide_for_some_values(size):
    random = np.random.default_rng(0)
    A, units = random.standard_normal((size + 5, size)), 10 ** random.uniform(-9, 9, size)
    problem = problem_of(
        lambda x: tensor(A / units) @ x, [0] * size, [0] * len(A), prior=priors.Gaussian(0, 1e8)
    )
    expected = np.sqrt(np.linalg.inv(A.T @ A + np.diag(units / 1e8) ** 2).diagonal())
    assert std(problem) == approx(expected * units, rel=1e-8, abs=0)


@pytest.mark.parametrize(("origin", "step"), [(2e9, 1.0), (2e12, 1e3), (-1e6, 1e-3)])
def test_a_line_far_from_the_origin(origin, step):
    t = origin + step * np.arange(9.0)
    found = std(problem_of(lambda c: c[0] + c[1] * tensor(t), [0, 0], np.zeros(9)))
    assert found == approx(np.array([abs(t.mean()), 1]) / step / 60**0.5, rel=1e-4)


def test_a_seminorm_leaves_unbounded_what_the_data_do_not_see():
    x = torch.zeros(50, dtype=torch.float64, requires_grad=True)
    bars = optim.laplace([x], optim.squares(x[0] - x[1]), optim.squares(x.diff()), noise_known=True)
    assert bars.std(x).isinf().all()
    assert bars.std(x.diff()).numpy() == approx([0.5**0.5] + [1] * 48)


def test_sigma_must_agree_with_the_misfit_and_the_residuals():
    def mean(readings, **options):
        return problem_of(lambda x: x.expand(40), [0.0], np.tile([1, -1], 20) * readings, **options)

    with pytest.raises(InputError, match="put any weights into sigma"):
        std(mean(1, misfit=lambda r: optim.squares(r) / 40, prior=priors.Gaussian(0, 9)))
    assert std(mean(1, misfit=lambda r: optim.squares(r) / 40)) == approx(40**-0.5)
    with pytest.raises(InputError, match="3 times the readings' sigma"):
        std(mean(3))
    assert "may be too large" in optim.laplace(mean(0.1)).warnings[0]


def test_the_checks_leave_the_problem_on_its_branch():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
    u, v, f = fem.Function(V), TestFunction(V), fem.Constant(V.mesh)
    u.values = -1.0
    layer = fem.PDELayer((u.dx(0) * v.dx(0) + (u**3 - u - f) * v) * dx, u, [f])
    before = layer(0.3)
    problem = Problem(layer, {"f": ScalarControl(0.3)}, DofData(V, before, sigma=1.0))
    with pytest.raises(InputError, match=REFUSED):
        std(problem)
    assert problem.control.value() == 0.3
    assert problem.control().detach().numpy() == approx(before.numpy())


def test_a_run_finishes_without_error_bars_and_says_why(cli, tmp_path):
    (tmp_path / "fold.py").write_text(
        "import torch\n"
        "from nncontrol import Problem, controls, data\n"
        "class Layer(torch.nn.Module):\n"
        "    def forward(self, a):\n"
        "        return a.cos().expand(2)\n"
        "class Fold(Problem):\n"
        "    def __init__(self):\n"
        "        readings = data.DofData([0, 1], [0.999] * 2, sigma=0.1)\n"
        "        super().__init__(Layer(), {'a': controls.ScalarControl(1.0)}, readings)\n"
    )
    run = cli("train --problem fold.py --optimizer gauss_newton")
    summary = json.loads((run.folder / "summary.json").read_text())
    assert summary["stop_reason"] == "converged" and "error_bars" not in summary
    (warning,) = summary["warnings"]
    assert warning.startswith("No error bars.") and "nncontrol.sample" in warning
    assert warning in run.out


@pytest.mark.slow
def test_more_informed_directions_than_a_low_rank_holds():
    size = next(n for n in range(10_000) if not _gaussian.fits(n, n))
    problem = problem_of(same, np.zeros(size), np.zeros(size), 0.1, prior=priors.Gaussian(0, 1))
    assert std(problem) == approx(101**-0.5)
