"""Each built-in problem still gives the state, derivatives and first steps that it gave.

Other tests show that these are right. This one shows that a redesign moves none of them.
`NNCONTROL_REFREEZE=1` stores the present results, for a change that is meant to move them.
"""

import json
import os
from pathlib import Path

import pytest
import torch

from nncontrol import Recipe, problems
from nncontrol.strategies import PhysicsInformed

FROZEN = Path(__file__).with_name("frozen.json")


def digest(*tensors):
    """The norm, and a weighted sum that notices a change of order or sign."""
    x = torch.cat([t.detach().double().reshape(-1) for t in tensors])
    return [float(x.norm()), float(x @ torch.linspace(1, 2, len(x)).double()) / len(x) ** 0.5]


def results(problem, fit):
    parameters = [p for p in problem.control.parameters() if p.requires_grad]
    state = problem.control()
    slopes = torch.autograd.grad(state.square().sum(), parameters, create_graph=True)
    products = torch.autograd.grad(sum(slope.sum() for slope in slopes), parameters)
    fit(PhysicsInformed(problem, Recipe("adam", 3, {"lr": 1e-3})))
    steps = problem.control.values().values()
    return {
        "state": digest(state),
        "gradient": digest(*slopes),
        "hvp": digest(*products),
        "steps": digest(*steps),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(problems.__all__) - {"DiffusionDolfin"}))
def test_results_are_the_frozen_ones(name, fit):
    found, frozen = results(getattr(problems, name)(), fit), json.loads(FROZEN.read_text())
    if os.environ.get("NNCONTROL_REFREEZE"):
        frozen[name] = found
        FROZEN.write_text(json.dumps(frozen, indent=1, sort_keys=True) + "\n")
    for key, expected in frozen[name].items():
        assert found[key] == pytest.approx(expected, abs=1e-6 * expected[0]), key
