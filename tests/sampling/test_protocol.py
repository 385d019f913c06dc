"""Seeds, interruptions, the problem's own state, and what is refused."""

import copy
import json
import pickle
from dataclasses import replace

import meshio
import numpy as np
import pytest
import torch
from posteriors import fit
from pytest import approx
from ufl import TestFunction, dx

from nncontrol import ConvergenceError, InputError, Problem, fem, optim, priors, sample
from nncontrol._sampling.density import Density
from nncontrol.controls import FieldControl, NeuralControl, ScalarControl, VectorControl
from nncontrol.data import Measurements

pytestmark = pytest.mark.filterwarnings("ignore:The effective sample")
V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 30), ("Lagrange", 1))


def one(function=lambda x: x[None], control=None, reading=1.0, sigma=0.1, **options):
    return fit(function, {"x": control or ScalarControl(1.0)}, [reading], sigma, **options)


@pytest.mark.parametrize("calls", [pytest.param(150, marks=pytest.mark.slow), -5])
def test_an_interrupted_sampling_goes_on_to_the_same_draws(calls):
    left = [0]

    def layer(x):
        left[0] -= 1
        if left[0] == 0:
            raise KeyboardInterrupt
        return x[None] ** (1.5 if calls > 0 else 1)

    problem = one(layer, ScalarControl(1.0, lower=0), sigma=0.4)
    whole = sample(problem, 10, 1, 3, progress=False)
    left[0] = calls - left[0] if calls < 0 else -left[0] - calls
    with pytest.warns(UserWarning, match="Interrupted after"):
        part = sample(problem, 10, 1, 3, progress=False)
    assert not part.complete and part["x"].equal(whole["x"][:, : part["x"].shape[1]])
    assert (part["x"].numel() > 0) == (calls < 0) and "draws" in str(part)
    part = pickle.loads(pickle.dumps(part))
    assert sample(problem, 10, 1, 3, resume=part, progress=False)["x"].equal(whole["x"])
    assert not sample(problem, 10, 1, 4, progress=False)["x"].equal(whole["x"])
    with pytest.raises(InputError, match="seed=3"):
        sample(problem, 10, 1, 4, resume=part)
    with pytest.raises(InputError, match="problem has changed"):
        sample(one(layer, ScalarControl(1.0, lower=0), 2.0), 10, 1, 3, resume=part)


@pytest.mark.slow
def test_a_loose_nonlinear_solver_neither_breaks_the_seed_nor_is_changed():
    u, v, f = fem.Function(V), TestFunction(V), fem.Constant(V.mesh)
    residual = ((1 + u**2) * u.dx(0) * v.dx(0) - f * v) * dx
    layer = fem.PDELayer(residual, u, [f], [fem.DirichletBC(V, 0.0, "boundary")], tolerance=1e-4)
    data = Measurements(V, [0.3, 0.5, 0.7], [0.7, 0.8, 0.7], sigma=0.01)
    problem = Problem(layer, {"f": ScalarControl(5.0)}, data)
    problem.control().sum().backward()
    before, grad = copy.deepcopy(problem.control.state_dict()), problem.control.parameter.grad
    random = torch.get_rng_state()
    with torch.no_grad():
        whole = sample(problem, 12, 1, progress=False)
    part = sample(problem, 5, 1, progress=False)
    assert sample(problem, 12, 1, resume=part, progress=False)["f"].equal(whole["f"])
    torch.testing.assert_close(problem.control.state_dict(), before, rtol=0, atol=0)
    assert problem.control.parameter.grad is grad and problem.control.training
    assert torch.get_rng_state().equal(random)


@pytest.mark.slow
def test_every_kind_of_control_is_written(tmp_path):
    times = np.linspace(0, 1, 4)
    controls = {
        "m": FieldControl(V, prior=priors.Matern(V, 1.0, 0.3)),
        "q": ScalarControl(0.0, times=times, prior=priors.Gaussian(0, 1)),
        "c": VectorControl([0.0, 0.0], names=["c0", "c1"], truth=[0, 1]),
        "frozen": NeuralControl(V).requires_grad_(False),
    }
    problem = fit(lambda m, q, c, _: torch.cat([m[::10] + q, c]), controls, np.arange(6))
    draws = sample(problem, 30, 2, progress=False)
    assert [tuple(v.shape[2:]) for v in draws.values()] == [(31,), (4,), (2,), (31,)]
    draws.write(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["entries"]["c1"]["upper"] == approx(np.quantile(draws["c"][..., 1], 0.95))
    field = meshio.read(tmp_path / "paraview" / "m.vtu").point_data["m_std"]
    assert field == approx(draws["m"].std((0, 1)).numpy())
    assert {p.stem for p in tmp_path.glob("figures/*")} == {"chains", "m_mean", "m_std", "q_mean"}
    (tmp_path / "history.csv").touch()
    with pytest.raises(InputError, match="results of a fit"):
        draws.write(tmp_path)


def with_misfit(function):
    return one(cls=type("Own", (Problem,), {"misfit": lambda _, residual: function(residual)}))


def two(function, **options):
    controls = {"a": ScalarControl(1.0, **options), "b": ScalarControl(2.0, **options)}
    return fit(lambda a, b: function(a, b)[None], controls, [1.0], 0.1)


class Length(Problem):
    def misfit(self, residual):
        return residual.norm()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: one(sigma=None), "no `sigma`.*Add the standard deviation"),
        (lambda: Problem(torch.nn.Identity(), {"x": ScalarControl(1.0)}), "no data"),
        (lambda: with_misfit(optim.norm), "is a norm.*optim.squares"),
        (lambda: fit(lambda x: x, {"x": VectorControl([1.0, 1])}, [0, 0], cls=Length), "bare"),
        (lambda: one(lambda m: m[:1], FieldControl(V)), "x has no prior.*Matern"),
        (lambda: one(lambda m: m[:1], NeuralControl(V)), "sampled without a prior on all"),
        (lambda: with_misfit(lambda r: r.square().sum() / 4), "bare tensor.*Objective.of"),
        (lambda: with_misfit(lambda r: optim.squares(r) / 4), "as if sigma were 2 times"),
        (lambda: one(control=ScalarControl(1.0, lower=1, upper=1)), "nothing to sample"),
        (lambda: one(lambda x: x.detach()[None]), "do not depend on the controls"),
        (lambda: one().control, "takes a Problem"),
        (lambda: two(lambda a, b: a), "improper.* b moves"),
        (lambda: two(torch.add), "improper.* a and b move"),
        (lambda: two(torch.mul, log=True), "improper.* a and b move"),
        (lambda: one(lambda x: (-x).exp()[None], ScalarControl(1.0, log=True), 0.2), "improper"),
        (lambda: one(lambda x: (-x).exp()[None], ScalarControl(1.0, lower=0), 0.2), "improper"),
    ],
)
def test_what_has_no_posterior_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        sample(make(), progress=False)


@pytest.mark.parametrize("options", [{"draws": 0}, {"chains": 1.5}, {"seed": -1}, {"resume": {}}])
def test_bad_arguments_are_named(options):
    with pytest.raises(InputError, match=f"`{next(iter(options))}`"):
        sample(one(), **options)


@pytest.mark.parametrize(("cells", "sigma"), [(30, 0.02), (3000, 0.3)])
def test_a_likelihood_that_jumps_is_refused_early(cells, sigma):
    """On the fine mesh each jump is tiny, and only their sum counts."""
    calls = []

    def layer(m):
        calls.append(None)
        return m.sign().cumsum(0)[:: cells // 3] / cells

    space = fem.FunctionSpace(fem.Mesh.interval(0, 1, cells), ("Lagrange", 1))
    control = FieldControl(space, prior=priors.Matern(space, 1.0, 0.3))
    with pytest.raises(InputError, match=r"objective jumps.*tanh"):
        sample(fit(layer, {"m": control}, [0, 0.1, 0.3, 0.2], sigma), 20, progress=False)
    assert len(calls) < 3000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*solves failed")
def test_a_solver_that_fails_at_plausible_values_is_refused_and_no_draw_is_lost():
    def layer(x):
        if x > 1 + limit * 0.1:
            raise ConvergenceError("Newton gave up.")
        return x[None]

    limit = np.inf
    first = sample(one(layer), 20, 1, progress=False)
    limit = max(float(first["x"][0, -1] - 1) / 0.1, 1) + 0.01
    with pytest.raises(InputError, match=r"ended at a failed solve.*Newton gave up") as error:
        sample(one(layer), 300, 1, resume=first, progress=False)
    kept = pickle.loads(pickle.dumps(error.value)).draws
    assert not kept.complete and 20 < kept["x"].shape[1] < 300 and "failed" in kept.warnings[0]
    limit = np.inf
    assert sample(one(layer), 600, 1, resume=kept, progress=False)["x"][:, :20].equal(first["x"])


@pytest.mark.slow
@pytest.mark.parametrize(("step", "agree"), [(0.2, True), (1e-4, False)])
def test_chains_that_disagree_run_on_and_are_refused_if_that_does_not_help(
    step, agree, monkeypatch
):
    begun = sample(one(), 1, 2, progress=False)
    begun._sampler = replace(begun._sampler, steps=np.array([step]))
    monkeypatch.setattr("nncontrol._sampling.trajectory._MOST_STEPS", 1)  # a random walk
    if agree:
        draws = sample(one(), 100, 2, resume=begun, progress=False)
        assert draws["x"].shape == (2, 100) and draws.solves > 200 and draws.rhat["x"] < 1.15
    else:
        with pytest.raises(InputError, match="disagree after 400 sweeps") as error:
            sample(one(), 50, 2, resume=begun, progress=False)
        assert error.value.draws["x"].shape == (2, 50)


def test_the_density_does_not_depend_on_the_points_before():
    """u³ − u = f has three solutions for a small f, and the branch must not change."""
    u, v, f = fem.Function(V), TestFunction(V), fem.Constant(V.mesh)
    u.values = np.ones(V.dim)
    layer = fem.PDELayer((u.dx(0) * v.dx(0) + (u**3 - u - f) * v) * dx, u, [f])
    data = Measurements(V, [0.5], [1.0], sigma=0.1)
    density = Density(Problem(layer, {"f": ScalarControl(0.1)}, data))
    with density.borrowed():
        before = density(density.start)[0]
        assert density.probe(np.array([-20.0])) > 500
        assert density(density.start)[0] == before < 1


def test_the_table_says_where_the_numbers_of_a_field_are():
    field = one(lambda m: m[:1], FieldControl(V, prior=priors.Matern(V, 1.0, 0.3)))
    assert "paraview/" in str(sample(field, 4, 1, progress=False))
    assert "paraview/" not in str(sample(one(), 4, 1, progress=False))
