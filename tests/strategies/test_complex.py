"""Complex controls and data, from the optimisers to error bars, draws and a run's files."""

import json

import meshio
import numpy as np
import pytest
import torch
import ufl
from ufl import ds, dx, grad, inner

import nncontrol
from nncontrol import InputError, Problem, Recipe, controls, data, fem, networks, optim, priors
from nncontrol.report import Report, field_figure
from nncontrol.strategies import Mixed, Phase, PhysicsInformed, Strategy

SIGMA = 0.1


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


def parts(z):
    return np.stack([z.real, z.imag], -1).ravel()


@pytest.fixture
def linear(layer_of):
    """y = A z + B z̄ with a prior, and the mean and covariance of its parts by dense algebra."""

    def make(seed=0, **options):
        rng = np.random.default_rng(seed)
        A, B, z = noise(rng, 6, 2), noise(rng, 6, 2) / 3, np.array([0.4 - 0.1j, 1j])
        y = A @ z + B @ z.conj() + SIGMA * noise(rng, 6)
        layer = layer_of(lambda z: torch.tensor(A) @ z + torch.tensor(B) @ z.conj())
        control = controls.VectorControl([0j, 0], prior=priors.Gaussian(1j, 0.5), **options)
        J = np.column_stack([parts(A @ z + B @ z.conj()) for z in np.eye(4).view(complex)]) / SIGMA
        covariance = np.linalg.inv(J.T @ J + 4 * np.eye(4))
        mean = covariance @ (J.T @ parts(y) / SIGMA + [0, 4, 0, 4])
        return Problem(layer, {"z": control}, data.Readings(y, sigma=SIGMA)), mean, covariance

    return make


@pytest.mark.parametrize(
    "recipe", ["lbfgs", "gauss_newton", "newton_cg", Recipe("rprop", 150, {"lr": 0.1})]
)
def test_each_optimiser_finds_the_mean(linear, fit, recipe):
    problem, mean, _ = linear(len(str(recipe)))
    fit(PhysicsInformed(problem, recipe))
    assert parts(problem.control.value().detach().numpy()) == pytest.approx(mean, abs=1e-5)


def test_sigma_is_that_of_each_part(linear, fit):
    problem, mean, covariance = linear()
    fit(PhysicsInformed(problem, "gauss_newton"))
    bars, z, std = optim.laplace(problem), problem.control.value(), covariance.diagonal() ** 0.5
    assert parts(bars.std(z).numpy()) == pytest.approx(std)
    assert bars.correlation(z).numpy() == pytest.approx(covariance / np.outer(std, std), abs=1e-9)
    assert bars.undetermined(z).tolist() == [False, False]
    assert bars.sample(z, 4000, seed=0).imag.std(0).numpy() == pytest.approx(std[1::2], rel=0.05)
    draws = nncontrol.sample(problem, 500, chains=2, progress=False)
    assert parts(draws["z"].mean((0, 1)).numpy()) == pytest.approx(mean, abs=0.15 * std.max())
    assert draws.summary()["z_imag"]["std"].numpy() == pytest.approx(std[1::2], rel=0.12)
    assert "z[1]_imag" in repr(draws)


def test_bounds_hold_each_part(linear, fit):
    problem, mean, _ = linear(lower=complex(-np.inf, 0), upper=complex(np.inf, 9))
    fit(PhysicsInformed(problem, "gauss_newton"))
    assert mean[1::2].min() < 0 == problem.control.value().imag.min()


@pytest.mark.parametrize("optimizer", [optim.LBFGS, optim.GaussNewton, optim.NewtonCG])
def test_the_optimisers_take_a_complex_tensor(optimizer):
    z = torch.tensor([1 + 1j, -1 - 1j], dtype=torch.complex128, requires_grad=True)
    solver = optimizer([{"params": [z], "upper": complex(9, 1.5)}])
    while not solver.stop_reason:
        solver.step(lambda: optim.squares(z**2 - torch.tensor([-3 + 4j, 2j])))
    assert z[0].imag == 1.5 and z[1].item() == pytest.approx(-1 - 1j, abs=1e-6)


def test_the_terms_count_both_parts():
    r = torch.tensor([[3 + 4j, 0], [5j, 12]])
    assert float(optim.norm(r, dim=1)) == 18 and float(optim.squares(r.conj())) == 194
    assert float(optim.norm(r, dim=0)) == pytest.approx(12 + 50**0.5)
    assert float(optim.huber(r[0, 0], 1.0)) == 12
    assert optim.equal(r[0], 1j).limit.tolist() == [0, 1, 0, 1]


class Duct(Problem):
    """A medium's complex permittivity, from two sources at two frequencies."""

    def __init__(self, control=None, cells=6, **options):
        mesh = fem.Mesh.rectangle((0, 0), (1, 1), cells)
        self.V = V = fem.FunctionSpace(mesh, ("Lagrange", 1), complex=True)
        u, v, eps = fem.Function(V), ufl.TestFunction(V), fem.Function(V, name="eps")
        k, q = fem.Constant(mesh), fem.Constant(mesh, shape=2, complex=True)
        self.wall = fem.Constant(mesh, 1j)
        form = (inner(grad(u), grad(v)) - k**2 * eps * inner(u, v)) * dx
        form -= k * self.wall * inner(u, v) * ds
        layer = fem.PDELayer(form, u, [eps, k, q], sources={q: [[0.1, 0.4], [0.8, 0.9]]})
        cases = {f"{k} {i}": (k, q) for k in (2.0, 3.0) for i, q in enumerate([[1, 0], [0, 1j]])}
        rng, truth = np.random.default_rng(0), V.interpolate(lambda x: 2 + 0.5j * x[:, 0])
        points = rng.random((30, 2))
        values = np.ravel([fem.PointSensors(V, points)(layer(truth, *c)) for c in cases.values()])
        values, names = values + 1e-3 * noise(rng, 120), np.repeat([*cases], 30)
        readings = data.Measurements(
            V, np.tile(points, (4, 1)), values, experiments=names, sigma=1e-3
        )
        matern = priors.Matern(V, 0.3, 1.5, 2 + 0.2j)
        field = (
            control(V, truth) if control else controls.FieldControl(V, truth=truth, prior=matern)
        )
        super().__init__(layer, {"eps": field}, readings, experiments=cases, **options)


def test_a_fit_is_reported_in_both_parts(fit, tmp_path):
    problem, report = Duct(misfit=optim.huber), Report(tmp_path)
    fit(PhysicsInformed(problem, "gauss_newton"), report)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["control_mse"] < 3e-3 and 0.7 < summary["misfit"] / 240 < 1.2
    assert summary["control_arrays"].keys() == {"eps_real", "eps_imag"}
    written, value = (
        meshio.read(tmp_path / "paraview" / "eps.vtu"),
        problem.control.value().detach(),
    )
    assert written.point_data["eps_imag"] == pytest.approx(value.imag.numpy())
    assert (
        abs(written.point_data["eps_error_imag"]) < 4 * written.point_data["eps_std_imag"]
    ).all()
    assert "state 2.0 1_real" in meshio.read(tmp_path / "paraview" / "state.vtu").point_data
    table = np.genfromtxt(tmp_path / "residuals.csv", names=True, delimiter=",", usecols=range(11))
    assert table["value_imag"] == pytest.approx(problem.data.values.imag.numpy())
    for figure in (report.figures["state"], field_figure({"u": (problem.V, value)})):
        titles = " ".join(ax.get_title("left") + ax.get_title() for ax in figure.axes)
        assert "_real" in titles and "_imag" in titles


def test_the_weight_of_a_prior_brings_each_part_to_its_noise(fit):
    problem = Duct(lambda V, _: controls.FieldControl(V, 2, prior=priors.Smooth(V, "discrepancy")))
    fit(strategy := PhysicsInformed(problem))
    assert strategy.point.misfit == pytest.approx(240, rel=0.03)


@pytest.mark.slow
def test_a_complex_network_is_pretrained_and_fitted(fit):
    problem = Duct(lambda V, truth: controls.FieldControl(V, 2, lower=1 + 0j, truth=truth))
    problem.use_network(networks.MLP)
    fit(Mixed(problem, Recipe("gauss_newton", 3), pretrain=Recipe("lbfgs", 30)))
    assert problem.control.at([[0.5, 0.5]]).item() == pytest.approx(2 + 0.25j, abs=0.02)


@pytest.mark.parametrize("element", [("Lagrange", 1, (2,)), ("N1curl", 1)])
def test_a_field_moves_to_another_mesh(element):
    meshes = (fem.Mesh.rectangle((0, 0), (1, 1), n) for n in (2, 4))
    V, W = (fem.FunctionSpace(mesh, element, complex=True) for mesh in meshes)
    field = lambda x: np.column_stack([2j - x[:, 1], 1 + x[:, 0]])  # noqa: E731
    (fine := controls.FieldControl(W)).assign(controls.FieldControl(V, field))
    torch.testing.assert_close(fine.value(), W.interpolate(field))
    side = controls.BoundaryControl(W, "left", W.interpolate(field)).value()
    assert side[W.boundary_dofs("left")].equal(W.interpolate(field)[W.boundary_dofs("left")])


def test_sensors_are_placed_and_a_phase_changes_a_complex_constant(fit):
    problem = Duct()
    assert len(nncontrol.place_sensors(problem, [[0.2, 0.2], [0.5, 0.9], [0.9, 0.1]], 2)) == 2
    phase = Phase("softer", Recipe("adam", 2, batch_size=2), parameters={"wall": 0.5 + 1j})
    fit(Strategy(problem, [phase]))
    assert problem.wall.values == 0.5 + 1j


@pytest.mark.slow
def test_a_run_is_loaded_predicts_and_is_sampled(cli):
    run = cli("train --problem", f"{__file__}:Duct", "--problem.cells 3 --optimizer gauss_newton")
    loaded = nncontrol.load(run.folder)
    assert loaded.predict([[0.5, 0.5]])["eps"].item() == pytest.approx(2 + 0.25j, abs=0.03)
    assert "eps_real,eps_imag,state 2.0 0_real" in cli("predict", run.folder).out
    cli("sample", run.folder, "--draws 20 --chains 1")
    assert np.load(run.folder / "posterior" / "draws.npz")["eps"].dtype == complex
    assert (run.folder / "posterior" / "figures" / "eps_imag_std.png").exists()


def test_a_table_of_amplitudes_and_phases_is_observed(write):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1), complex=True)
    readings = data.Measurements.read(V, write("x,amplitude,phase (deg)\n0.25,2,90\n1,1,180\n"))
    assert readings.values.tolist() == pytest.approx([2j, -1])
    assert readings.observe(torch.tensor([0, 4j, 1]).cdouble()).tolist() == [2j, 1]


@pytest.mark.parametrize(
    "make", [lambda V, m, s: priors.Matern(V, s, 0.5, m), lambda V, m, s: priors.Gaussian(m, s)]
)
@pytest.mark.parametrize(("sigma", "second"), [(2, 2), (2 + 0.5j, 0.5)])
def test_a_complex_prior_is_a_real_one_for_each_part(make, sigma, second):
    mesh = fem.Mesh.interval(0, 1, 6)
    V, R = (fem.FunctionSpace(mesh, ("Lagrange", 1), complex=kind) for kind in (True, False))
    own, re, im = (
        controls.FieldControl(space, prior=make(space, *given)).prior
        for space, *given in [(V, 1 - 3j, sigma), (R, 1, 2), (R, -3, second)]
    )
    z, close = torch.tensor(noise(np.random.default_rng(0), 7)), torch.testing.assert_close
    close(own.mean, re.mean + 1j * im.mean)
    close(own.sigma, re.sigma + 1j * im.sigma)
    close(own.covariance(z), re.covariance(z.real) + 1j * im.covariance(z.imag))
    close(own.precision(z), re.precision(z.real) + 1j * im.precision(z.imag))
    close(own.penalty(z).value, (re.penalty(z.real) + im.penalty(z.imag)).value)
    assert own.sample(4000, seed=0).imag.std(0).numpy() == pytest.approx(second, rel=0.06)
    with pytest.raises(InputError, match="not complex"):
        re.covariance(z)


def test_a_logarithm_whose_value_underflows_carries_over():
    first, second = (controls.VectorControl([1.0, 2.0], log=True) for _ in range(2))
    first.parameter.data[0] = -800
    second.assign(first)
    assert second.value().tolist() == pytest.approx([0, 2], abs=1e-300, rel=1e-15)


def test_what_is_refused(layer_of):
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1), complex=True)

    def residual(start, values):
        unknown = {"z": controls.VectorControl([start])}
        problem = Problem(layer_of(lambda z: z), unknown, data.Readings([values]))
        return problem.objective_terms(problem.fitted_batch()).residual

    for call, message in [
        (lambda: residual(1j, 1.0), "complex values, but the data are real"),
        (lambda: residual(1.0, 1j), "real values, but the data are complex"),
        (lambda: data.Readings([1j], sigma=1j), "each of a value's two parts"),
        (lambda: controls.ScalarControl(1j, lower=0), "`lower` must be too"),
        (lambda: controls.FieldControl(V, upper=lambda x: x[:, 0]), "`upper` must be too"),
        (lambda: controls.FieldControl(V, 1, log=True), "neither `log`"),
        (lambda: controls.FieldControl([0, 1], 1j), "complex=True"),
        (lambda: controls.ScalarControl(1.0, truth=1j), "`start` is complex"),
        (lambda: controls.DensityControl(controls.FieldControl(V)), "density is real"),
        (lambda: controls.VectorControl([1, -1j], lower=0j), "entry 1, in its imaginary part"),
        (lambda: controls.FieldControl(V, -1j, lower=0j), "entry 0, in its imaginary part"),
        (lambda: priors.Gaussian(0j, 1 - 1j), "must be positive"),
        (lambda: controls.ScalarControl(1.0, prior=priors.Gaussian(0, 1 + 1j)), "real numbers"),
        (lambda: optim.at_most(torch.tensor(1j), 2), "a real value and a real limit"),
        (lambda: 1j * optim.squares(torch.ones(1)), "weight of an objective must be real"),
        (lambda: optim.Objective.of(torch.tensor(1j)), "must be real"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
