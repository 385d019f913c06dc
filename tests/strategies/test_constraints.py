"""Constrained optima, against SciPy's SLSQP and published values."""

import json

import numpy as np
import pytest
import torch
from pytest import approx
from pytorch_lightning.loggers import TensorBoardLogger
from scipy.optimize import minimize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from ufl import TestFunction, dx, grad, inner

from nncontrol import InputError, Problem, Recipe, fem, optim, priors
from nncontrol.controls import FieldControl, NeuralControl, VectorControl
from nncontrol.data import DofData, Measurements
from nncontrol.networks import MLP
from nncontrol.report import Report
from nncontrol.strategies import DataDriven, Mixed, Phase, PhysicsInformed, Strategy


def annealed(optimizer):
    return torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.997)


OURS = [Recipe(name, 1000) for name in ("lbfgs", "gauss_newton", "newton_cg")]
ADAM = Recipe("adam", 1500, {"lr": 0.05}, scheduler=annealed)
each_of_ours = pytest.mark.parametrize("recipe", OURS, ids=lambda recipe: recipe.optimizer)


class Plain(Problem):
    """The state is the control, in the given units."""

    def __init__(self, loss, constraints, start, units=1.0, **bounds):
        self.loss, self.terms, self.units = loss, constraints, torch.tensor(units, dtype=float)
        given = {k: torch.tensor(v, dtype=float) * self.units for k, v in bounds.items()}
        control = VectorControl(torch.tensor(start, dtype=float) * self.units, **given)
        super().__init__(torch.nn.Identity(), {"x": control})

    def misfit(self, x):
        return self.loss(x / self.units)

    def constraints(self, state, x):
        return self.terms(x / self.units)

    def found(self):
        return (self.control.value() / self.units).tolist()


def hock_schittkowski_71(loss=1.0, product=1.0, sphere=1.0, units=1.0):
    return Plain(
        lambda x: loss * (x[0] * x[3] * x[:3].sum() + x[2]),
        lambda x: {
            "product": optim.at_least(product * x.prod(), product * 25),
            "sphere": optim.equal(sphere * x @ x, sphere * 40),
            "idle": optim.at_most(x, [9, 9, np.inf, 9]),
        },
        [1, 5, 5, 1],
        units,
        lower=1,
        upper=5,
    )


@each_of_ours
@pytest.mark.parametrize(
    "scales", [(1, 1, 1), (1e-12, 1e9, 1e-7, [1e9, 1, 1e-6, 300]), (1e11, 1e-9, 1e5, 1e-5)], ids=str
)
def test_a_published_optimum_in_any_units(fit, recipe, scales):
    fit(strategy := PhysicsInformed(problem := hock_schittkowski_71(*scales), recipe))
    assert strategy.stop_reason == "converged"
    assert problem.found() == approx([1, 4.74299963, 3.82114998, 1.37940829], rel=1e-6)
    found = strategy.point.constraints
    assert max(term["violation"] for term in found.values()) < 1e-7
    multipliers = [found[k]["multiplier"] * scales[i] for i, k in enumerate(found, 1) if i < 3]
    assert np.divide(multipliers, scales[0]) == approx([0.55229366, 0.16146857], rel=1e-4)
    assert found["idle"]["multipliers"] == [0, 0, 0, 0]


@pytest.mark.parametrize(
    "recipe",
    [
        pytest.param(ADAM, marks=pytest.mark.slow),
        Recipe("rprop", 600, {"step_sizes": (1e-12, 1)}),
        Recipe(torch.optim.SGD, 600, {"lr": 0.01}),
        Recipe(torch.optim.LBFGS, 20, {"line_search_fn": "strong_wolfe"}),
    ],
    ids=["adam", "rprop", "sgd", "torch_lbfgs"],
)
def test_torchs_optimisers(fit, recipe):
    target = torch.tensor([2.0, 1.0, 2.0])
    problem = Plain(
        lambda x: optim.squares(x - target), lambda x: {"ball": optim.at_most(x @ x, 4)}, [0, 0, 0]
    )
    fit(strategy := PhysicsInformed(problem, recipe))
    assert strategy.stop_reason == "max_steps"
    assert problem.found() == approx([4 / 3, 2 / 3, 4 / 3], rel=1e-5)
    assert strategy.point.constraints["ball"]["multiplier"] == approx(0.5, rel=1e-3)


@each_of_ours
@pytest.mark.parametrize(("size", "zero"), [(1e-20, 0), (1, 1e-17), (1e20, 1e-17)])
def test_a_start_with_no_slope_and_a_limit_of_zero(fit, recipe, size, zero):
    problem = Plain(
        lambda x: size * optim.squares(x * torch.tensor([1, 2, 3])),
        lambda x: {"sum": optim.at_least(x.sum(), 14), "same": optim.equal(x[0] - x[1], zero)},
        [0, 0, 0],
    )
    fit(strategy := PhysicsInformed(problem, recipe))
    assert strategy.stop_reason == "converged"
    assert problem.found() == approx(np.array([18, 18, 5]) * 14 / 41, rel=1e-6)


@each_of_ours
def test_a_limit_may_be_a_control(fit, recipe):
    """The best uniform line through t² on [0, 1] is t − 1/8."""
    t = torch.linspace(0, 1, 41, dtype=float)
    problem = Plain(
        lambda x: x[2],
        lambda x: {
            "above": optim.at_most(x[0] + x[1] * t - t**2, x[2]),
            "below": optim.at_least(x[0] + x[1] * t - t**2, -x[2]),
        },
        [0, 0, 0],
    )
    fit(strategy := PhysicsInformed(problem, recipe))
    assert strategy.stop_reason == "converged"
    assert problem.found() == approx([-1 / 8, 1, 1 / 8], rel=1e-6)


class Heater(Problem):
    """A rod in SI units: near 330 K, nowhere above 325 K, with a bounded source of given power."""

    def __init__(self, network=None, cap=325.0, data=False):
        space = fem.FunctionSpace(fem.Mesh.interval(0, 0.1, 24), ("Lagrange", 1))
        u, v, q = fem.Function(space), TestFunction(space), fem.Function(space)
        residual = (50 * inner(grad(u), grad(v)) - q * v) * dx
        layer = fem.PDELayer(residual, u, [q], [fem.DirichletBC(space, 293.0, "boundary")])
        self.power, self.cap, self.total = fem.Functional(q * dx, [q]), cap, 1.5e5
        given = {"start": 1e5, "lower": 0, "upper": 4e6, "truth": 2e6}
        source = NeuralControl(space, network, **given) if network else FieldControl(space, **given)
        x = space.dof_coordinates
        readings = Measurements(space, x, [330.0] * 25, holdout=0.3) if data else None
        super().__init__(layer, {"q": source}, readings)

    def misfit(self, state):
        return optim.squares(state if self.data else state - 330)

    def regularization(self, q):
        return 1e-11 * optim.squares(q)

    def constraints(self, state, q):
        power = optim.equal(self.power(q), self.total)
        return {"power": power, "cap": optim.at_most(state, self.cap)}


@pytest.fixture(scope="module")
def heater_by_scipy():
    """The same discrete problem from its textbook matrices, with the source in MW/m³."""
    h, inside = 0.1 / 24, slice(1, -1)
    neighbours = np.eye(25, k=1) + np.eye(25, k=-1)
    stiffness, mass = 50 * (2 * np.eye(25) - neighbours) / h, h * (4 * np.eye(25) + neighbours) / 6
    rise, weights = np.zeros((25, 25)), np.r_[0.5, np.ones(23), 0.5] * h * 10
    rise[inside] = 1e6 * np.linalg.solve(stiffness[inside, inside], mass[inside])
    result = minimize(
        lambda q: (np.sum((rise @ q - 37) ** 2) + 10 * q @ q) / 1e3,
        np.ones(25),
        jac=lambda q: (2 * (rise @ q - 37) @ rise + 20 * q) / 1e3,
        method="SLSQP",
        bounds=[(0, 4)] * 25,
        constraints=[
            {"type": "eq", "fun": lambda q: weights @ q - 1.5, "jac": lambda q: weights},
            {"type": "ineq", "fun": lambda q: 32 - rise @ q, "jac": lambda q: -rise},
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert result.success and (rise @ result.x).max() == approx(32)
    return 1e6 * result.x, 1e3 * result.fun


@each_of_ours
def test_a_bound_on_the_state(fit, recipe, heater_by_scipy):
    fit(strategy := PhysicsInformed(problem := Heater(), recipe))
    assert strategy.stop_reason == "converged"
    assert problem.control().max().item() == approx(325, rel=1e-7)
    assert strategy.point.loss == approx(heater_by_scipy[1], rel=1e-6)
    assert problem.control.value().tolist() == approx(heater_by_scipy[0], abs=1e-5 * 4e6)


@pytest.mark.parametrize("kind", [PhysicsInformed, Mixed, DataDriven])
@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_a_network_ends_within_the_constraints_however_few_its_steps(fit, kind, optimizer):
    torch.manual_seed(0)
    problem = Heater(MLP(1, 1, width=8, depth=2))
    options = {"pretrain": Recipe("adam", 5)} if kind is Mixed else {}
    fit(strategy := kind(problem, Recipe(optimizer, 20), **options))
    assert strategy.stop_reason == "max_steps"
    assert problem.power(problem.control.value()).item() == approx(1.5e5, rel=1e-8)
    assert problem.control().max() < 325 * (1 + 1e-8)
    assert strategy.history["loss"][-1] == strategy.point.loss


def test_the_trainers_limit_and_early_stopping_end_within_them_too(fit):
    fit(limited := PhysicsInformed(Heater(), "lbfgs"), max_steps=3)
    fit(early := PhysicsInformed(Heater(data=True), "lbfgs", patience=1))
    assert (limited.stop_reason, early.stop_reason) == ("max_steps", "early_stopping")
    for problem in (limited.problem, early.problem):
        assert problem.power(problem.control.value()).item() == approx(1.5e5, rel=1e-8)


def test_multipliers_are_prices_and_are_reported(fit, tmp_path):
    changes = [{"total": 1.5e5 + d, "cap": 325 + e} for d, e in [(10, 0), (0, 1e-3), (0, 0)]]
    phases = [Phase(f"p{i}", "gauss_newton", parameters=p) for i, p in enumerate(changes)]
    logger = TensorBoardLogger(tmp_path, name="", version="")
    report = Report()
    report.brief = True
    fit(strategy := Strategy(Heater(), phases), report, logger=logger)
    history = strategy.history
    more, hotter, base = (history["loss"][history["phase"] == k][-1] for k in range(3))
    found = json.loads((tmp_path / "summary.json").read_text())["constraints"]
    assert found["power"]["multiplier"] == approx((base - more) / 10, rel=2e-3)
    assert found["cap"]["multiplier"] == approx((base - hotter) / 1e-3, rel=2e-3)
    assert (found["cap"]["value"], found["cap"]["limit"]) == approx((325, 325))
    board = EventAccumulator(str(tmp_path)).Reload()
    for key in ("violation", "multiplier"):
        assert board.Scalars(f"{key}/power")[-1].value == approx(found["power"][key])


@pytest.mark.parametrize(
    "recipe", [*OURS, Recipe("adam", 30), Recipe("lbfgs", 2)], ids=lambda r: r.optimizer
)
@pytest.mark.parametrize("case", ["bounds", "each other", "curved"])
def test_constraints_that_cannot_be_met_are_named(fit, recipe, case):
    terms = {
        "bounds": lambda x: {"a": optim.at_least(x.sum(), 10.001)},
        "each other": lambda x: {"a": optim.at_least(x[0], 2e-9), "b": optim.equal(x[0], 1e-9)},
        "curved": lambda x: {"a": optim.at_most(x @ x, 1), "b": optim.at_least(x.sum(), 2)},
    }[case]
    problem = Plain(
        optim.squares, lambda x: terms(x) | {"c": optim.at_most(x[1], 7)}, [1, 2], upper=5
    )
    with pytest.raises(InputError, match="cannot be met: `a` is") as caught:
        fit(strategy := PhysicsInformed(problem, recipe))
    assert strategy.stop_reason == "infeasible" and strategy.steps < 200
    assert ("`b`" in strategy.violation) == (case != "bounds") and "`c`" not in strategy.violation
    assert strategy.violation == str(caught.value)
    assert np.isnan(strategy.point.constraints["a"]["multiplier"])


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss_newton", "rprop"])
@pytest.mark.parametrize("cut", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (12, 19))])
def test_a_resumed_fit_takes_the_same_steps(fit, tmp_path, optimizer, cut):
    def make():
        first = Phase("loose", Recipe(optimizer, 12), parameters={"cap": 326.0})
        last = Phase("tight", Recipe(optimizer, 25), parameters={"cap": 325.0})
        return Strategy(Heater(), [first, last])

    fit(whole := make())
    fit(make(), max_steps=cut).save_checkpoint(tmp_path / "cut.ckpt")
    fit(resumed := make(), ckpt_path=tmp_path / "cut.ckpt")
    assert (resumed.steps, resumed.stop_reason) == (whole.steps, whole.stop_reason)
    assert torch.equal(resumed.problem.control.value(), whole.problem.control.value())
    assert resumed.point.constraints == whole.point.constraints


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (lambda x: [optim.equal(x, 1)], "must return named terms"),
        (lambda x: {"a": x.sum() <= 1}, "must return named terms"),
        (lambda x: {"a": optim.equal(x.detach(), 1)}, "`a` does not depend on the controls"),
        (lambda x: {"a": optim.at_most(1.0, x)}, "takes a tensor of floats"),
        (lambda x: {"a": optim.at_most(x, [1, 2, 3])}, r"limit of shape \(3,\)"),
        (lambda x: {"a": optim.at_least(x, np.inf)}, "that nothing meets"),
        (lambda x: {"a": optim.at_least(x[x > 0.99], 0)}, "same terms|takes a tensor"),
    ],
)
def test_bad_constraints_are_refused(fit, terms, message):
    with pytest.raises(InputError, match=message):
        fit(PhysicsInformed(Plain(optim.squares, terms, [1, 2])))


def test_a_subclass_may_keep_something_else_by_that_name(fit):
    problem = Problem(torch.nn.Identity(), {"x": VectorControl([1.0])})
    problem.constraints = ["left", "right"]
    fit(strategy := PhysicsInformed(problem))
    assert strategy.point.loss < 1e-20
    problem.constraints = lambda: ["left", "right"]
    with pytest.raises(InputError, match="`constraints` must return named terms"):
        fit(PhysicsInformed(problem))


def solved(fit, problem, recipe):
    fit(strategy := PhysicsInformed(problem, recipe))
    assert strategy.stop_reason == "converged"
    return strategy.point.constraints


class FirstOrder(torch.autograd.Function):
    """The identity, as a layer that cannot be differentiated twice."""

    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, g: g.clone()))


@pytest.mark.parametrize("zero", [False, True])
@pytest.mark.parametrize(
    ("optimizer", "layer"),
    [("newton_cg", torch.clone), ("gauss_newton", torch.clone), ("lbfgs", FirstOrder.apply)],
)
def test_each_of_many_entries_has_its_own_scale(fit, optimizer, layer, zero):
    scales, limits = torch.logspace(-12, 12, 60, dtype=float), torch.ones(60, dtype=float)
    limits[1::3], limits[2::3] = 1e25, 1e300 / scales[2::3].clamp(min=1)

    def terms(x):
        values = scales * (layer(x) ** 3 - zero * limits.where(limits == 1, 0))
        return {"cap": optim.at_most(values, scales * limits.where(limits > 1, 1 - zero))}

    problem = Plain(lambda x: optim.squares(x - 2), terms, [0] * 60)
    found = solved(fit, problem, optimizer)["cap"]
    assert problem.found() == approx([1, 2, 2] * 20, rel=1e-6)
    assert found["multiplier"] == approx(2 / 3 * (1 / scales[::3]).sum().item(), rel=1e-4)


HARD = {
    # The loss, the constraint, the start, the lower bound; the optimum and its multiplier.
    "flat bound": (torch.sum, lambda x: optim.at_least(x**3, 8), [50], 0, [2], 1 / 12),
    "flat start": (torch.sum, lambda x: optim.equal(x**2 - 4, 0), [0], 0, [2], -1 / 4),
    "saddle": (optim.squares, lambda x: optim.at_most(x.prod(), -4), [0, 0], None, [2, 2], 2),
    "runaway": (lambda x: -(x**5).sum(), lambda x: optim.at_most(x, 2), [0.3], None, [2], 80),
    "far": (torch.sum, lambda x: optim.at_most((-x).exp() - 1, 0), [-30], None, [0], 1),
    "offset": (lambda x: -x.sum(), lambda x: optim.at_most(x + 1e6, 1e6 + 2), [1], None, [2], 1),
    "no price": (lambda x: optim.squares(x - 1), lambda x: optim.equal(x, 1), [3], None, [1], 0),
}


@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss_newton", "newton_cg"])
@pytest.mark.parametrize("case", HARD)
def test_slopes_that_mislead_are_overcome_within_the_default_steps(fit, optimizer, case):
    loss, term, start, lower, best, price = HARD[case]
    problem = Plain(
        loss, lambda x: {"c": term(x)}, start, lower=-np.inf if lower is None else lower
    )
    found = solved(fit, problem, optimizer)["c"]
    assert np.abs(problem.found()) == approx(best, abs=1e-6)
    assert found["multiplier"] == approx(price, rel=1e-4, abs=1e-6)


def test_a_learning_rate_does_not_end_where_the_slope_vanishes(fit):
    problem = Plain(torch.sum, lambda x: {"c": optim.at_least(x**2, 4)}, [0], lower=0)
    fit(strategy := PhysicsInformed(problem, Recipe("rprop", 250, {"step_sizes": (1e-12, 1)})))
    assert problem.found() == approx([2], rel=1e-6)
    assert strategy.point.constraints["c"]["multiplier"] == approx(1 / 4, rel=1e-3)


def test_an_entry_that_nothing_moves_may_be_off_by_rounding(fit):
    arch = torch.linspace(0, np.pi, 30, dtype=float).sin()  # Its end is 1e-16, and not 0.
    inside = (arch > 1e-9).double()
    problem = Plain(optim.squares, lambda x: {"c": optim.at_least(inside * x, arch)}, [0] * 30)
    solved(fit, problem, "newton_cg")
    assert problem.found() == approx(arch.tolist(), abs=1e-7)


def test_arguments_in_another_order_go_by_their_names(fit):
    class Swapped(Problem):
        def constraints(self, x, state):
            return {"top": optim.at_most(state, 1.0)}

    layer = torch.nn.Softplus()
    problem = Swapped(layer, {"x": VectorControl([0.0])}, DofData([0], [5.0]))
    solved(fit, problem, "lbfgs")
    assert problem.control().item() == approx(1.0)


@pytest.mark.parametrize("optimizer", ["gauss_newton", "newton_cg"])
def test_a_step_that_strays_is_turned_back_beside_a_prior(fit, optimizer):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 0.1, 20), ("Lagrange", 1))
    u, v, q = fem.Function(V), TestFunction(V), fem.Function(V)
    wall = [fem.DirichletBC(V, 293.0, "left")]
    layer = fem.PDELayer((50 * inner(grad(u), grad(v)) - q * v) * dx, u, [q], wall)

    class Heated(Problem):
        def constraints(self, state, q):
            return {"hot": optim.at_most(state, 302.8)}

    heat = FieldControl(V, prior=priors.Matern(V, 1e5, 0.05, 1e5))
    data = Measurements(V, [0.02, 0.05, 0.08], [296.6, 300.5, 302.6], sigma=0.5)
    fit(strategy := PhysicsInformed(Heated(layer, {"q": heat}, data), optimizer))
    assert strategy.stop_reason == "converged" and heat().max().item() == approx(302.8, abs=1e-3)
