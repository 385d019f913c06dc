"""Networks that give the whole field, as DoF values or as an image."""

import copy

import numpy as np
import pytest
import torch
from random_meshes import random_mesh
from scipy.interpolate import RegularGridInterpolator
from torch import nn
from torch.testing import assert_close

import nncontrol
from nncontrol import InputError, Problem, Recipe, fem, optim, priors
from nncontrol.controls import (
    BoundaryControl,
    DensityControl,
    FieldControl,
    GeneratedControl,
    NeuralControl,
)
from nncontrol.data import DofData, Measurements
from nncontrol.networks import ConvDecoder
from nncontrol.strategies import DataDriven, Mixed, Phase, PhysicsInformed, Strategy

P1 = ("Lagrange", 1)


def random(*shape):
    return torch.randn(shape, dtype=torch.float64)


class Graph(nn.Module):
    def __init__(self, space, in_features, out_features):
        super().__init__()
        self.register_buffer("edges", torch.tensor(space.dof_edges))
        self.first, self.last = nn.Linear(in_features, 8), nn.Linear(8, out_features)

    def forward(self, points):
        x, (source, target) = self.first(points).tanh(), self.edges
        return self.last(x + torch.zeros(x.shape).index_add(0, target, x[source]) / 6)


def unet(dropout=0.0):
    layers = nn.Conv2d(2, 4, 3, padding=1), nn.BatchNorm2d(4), nn.Tanh(), nn.Dropout(dropout)
    return nn.Sequential(*layers, nn.Conv2d(4, 1, 1))


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("element", [P1, ("DG", 0), ("Lagrange", 2, (2,))])
@pytest.mark.parametrize("times", [None, [0, 1, 3]])
def test_an_image_is_interpolated_as_scipy_does(cell, element, times):
    mesh = random_mesh(cell, False, False, 1, 2)[0]
    V = fem.FunctionSpace(mesh.moved(3e-4 * mesh.points + 0.02), element)
    sides = [5, 3, 4][: mesh.gdim]
    image = random(1, np.size(times), V.value_size, *sides[::-1])
    low, high = V.mesh.points.min(0), V.mesh.points.max(0)
    grid = [np.linspace(*axis) for axis in zip(low, high, sides, strict=True)]
    right = RegularGridInterpolator(grid, image[0].numpy().T, bounds_error=False, fill_value=None)
    expected = right(V.dof_coordinates)[np.arange(V.dim), V.dof_components].T
    value = GeneratedControl(V, nn.Identity(), image, times=times).value()
    np.testing.assert_allclose(value, expected.reshape(value.shape), atol=1e-10)


def test_an_image_with_as_many_pixels_as_dofs_is_still_an_image():
    V = fem.FunctionSpace(random_mesh("triangle", False, False, 0, 5)[0], P1)
    x = V.dof_coordinates[:, 0]
    value = GeneratedControl(V, nn.Identity(), torch.linspace(0, 1, 3).expand(3, 3)).value()
    np.testing.assert_allclose(value, (x - x.min()) / np.ptp(x), atol=1e-12)


@pytest.mark.parametrize("shape", [(98,), (1, 98), (98, 1), (49, 2), (1, 49, 2)])
def test_dof_values_are_taken_as_they_are(square, shape):
    V, values = fem.FunctionSpace(square.mesh, (*P1, (2,))), random(98)
    assert GeneratedControl(V, nn.Identity(), values.reshape(shape)).value().equal(values)
    both = torch.stack([values.where(torch.arange(98) % 2 == c, 7) for c in (0, 1)], 1)
    assert GeneratedControl(V, nn.Identity(), both).value().equal(values)


def test_dof_values_in_time_and_on_a_line():
    V, values = fem.FunctionSpace(fem.Mesh.interval(0, 1, 4), P1), random(3, 5)
    for given in (values, values.T):  # The second has a row for each DoF, as a graph network's.
        assert GeneratedControl(V, nn.Identity(), given, times=[0, 1, 2]).value().equal(values)
    assert GeneratedControl(V, nn.Identity(), values[:1]).value().equal(values[0])


def test_complex_fields_and_dofs_that_are_integrals(square):
    V, values = fem.FunctionSpace(square.mesh, P1, complex=True), random(49) + 1j * random(49)
    assert GeneratedControl(V, nn.Identity(), values).value().equal(values)
    image = torch.tensor([2.0, 3.0])[:, None, None].expand(2, 4, 4)
    assert_close(GeneratedControl(V, nn.Identity(), image).value(), V.interpolate(2 + 3j))
    RT = fem.FunctionSpace(square.mesh, ("RT", 1))
    assert_close(GeneratedControl(RT, nn.Identity(), image).value(), RT.interpolate((2, 3)))


@pytest.mark.parametrize(
    ("generator", "latent", "prior", "message"),
    [
        (nn.Identity(), torch.ones(50), None, r"shape \(50,\). It must give DoF values, \(49,\)"),
        (nn.Linear(2, 16), None, None, r"shape \(49, 16\). It must give DoF values"),
        (nn.Identity(), torch.ones(3, 8, 8), None, r"or an image, \(1, 1, rows, columns\)"),
        (nn.Linear(3, 49), torch.ones(4), None, r"Linear fails when given shape \(4,\)"),
        (nn.Identity(), torch.ones(49) * 1j, None, "complex values, but the space is real"),
        (nn.Identity(), (torch.ones(2), torch.ones(3)), None, "one tensor, not a tuple"),
        (nn.GRU(3, 49), torch.ones(1, 3), None, "gives a tuple, not a tensor"),
        (nn.Linear(3, 49), torch.ones(3), priors.Gaussian(0, 1), "latent, which is not trained"),
        (nn.Identity(), torch.ones(49), priors.Weights(1), "the module trains none"),
        (nn.Linear(3, 49), torch.ones(3), "evidence", "a `priors.Gaussian` of its latent"),
    ],
)
def test_bad_generators_are_refused(square, generator, latent, prior, message):
    with pytest.raises(InputError, match=message):
        GeneratedControl(square, generator, latent, prior)


def test_derivatives_by_the_weights_and_the_latent(square, poisson):
    generator, latent = unet().double(), random(1, 2, 5, 4).requires_grad_()
    control = GeneratedControl(square, generator, latent, lower=0.5, upper=3)
    wrapper = nn.Sequential(control)
    wrapper.forward = lambda: poisson(control.value(), 1.0)[20:24]

    def state(weight, latent):
        given = {"0.network.4.weight": weight, "0._latent": latent}
        return torch.func.functional_call(wrapper, given)

    inputs = generator[4].weight.detach().requires_grad_(), latent
    assert torch.autograd.gradcheck(state, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(state, inputs, fast_mode=True)


@pytest.mark.parametrize(("weights", "latent"), [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "gauss_newton"])
def test_it_trains_what_requires_gradients_in_float32(square, fit, weights, latent, optimizer):
    generator = unet().requires_grad_(weights).train(weights)
    z = torch.randn(1, 2, 7, 7, requires_grad=latent)
    before, start = copy.deepcopy(generator.state_dict()), z.detach().clone()
    control = GeneratedControl(square, generator, z, lower=0)
    data = DofData(square, square.interpolate(lambda x: 0.6 + 0.2 * x[:, 0]))
    strategy = PhysicsInformed(Problem(nn.Identity(), {"m": control}, data), Recipe(optimizer, 4))
    fit(strategy)
    assert strategy.point.loss < strategy.history["loss"][0]
    assert all(x.equal(generator.state_dict()[k]) for k, x in before.items()) != weights
    assert control.latent.equal(start) != latent and control.latent.equal(z)
    assert {p.dtype for p in control.parameters()} == {torch.float32}


@pytest.mark.parametrize("network", [Graph, ConvDecoder])
@pytest.mark.parametrize("known", ["truth", "samples"])
def test_pretraining_fits_the_field(square, fit, network, known):
    def truth(x):
        return 1e-6 * (2 + x[:, 0] - x[:, 1])

    points = np.random.default_rng(0).uniform(0, 1, (60, 2))
    given = truth if known == "truth" else Measurements(square, points, truth(points))
    field = FieldControl(square, 2e-6, log=True, **{known: given})
    problem = Problem(nn.Identity(), {"m": field}, DofData(square, square.interpolate(truth)))
    problem.use_network(network)
    assert isinstance(problem.control, GeneratedControl)
    fit(DataDriven(problem, Recipe("lbfgs", 60)))
    assert_close(problem.control.at(points), torch.tensor(truth(points)), rtol=0.1, atol=0)


def test_a_boundary_and_a_density_keep_their_nature(square):
    problem = Problem(nn.Identity(), {"g": BoundaryControl(square, "top", 2.0, lower=1)})
    problem.use_network(ConvDecoder)
    value, top = problem.control.value(), square.dof_coordinates[:, 1] == 1
    assert (value[top] > 1).all() and not value[~top].any()
    density = DensityControl(GeneratedControl(square, Graph), 0.3)
    assert ((density.value() > 0) & (density.value() < 1)).all()


def test_an_image_carries_over_to_a_finer_mesh_and_a_graph_is_fitted(square, fit):
    fine = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), 12), P1)
    problems = [
        Problem(
            nn.Identity(), {"m": GeneratedControl(V, ConvDecoder)}, DofData(V, V.interpolate(1))
        )
        for V in (square, fine)
    ]
    rest = Phase("fine", Recipe("adam", 1, {"lr": 1e-300}), problem=problems[1])
    fit(Strategy(problems[0], [Phase("coarse", Recipe("lbfgs", 3)), rest]))
    assert_close(problems[1].control.at(square.dof_coordinates), problems[0].control.value())
    source, target = (GeneratedControl(V, Graph) for V in (square, fine))
    gap = (target.value() - source.at(fine.dof_coordinates)).norm()
    target.assign(source)
    assert (target.value() - source.at(fine.dof_coordinates)).norm() < gap / 5


@pytest.mark.parametrize("element", [P1, ("Lagrange", 2, (2,)), ("DG", 0), ("DG", 1)])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_the_edges_of_the_dofs(cell, element):
    V = fem.FunctionSpace(random_mesh(cell, False, False, 0, 1)[0], element)
    cells = [set(vertices) for vertices in V.mesh.cells.tolist()]
    shared = V.mesh.tdim if element[0] == "DG" else len(cells[0])
    near = [
        (i, j) for i, a in enumerate(cells) for j, b in enumerate(cells) if len(a & b) >= shared
    ]
    pairs = {(a, b) for i, j in near for a in V.cell_dofs[i] for b in V.cell_dofs[j] if a != b}
    assert list(map(tuple, V.dof_edges.T)) == sorted(pairs)


def test_a_linear_generator_has_the_gaussian_posterior_of_its_latent(square, fit):
    generator, sigma = nn.Linear(3, 49).double().requires_grad_(False), 0.5
    latent = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    control = GeneratedControl(square, generator, latent, priors.Gaussian(0.3, 2.0))
    problem = Problem(
        nn.Identity(), {"m": control}, DofData(square, y := random(49) / 2, sigma=sigma)
    )
    fit(PhysicsInformed(problem, "gauss_newton"))
    A, b = generator.weight, generator.bias
    covariance = torch.linalg.inv(A.T @ A / sigma**2 + torch.eye(3) / 4)
    mean = A @ covariance @ (A.T @ (y - b) / sigma**2 + 0.3 / 4) + b
    deviation = (A @ covariance @ A.T).diagonal().sqrt()
    assert_close(control.value(), mean)
    assert_close(optim.laplace(problem).std(control.value()), deviation)
    draws = nncontrol.sample(problem, 400, chains=2, progress=False)["m"].flatten(0, 1)
    assert ((draws.mean(0) - mean).abs() < 0.2 * deviation).all()
    assert_close(draws.std(0), deviation, rtol=0.15, atol=0)


class Centred(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
        nn.init.zeros_(self[2].weight)  # At first, nothing shows that it mixes its rows.

    def forward(self, x):
        return super().forward(x - x.mean(0))


def between(*layers):
    return nn.Sequential(nn.Linear(2, 8), *layers, nn.Tanh(), nn.Linear(8, 1))


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
@pytest.mark.parametrize(
    "make",
    [
        lambda V, **o: NeuralControl(V, Centred, **o),
        lambda V, **o: NeuralControl(V, between(nn.BatchNorm1d(8, momentum=0.01)), **o),
        lambda V, **o: NeuralControl(V, between(nn.Dropout(0.3)), **o),
        lambda V, **o: GeneratedControl(V, unet(0.3), torch.randn(1, 2, 6, 6), **o),
    ],
)
def test_there_is_one_field(square, fit, make, optimizer):
    truth = square.interpolate(lambda x: 1 + x[:, 0])
    control = make(square, lower=0, truth=truth)
    problem = Problem(nn.Identity(), {"m": control}, DofData(square, truth))
    strategy = Mixed(problem, Recipe(optimizer, 4), pretrain=Recipe("adam", 4, {"lr": 0.01}))
    fit(strategy)
    value, points = control.value().detach(), square.dof_coordinates[[3, 20, 41]]
    assert strategy.point.loss == pytest.approx(float((value - truth).square().sum()), rel=1e-9)
    predicted = nncontrol.Run(problem, {}).predict(points)["m"]
    for other in (control.at(points), control.export()(torch.tensor(points)), predicted):
        assert_close(torch.as_tensor(other), value[[3, 20, 41]], rtol=1e-6, atol=0)


def test_batch_norm_keeps_the_mode_that_it_came_in(square):
    for training in (True, False):
        generator, latent = unet().double().train(training), random(1, 2, 7, 7)
        expected = copy.deepcopy(generator)(latent).flatten()
        control = GeneratedControl(square, generator, latent)
        for mode in (True, False):
            assert_close(control.train(mode).value(), expected)


def test_a_frozen_generator_keeps_its_statistics(square):
    generator, latent = unet().double().requires_grad_(False), random(1, 2, 7, 7)
    expected = copy.deepcopy(generator).eval()(latent).flatten()
    assert_close(GeneratedControl(square, generator, latent).value(), expected)
    assert not generator[1].running_mean.any()


def test_after_a_fit_the_generator_alone_gives_the_field(square, fit):
    control = GeneratedControl(square, unet(0.2), torch.randn(1, 2, 7, 7))
    problem = Problem(nn.Identity(), {"m": control}, DofData(square, random(49)))
    fit(PhysicsInformed(problem, Recipe("lbfgs", 3)))
    assert_close(control.generator(control.latent).flatten(), control.value().float())


def test_a_network_that_is_always_random_is_refused(square, fit):
    network = between()
    network.register_forward_hook(lambda _, x, y: nn.functional.dropout(y, 0.1))
    problem = Problem(nn.Identity(), {"m": NeuralControl(square, network)})
    with pytest.raises(InputError, match="random even in evaluation mode"):
        fit(PhysicsInformed(problem, "adam"))


def test_few_readings_give_no_error_bars_for_weights_without_a_prior(square):
    data = Measurements(square, [[0.5, 0.5]], [1.0], sigma=0.1)
    with pytest.raises(InputError, match=r"cannot bound the field m.*priors.Weights"):
        optim.laplace(Problem(nn.Identity(), {"m": GeneratedControl(square, ConvDecoder)}, data))


def test_samples_count_as_readings_beside_a_prior_on_many_weights(square, fit):
    V, generator = square, nn.Linear(300, 49, bias=False).double()
    samples = Measurements(V, V.dof_coordinates[:3], [1.0, 2, 3], sigma=0.5)
    control = GeneratedControl(V, generator, z := random(300), priors.Weights(2.0), samples=samples)
    variance = 4 * generator.weight.detach().square().mean() * (z @ z)
    problem = Problem(nn.Identity(), {"m": control}, DofData(V, random(49) / 2, sigma=1.0))
    fit(PhysicsInformed(problem, "gauss_newton"))
    precision = 1 / variance + 1 + 4 * (torch.arange(49) < 3)
    assert_close(optim.laplace(problem).std(control.value()), precision.double() ** -0.5)


def test_weights_that_were_stored_in_float64_keep_their_digits(square):
    stored, control = NeuralControl(square, between().double()), NeuralControl(square, between())
    stored.network[0].weight.data += 1e-10
    control.load_state_dict(stored.state_dict())
    assert control.value().equal(stored.value())


class Table(nn.Module):
    def __init__(self, space):
        super().__init__()
        self.rows = nn.Embedding(space.dim, 1, sparse=True)

    def forward(self):
        return self.rows(torch.arange(len(self.rows.weight)))


@pytest.mark.parametrize("optimizer", [Recipe("adam", 100, {"lr": 0.1}), "gauss_newton"])
def test_a_sparse_embedding_trains(square, fit, optimizer):
    data = DofData(square, square.interpolate(1.0))
    problem = Problem(nn.Identity(), {"m": GeneratedControl(square, Table)}, data)
    problem.control.network.max_learning_rate = 1
    fit(PhysicsInformed(problem, optimizer))
    assert_close(problem.control.value(), data.values, rtol=0.05, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["gauss_newton", "newton_cg"])
def test_a_compiled_network_trains_by_second_derivatives(square, fit, optimizer):
    control = NeuralControl(square, torch.compile(between().double(), backend="aot_eager"))
    data = DofData(square, square.interpolate(lambda x: x[:, 0]) + 0.01 * random(49), sigma=0.01)
    control.prior = priors.Weights(1.0)
    problem = Problem(nn.Identity(), {"m": control}, data)
    fit(strategy := PhysicsInformed(problem, Recipe(optimizer, 100)))
    assert strategy.point.misfit < 100
    assert optim.laplace(problem).std(control.value()).max() < 0.02
