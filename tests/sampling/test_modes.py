"""Posteriors with several modes. `test_random.py` has those of unequal heights and widths."""

import numpy as np
import pytest
import torch
from posteriors import fit
from pytest import approx
from scipy import special

from nncontrol import InputError, Problem, fem, priors, sample
from nncontrol._sampling.chains import State
from nncontrol._sampling.mixture import Mixture
from nncontrol.controls import FieldControl, ScalarControl

pytestmark = pytest.mark.filterwarnings("ignore:The effective sample")


def mirrored(start=1.0):
    return fit(lambda x: x[None] ** 2, {"x": ScalarControl(start)}, [4], 0.1)


def test_one_chain_from_the_ridge_finds_both_modes_and_resumes():
    whole = sample(mirrored(0.0), 200, 1, progress=False)
    assert (whole["x"] > 0).double().mean() == approx(0.5, abs=0.15)
    assert whole["x"].abs().numpy() == approx(2, abs=0.15)
    more = sample(mirrored(0.0), 210, 1, resume=whole, progress=False)
    assert more["x"][:, :200].equal(whole["x"])


@pytest.mark.slow
def test_the_modes_of_a_fine_field_are_weighed():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 500), ("Lagrange", 1))
    prior = priors.Matern(V, 1.0, 0.3, 0.4)
    problem = fit(lambda m: m[250:251] ** 2, {"m": FieldControl(V, prior=prior)}, [1], 0.02)
    share = (sample(problem, 400, 1, progress=False)["m"][..., 250] > 0).double().mean()
    assert share == approx(special.expit(0.8 / float(prior.sigma[250]) ** 2), abs=0.1)


@pytest.mark.slow
def test_a_spike_and_the_slab_that_it_stands_on_are_weighed():
    class Mixed(Problem):
        def regularization(self, x):
            slab, spike = -((x - 1) ** 2) / 2, np.log(300) - (300 * x) ** 2 / 2
            return -2 * torch.logaddexp(slab, spike)

    problem = fit(lambda x: x[None], {"x": ScalarControl(1e-3)}, [0], 1e3, cls=Mixed)
    share = (sample(problem, 400, 1, progress=False)["x"].abs() < 0.015).double().mean()
    assert share == approx(0.5, abs=0.12)


@pytest.mark.slow
def test_modes_that_no_jump_links_are_refused_and_named(monkeypatch):
    monkeypatch.setattr(Mixture, "_jump", lambda self, home, point, *_: (0.0, point))
    with pytest.raises(InputError, match=r"2 modes.*50% near x = -?[12].*seldom pass") as error:
        sample(mirrored(), 10, 1, progress=False)
    assert error.value.draws["x"].shape == (1, 10)


@pytest.mark.slow
def test_more_modes_than_can_be_found_are_refused():
    problem = fit(lambda x: x.sin()[None], {"x": ScalarControl(1.0, lower=0, upper=130)}, [0], 0.02)
    with pytest.raises(InputError, match="too many to find them all"):
        sample(problem, progress=False)


@pytest.mark.slow
def test_stored_chains_that_never_jumped_go_on_to_the_right_weights():
    draws = sample(mirrored(), 1, 1, progress=False)
    stored = draws._sampler.stored()
    del stored["flux"], stored["constraints"], stored["steps"]
    stored |= {"reference": stored.pop("references")[0], "modes": stored.pop("centres")}
    stored |= {
        "step": 1.0,
        "draws": stored["draws"] * 200,
        "statistics": stored["statistics"] * 200,
    }
    draws._sampler = State.restored(stored)
    more = sample(mirrored(), 200, 1, resume=draws, progress=False)["x"]
    assert np.mean(torch.sign(more).numpy()) == approx(0, abs=0.3)
