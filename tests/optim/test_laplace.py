import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch.testing import assert_close

from nncontrol import InputError, UnsupportedError, optim
from nncontrol.optim import _derivatives, _gaussian


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def correlation(covariance):
    deviation = covariance.diagonal().sqrt()
    return covariance / deviation / deviation[:, None]


@pytest.mark.parametrize(("readings", "size"), [(30, 4), (5, 12), (40, 600)])
@pytest.mark.parametrize("weight", [1.0, 0.5, 1e-9])
def test_linear_gaussian_closed_form(readings, size, weight):
    A, data, sigma = normal(readings, size), normal(readings, seed=1), 0.1 + normal(readings) ** 2
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    misfit = optim.squares((A @ x - data) / sigma)
    prior = optim.squares(x / 3) + x.diff().square().sum()
    bars = optim.laplace([x], weight * misfit, weight * prior, noise_known=True)

    identity = torch.eye(size, dtype=torch.float64)
    D = identity.diff(dim=0)
    covariance = ((A.T / sigma**2) @ A + identity / 9 + D.T @ D).inverse()
    assert_close(bars.std(x), covariance.diagonal().sqrt(), rtol=1e-10, atol=0)
    assert_close(bars.correlation(x[:4]), correlation(covariance)[:4, :4], rtol=0, atol=1e-10)
    assert bars.std(x.sum()).item() == pytest.approx(covariance.sum().sqrt().item(), rel=1e-10)


@pytest.mark.parametrize("term", [optim.squares, optim.norm, lambda r: optim.squares(r) / len(r)])
def test_estimated_noise_matches_curve_fit(term):
    t = np.linspace(0, 3e4, 25)
    data = 2e5 * np.exp(-1e-4 * t) + 3e3 * normal(25).numpy()
    best, covariance = scipy.optimize.curve_fit(
        lambda t, a, k: 1e5 * a * np.exp(-1e-4 * k * t), t, data, (2, 1), ftol=1e-14
    )
    logs = torch.tensor(np.log(best * [1e5, 1e-4]), requires_grad=True)
    values = logs.exp()
    residual = values[0] * torch.exp(-values[1] * torch.tensor(t)) - torch.tensor(data)
    bars = optim.laplace([logs], term(residual))
    expected = np.sqrt(np.diag(covariance)) * [1e5, 1e-4]
    assert bars.std(values).numpy() == pytest.approx(expected, rel=1e-5)
    assert bars.noise == pytest.approx(residual.norm().item() / 23**0.5)
    assert bars.rank == 2


def test_units_do_not_matter():
    A, units = normal(20, 3), torch.tensor([1e-13, 1, 1e11], dtype=torch.float64)
    x = units.clone().requires_grad_()
    bars = optim.laplace([x], optim.squares(A @ (x / units - 1)), noise_known=True)
    assert_close(bars.std(x) / units, (A.T @ A).inverse().diagonal().sqrt())


def test_unsquared_norms_count_as_the_squares_with_their_slope(fit):
    A = normal(20, 6)
    data = A @ (5 * normal(6, seed=2)) + normal(20, seed=1)
    x = fit(
        optim.GaussNewton, lambda x: optim.norm(A @ x - data) + 0.3 * optim.norm(x), [1.0] * 6
    ).x
    x.requires_grad_()
    residual = A @ x - data
    weight = (0.3 * residual.norm() / x.norm()).item()
    norms = optim.laplace([x], optim.norm(residual), 0.3 * optim.norm(x))
    squares = optim.laplace([x], optim.squares(residual), weight * optim.squares(x))
    assert_close(norms.std(x), squares.std(x))


def test_undetermined_values_are_named_and_spoil_no_others():
    A, x = normal(20, 2), torch.ones(4, dtype=torch.float64, requires_grad=True)
    seen = torch.stack([x[0], x[1] * x[2]])
    bars = optim.laplace([x], optim.squares(A @ (seen - 1)), noise_known=True)
    assert bars.undetermined(x).tolist() == [False, True, True, True]
    assert bars.std(x).isinf().tolist() == [False, True, True, True]
    assert_close(bars.std(seen), (A.T @ A).inverse().diagonal().sqrt())
    assert bars.correlation(x)[1, 2].item() == pytest.approx(-1)


def test_a_value_held_by_the_prior_alone_is_undetermined():
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    bars = optim.laplace([x], optim.squares(10 * x[0]), optim.squares(x / 2), noise_known=True)
    assert bars.undetermined(x).tolist() == [False, True]
    assert bars.std(x)[1].item() == pytest.approx(2)


def test_fixed_values_are_certain():
    A, x = normal(20, 3), torch.zeros(3, dtype=torch.float64, requires_grad=True)
    groups = [{"params": [x], "lower": [-9, -9, 0], "upper": [9, 9, 0]}]
    bars = optim.laplace(groups, optim.squares(A @ x + 1), noise_known=True)
    assert_close(bars.std(x)[:2], (A[:, :2].T @ A[:, :2]).inverse().diagonal().sqrt())
    assert bars.std(x)[2] == 0
    assert not bars.undetermined(x).any()


def test_a_network_with_redundant_weights():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(1, 5), torch.nn.Linear(5, 1)).double()
    points, new = normal(30, 1), normal(7, 1, seed=1)
    residual = network(points) - network(points).detach()
    bars = optim.laplace(network.parameters(), optim.squares(residual), noise_known=True)
    X, Y = (torch.cat([p, torch.ones_like(p)], 1) for p in (points, new))
    expected = (Y @ (X.T @ X).inverse() @ Y.T).diagonal().sqrt()
    assert_close(bars.std(network(new)), expected[:, None])
    assert bars.rank == 2


@pytest.fixture
def smoothing():
    """A field of 700 values seen through a blur, with a seminorm as prior."""
    size = 700
    grid = torch.linspace(0, 1, size, dtype=torch.float64)
    blur = torch.exp(-(((grid[::2, None] - grid) / 0.05) ** 2))
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    metric = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (size, size))
    D = torch.eye(size, dtype=torch.float64).diff(dim=0)
    expected = (blur.T @ blur + 1e3 * D.T @ D).inverse().diagonal().sqrt()
    group = {"params": [x], "metric": metric}
    return x, group, optim.squares(blur @ x), 1e3 * x.diff().square().sum(), expected


def test_a_seminorm_prior_on_a_field(smoothing):
    x, group, misfit, prior, expected = smoothing
    bars = optim.laplace([group], misfit, prior, noise_known=True)
    assert_close(bars.std(x), expected, rtol=1e-8, atol=0)


def test_low_rank_and_sampling_for_a_large_field(smoothing, monkeypatch):
    x, group, misfit, prior, expected = smoothing
    monkeypatch.setattr(_gaussian, "_MOMENT", 1e-3)
    bars = optim.laplace([group], misfit, prior, noise_known=True)
    assert len(bars.eigenvalues) <= 128
    assert_close(bars.std(x), expected, rtol=5e-4, atol=0)
    monkeypatch.setattr(_gaussian, "_PATIENCE", 0.02)
    bars = optim.laplace([group], misfit, prior, noise_known=True)
    error = bars.std(x) / expected - 1
    assert error.abs().max() < 0.1
    assert error.square().mean().sqrt() < 0.03
    assert_close(bars.std(x[::50]), expected[::50], rtol=1e-6, atol=0)
    assert bars.rank < 64


def test_a_regularisation_that_is_not_convex_has_its_own_curvature():
    x = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    bars = optim.laplace([x], optim.squares(x), x.diff().cos().sum() / 4, noise_known=True)
    D = torch.eye(30, dtype=torch.float64).diff(dim=0)
    assert_close(bars.std(x), (torch.eye(30) - D.T @ D / 8).inverse().diagonal().sqrt())
    with pytest.raises(InputError, match="not convex"):
        optim.laplace([x], optim.squares(x), x.diff().cos().sum(), noise_known=True)


def test_errors_name_their_cause(monkeypatch):
    x = torch.ones(400, dtype=torch.float64, requires_grad=True)
    with pytest.raises(InputError, match="noise cannot be estimated"):
        optim.laplace([x], optim.squares(x[:3]))
    with pytest.raises(InputError, match="such as an integral"):
        optim.laplace([x], x.square().sum())
    with pytest.raises(InputError, match="no graph"):
        optim.laplace([x], optim.squares(x.detach()))
    with pytest.raises(InputError, match="no graph"):
        optim.laplace([x], optim.squares(x[:3]), noise_known=True).std(x.detach())
    bars = optim.laplace([x], optim.squares(x[:3]), noise_known=True)
    for ask in bars.std, bars.correlation, bars.sample, bars.undetermined, bars.eigenvectors:
        with pytest.raises(InputError, match="not of a dict"):
            ask({"x": x})
        with pytest.raises(InputError, match="not computed from the parameters"):
            ask(2 * x[:3].detach().requires_grad_())
    monkeypatch.setattr(_gaussian, "MEMORY", 4000)
    monkeypatch.setattr(_derivatives, "MEMORY", 4000)
    with pytest.raises(UnsupportedError, match="Add regularisation"):
        optim.laplace([x], optim.squares(x), noise_known=True)
