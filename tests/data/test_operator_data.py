import numpy as np
import pytest
import torch
import ufl
from pytorch_lightning import LightningModule, Trainer
from torch.testing import assert_close

from nncontrol import InputError, SolveError, fem, priors
from nncontrol.data import OperatorData


def setting(length=1.0, end=0.0, cap=50.0, sigma=0.3):
    """The layer fails where m is negative, and `cap` matters to no draw."""
    V = fem.FunctionSpace(fem.Mesh.interval(0, length, 4), ("Lagrange", 1))
    u, m, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    f, kappa = fem.Constant(V.mesh, name="f"), ufl.min_value(ufl.sqrt(m), fem.Constant(V.mesh, cap))
    form = (kappa * u.dx(0) * v.dx(0) - f * v) * ufl.dx
    layer = fem.PDELayer(form, u, [m, f], [fem.DirichletBC(V, end, "boundary")])
    return layer, priors.Gaussian(np.full(5, 2.0), sigma=sigma)


def made(path, layer_and_prior=None, count=6, **options):
    options = {"directions": 2, "fixed": {"f": 1.0}} | options
    return OperatorData(*layer_and_prior or setting(), count, path / "new" / "a.npz", **options)


def test_states_and_tangents_match_differences(tmp_path):
    layer, prior = setting()
    inputs, states, directions, tangents = made(tmp_path, seed=3).examples
    assert_close(inputs, prior.sample(6, seed=3))
    assert_close(states, layer(inputs, 1.0))
    for j, step in enumerate(1e-5 * directions.unbind(1)[i] for i in range(2)):
        assert_close(tangents[:, j], (layer(inputs + step, 1.0) - layer(inputs - step, 1.0)) / 2e-5)
    assert abs(directions.mean()) < 0.15 < directions.std()


def test_the_draws_go_to_the_first_input_that_is_not_fixed(tmp_path):
    layer, m = setting()[0], torch.full((5,), 2.0, dtype=torch.float64)
    layer.inputs[0].name = "m"
    loads, states, *_ = made(tmp_path, (layer, priors.Gaussian(1, 1)), fixed={"m": m}).examples
    assert_close(states, layer(m, loads))


def test_it_is_made_once(tmp_path):
    first, (layer, prior), calls = made(tmp_path, count=9).examples, setting(), []
    layer.register_forward_hook(lambda *_: calls.append(1))
    assert_close(made(tmp_path, (layer, prior), 9, batch_size=2).examples, first)
    assert len(calls) <= 2


class Clipped(torch.nn.Module):
    def __init__(self, most):
        super().__init__()
        self.most = most

    def forward(self, x, f):
        return x.clamp(max=self.most)


def test_a_file_of_anything_else_is_refused_and_kept(tmp_path):
    (data := made(tmp_path)).prepare_data()
    content = data.path.read_bytes()
    for cause, options in [
        ("`seed`", {"seed": 1}),
        ("`count`", {"count": 7}),
        ("`directions`", {"directions": 0}),
        ("`fixed`", {"fixed": {"f": 1.001}}),
        ("prior", {"layer_and_prior": setting(sigma=0.31)}),
        ("mesh", {"layer_and_prior": setting(length=1.001)}),
        ("layer", {"layer_and_prior": setting(end=0.001)}),
        ("layer", {"layer_and_prior": setting(cap=60.0)}),
    ]:
        with pytest.raises(InputError, match=f"made with another .*{cause}"):
            made(tmp_path, **options).train_dataloader()
    assert data.path.read_bytes() == content
    for damaged in content[:-40], b"", content[:200] + b"??" + content[202:]:
        data.path.write_bytes(damaged)
        with pytest.raises(InputError, match="no whole OperatorData"):
            made(tmp_path).train_dataloader()


def test_a_change_in_code_that_only_one_draw_meets_is_noticed(tmp_path):
    prior = setting()[1]
    largest = made(tmp_path, (Clipped(9.0), prior), directions=0).examples.inputs.max().item()
    with pytest.raises(InputError, match="another layer"):
        made(tmp_path, (Clipped(largest - 0.01), prior), directions=0).train_dataloader()


def test_draws_that_fail_are_left_out(tmp_path):
    layer, prior = setting(sigma=2.0)
    for _ in range(2):
        data = made(tmp_path, (layer, prior), 12)
        with pytest.warns(UserWarning, match=r"failed for \d+ of 12 draws"):
            inputs, states, *_ = data.examples
        expected, solved = layer.attempt(draws := prior.sample(12, seed=0), 1.0)
        assert_close((inputs, states, data.solved), (draws[solved], expected[solved], solved))
    with pytest.raises(SolveError, match=r"every draw.*NaN"):
        made(tmp_path / "none", fixed={"f": np.nan}).prepare_data()
    assert not [*(tmp_path / "none").rglob("*.npz*")]


def test_a_trainer_gets_both_loaders(tmp_path):
    seen = {}

    class Model(LightningModule):
        def configure_optimizers(self):
            return torch.optim.SGD([torch.zeros(1, requires_grad=True)])

        def training_step(self, batch):
            seen.setdefault(self.training, []).extend(batch.states)

        validation_step = training_step

    data = made(tmp_path, count=8, batch_size=4, holdout=0.25)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=1, accelerator="cpu", num_sanity_val_steps=0, **quiet).fit(Model(), data)
    assert_close(torch.stack(seen[False]), data.examples.states[6:])
    assert_close(sum(seen[True]), data.examples.states[:6].sum(0))


@pytest.mark.parametrize(
    "options", [{"count": 0}, {"directions": 1.5}, {"seed": None}, {"holdout": 1}]
)
def test_bad_settings_are_refused(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        made(tmp_path, **options)
