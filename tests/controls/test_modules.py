"""A ModuleControl trains a module wherever the loss meets it."""

import copy

import pytest
import torch
import ufl
from pytest import approx
from torch import nn
from ufl import dx, grad, inner

from nncontrol import InputError, Problem, Recipe, SolveError, fem, optim
from nncontrol.controls import ModuleControl, ScalarControl, call_with_weights
from nncontrol.data import DofData
from nncontrol.networks import MLP, ConvexMLP, FourierFeatures, Positive, Scaled, Siren
from nncontrol.report import Report
from nncontrol.strategies import DataDriven, Mixed, PhysicsInformed

OPTIMIZERS = [
    "gauss_newton",
    "newton_cg",
    "lbfgs",
    Recipe("rprop", 100, {"lr": 0.1}),
    Recipe(torch.optim.LBFGS, 10, {"line_search_fn": "strong_wolfe"}),
]


class Line(nn.Module):
    def __init__(self, a=1.0, b=0.0):
        super().__init__()
        self.a, self.b = nn.Parameter(torch.tensor(a)), nn.Parameter(torch.tensor(b))

    def forward(self, x):
        return self.a + self.b * x[:, 0]


def rod(module):
    """−(κ(u) u′)′ = f. For κ = a + b u, a u + b u² / 2 = f x (1 − x) / 2 at the nodes."""
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 12), ("Lagrange", 1))
    u, v, f = fem.Function(V, name="u"), ufl.TestFunction(V), fem.Constant(V.mesh, name="f")
    residual = (fem.Law(module, u) * inner(grad(u), grad(v)) - f * v) * dx(degree=2)
    return fem.PDELayer(residual, u, [f], [fem.DirichletBC(V, 0.0, "boundary")])


def exact(V, f, a=2.0, b=3.0):
    x = torch.tensor(V.dof_coordinates[:, 0])
    return ((a**2 + b * f * x * (1 - x)).sqrt() - a) / b


def problem_of(module, loads=(10.0, 30.0), **options):
    layer = rod(module)
    data = DofData(layer.space, torch.stack([exact(layer.space, f) for f in loads]))
    experiments = {f: [f] for f in loads}
    return Problem(
        layer, {"kappa": ModuleControl(module, **options)}, data, experiments=experiments
    )


@pytest.mark.parametrize("recipe", OPTIMIZERS)
def test_every_optimiser_finds_a_law_from_experiments(fit, recipe):
    problem = problem_of(Line())
    fit(strategy := PhysicsInformed(problem, recipe))
    assert problem.control.value().tolist() == approx([2, 3], rel=2e-3)
    assert strategy.history["control/kappa.b"][-1] == problem.control.module.b.item()


@pytest.mark.parametrize("order", [1, -1])
def test_beside_another_control(fit, order):
    law = Line(2.0)
    law.a.requires_grad_(False)
    layer = rod(law)
    controls = dict([("kappa", ModuleControl(law)), ("f", ScalarControl(5.0))][::order])
    problem = Problem(layer, controls, DofData(layer.space, exact(layer.space, 20.0)))
    fit(PhysicsInformed(problem, "gauss_newton"))
    assert (law.a.item(), law.b.item(), controls["f"].value().item()) == approx((2, 3, 20))


@pytest.mark.parametrize(
    "recipe",
    [
        *OPTIMIZERS[:3],
        *(
            pytest.param(recipe, marks=pytest.mark.slow)
            for recipe in [
                Recipe("rprop", 80, {"lr": 30.0}),
                Recipe(
                    "adam",
                    60,
                    {"lr": 30.0, "betas": (0.0, 0.999)},
                    scheduler=lambda o: torch.optim.lr_scheduler.ExponentialLR(o, 0.9),
                ),
                Recipe(torch.optim.LBFGS, 30, {"line_search_fn": "strong_wolfe"}),
            ]
        ),
    ],
)
def test_a_step_without_a_state_is_shortened(fit, recipe):
    class Fragile(Line):
        def forward(self, x):
            return super().forward(x) + 0 * (self.a - 1.9).sqrt().detach()

    problem, failures = problem_of(Fragile(30.0, 3.0), loads=[10.0]), []
    problem.control.module.b.requires_grad_(False)
    solve = problem.layer.forward

    def watched(*inputs):
        try:
            return solve(*inputs)
        except SolveError as error:
            failures.append(error)
            raise

    problem.layer.forward = watched
    fit(PhysicsInformed(problem, recipe))
    assert failures
    assert problem.control.value().tolist() == approx([2], rel=0.02)


@pytest.mark.parametrize("recipe", OPTIMIZERS[:3])
def test_in_a_layer_of_ones_own_and_with_an_unused_parameter(fit, layer_of, recipe):
    module, x = nn.Bilinear(1, 1, 1), torch.linspace(0, 1, 5, dtype=torch.float64)[:, None]
    module.unused = nn.Parameter(torch.ones(2))
    layer = layer_of(lambda: module(x, x)[:, 0])
    fit(
        PhysicsInformed(
            Problem(layer, {"m": ModuleControl(module)}, DofData(x, 3 * x[:, 0] ** 2 + 1)), recipe
        )
    )
    assert (module.weight.item(), module.bias.item()) == approx((3, 1), rel=1e-5)


def test_in_a_functional_of_the_regularisation(fit, layer_of):
    law, mesh = Line(), fem.Mesh.interval(0, 1, 4)
    x = ufl.SpatialCoordinate(mesh)[0]
    distance = fem.Functional((fem.Law(law, x) - 4 + x) ** 2 * dx(degree=2))

    class Penalised(Problem):
        def regularization(self, c, weights):
            return distance()

    controls = {"c": ScalarControl(0.0), "law": ModuleControl(law)}
    fit(PhysicsInformed(Penalised(layer_of(lambda c: c - 1), controls), "newton_cg"))
    assert controls["law"].value().tolist() == approx([4, -1])


@pytest.mark.parametrize("decay", [0, 1])
def test_a_module_with_no_effect_is_refused(fit, decay):
    class Decaying(Problem):
        def regularization(self, weights, f):
            return decay * optim.squares(weights)

    layer = rod(law := Line().double())
    controls = {"kappa": ModuleControl(copy.deepcopy(law)), "f": ScalarControl(1.0)}
    with pytest.raises(InputError, match="Line of the control 'kappa' has no effect"):
        fit(PhysicsInformed(Decaying(layer, controls)))


def test_processes_can_exchange_the_weights_like_any_value():
    problem = problem_of(Line())
    weights = torch.tensor([2.0, 3.0], dtype=torch.float64, requires_grad=True)
    load = torch.tensor(10.0, dtype=torch.float64)

    def solve(weights):
        return call_with_weights(problem.control, lambda _, f: problem.layer(f), weights, load)

    assert torch.allclose(solve(weights), exact(problem.layer.space, 10.0))
    assert torch.autograd.gradcheck(solve, weights)
    assert problem.control.value().tolist() == [1, 0]


def test_pretraining_on_samples_solves_no_pde(fit):
    problem = problem_of(Line(), samples=([0, 1, 2], [2.5, 4.5, 6.5]))
    fit(strategy := DataDriven(problem, "lbfgs"))
    assert problem.control.at([0, 10]).tolist() == approx([2.5, 22.5])
    assert strategy.phase.progress.solves == 0
    fit(Mixed(problem, "gauss_newton", pretrain="lbfgs"))
    assert problem.control.at([0, 10]).tolist() == approx([2, 32])


@pytest.mark.parametrize("network", [Siren, FourierFeatures, ConvexMLP])
def test_another_network_keeps_the_wrappers_and_reaches_the_layer(network):
    law = Scaled(Positive(MLP(1, 1)), [(0, 1)], 3.0)
    problem = problem_of(law)
    before = problem.control()
    problem.use_network(network)
    assert type(law.network.network) is network
    assert not torch.allclose(problem.control(), before)
    assert torch.allclose(problem.control()[0], rod(copy.deepcopy(law))(10.0))


@pytest.mark.parametrize("batch_size", [None, 1])
def test_the_range_covered_is_that_of_the_fitted_experiments(fit, tmp_path, batch_size):
    layer, loads = rod(law := Line(2.0, 3.0)), {"a": [30.0], "b": [90.0], "c": [10.0]}
    data = DofData(layer.space, torch.stack([exact(layer.space, *f) for f in loads.values()]))
    problem = Problem(layer, {"k": ModuleControl(law)}, data, experiments=loads, holdout=["b"])
    recipe = Recipe("adam", 1, {"lr": 1e-9}, batch_size=batch_size)
    fit(PhysicsInformed(problem, recipe), report := Report(tmp_path))
    highest = data.values[0].max().item()
    assert report.summary["laws"]["k"]["operands"]["u"][1] == approx(highest, rel=0.01)


def test_what_can_be_swapped():
    problem = problem_of(bare := ConvexMLP(1, 1))
    with pytest.warns(UserWarning, match="was convex by construction"):
        problem.use_network(MLP)
    assert type(bare) is MLP
    own = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1), nn.Softplus())
    with pytest.raises(InputError, match="no network to replace in kappa"):
        problem_of(own).use_network(MLP)
    problem_of(Positive(own)).use_network(Siren)
    assert type(own) is Siren


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ModuleControl(MLP), "needs a torch.nn.Module"),
        (lambda: ModuleControl(nn.Tanh()), "no parameters"),
        (lambda: ModuleControl(Line(), truth=2.0), "must be a function"),
        (lambda: ModuleControl(Line(), samples=([1, 2], [1])), "2 rows of operands, but 1"),
        (lambda: ModuleControl(Line(), samples=([1], [torch.nan])), "finite"),
        (lambda: ModuleControl(MLP(2, 1)).at([1, 2, 3]), r"operands of shape \(3, 1\)"),
        (lambda: DataDriven(problem_of(Line())), "kappa has neither `samples`"),
        (lambda: DataDriven(problem_of(Line(), samples=([1], [[1, 2]]))), r"have \(1, 2\)"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_control_of_a_part_of_a_law_gives_the_whole_law(square):
    inner = nn.Linear(1, 1)
    law, u = nn.Sequential(inner, nn.Softplus()), fem.Function(square)
    v, f = ufl.TestFunction(square), fem.Constant(square.mesh)
    layer = fem.PDELayer((fem.Law(law, u) * u - f) * v * ufl.dx, u, [f])
    problem = Problem(layer, {"f": ScalarControl(1.0), "k": ModuleControl(inner)})
    x = torch.tensor([[-3.0], [2.0]], dtype=torch.float64)
    assert torch.equal(problem.control.unknown("k").at(x), law(x)[:, 0])
    with pytest.raises(InputError, match="only f, k"):
        problem.control.unknown("kappa")
