"""`lightning.pytorch` works as `pytorch_lightning` does, and a mix of the two is refused."""

import copy
import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as old
import torch
from torch.nn.utils import parametrize

from nncontrol import InputError, Recipe, UnsupportedError
from nncontrol._core.lightning import DataModule
from nncontrol.controls import NeuralControl, ScalarControl
from nncontrol.problems import PoissonScalar
from nncontrol.report import Report
from nncontrol.strategies import PhysicsInformed, _lightning

new = pytest.importorskip("lightning.pytorch")
pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:You defined a")
either = pytest.mark.parametrize("package", [old, new], ids=["old", "new"])
both_ways = pytest.mark.parametrize(("package", "other"), [(old, new), (new, old)])
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(package, *callbacks, problem=None, ckpt_path=None, **options):
    strategy = PhysicsInformed(problem or PoissonScalar(), Recipe("adam", 12, {"lr": 0.1}))
    trainer = package.Trainer(
        callbacks=[strategy, *callbacks], accelerator="cpu", **QUIET | options
    )
    trainer.fit(strategy.control, ckpt_path=ckpt_path)
    return strategy, trainer


@either
def test_the_stock_callbacks_and_loggers_fire(package):
    best, report = package.callbacks.ModelCheckpoint(monitor="loss"), Report()
    early = package.callbacks.EarlyStopping("loss", min_delta=1e9, patience=3)
    report.brief, logger = True, package.loggers.CSVLogger("logs")
    strategy, trainer = train(package, best, early, report, logger=logger)
    assert (report.summary["stop_reason"], report.summary["steps"]) == ("early_stopping", 4)
    assert best.best_model_score == strategy.history["loss"][-1]
    assert logger.experiment.hparams["optimizer"] == "adam"
    (found,) = trainer.validate(strategy.control, ckpt_path="best", verbose=False)
    assert found["val_loss"] == pytest.approx(strategy.point.loss)
    assert torch.equal(trainer.predict(strategy.control)[0], strategy.control())


@both_ways
def test_one_control_goes_from_one_trainer_to_the_other(package, other):
    problem = PoissonScalar()
    train(package, problem=problem, max_steps=5)[1].save_checkpoint("five.ckpt")
    resumed, unbroken = train(other, problem=problem, ckpt_path="five.ckpt")[0], train(old)[0]
    assert np.array_equal(resumed.history["loss"], unbroken.history["loss"])


@both_ways
def test_a_mix_is_refused(package, other):
    with pytest.raises(InputError, match=f"EarlyStopping is from `{other.__name__}`"):
        train(package, other.callbacks.EarlyStopping("loss"))
    with pytest.raises(InputError, match=f"CSVLogger is from `{other.__name__}`"):
        train(package, logger=other.loggers.CSVLogger("logs"))


def test_unsuitable_callbacks_are_refused_as_ever():
    with pytest.raises(InputError, match="WeightAveraging cannot be used"):
        train(new, new.callbacks.WeightAveraging())


def test_another_version_is_refused_only_where_it_is_used(monkeypatch):
    class Trainer(new.Trainer):
        pass

    monkeypatch.setattr(new, "Trainer", Trainer)
    monkeypatch.setattr(new, "__version__", "2.5.0")
    with pytest.raises(UnsupportedError, match=f"pip install lightning=={old.__version__}"):
        train(new)
    assert train(old)[0].steps == 12


@either
def test_a_data_module_serves_a_users_own_module(package):
    class Ones(DataModule):
        def train_dataloader(self):
            return torch.utils.data.DataLoader(torch.ones(6), batch_size=2)

    class Model(package.LightningModule):
        def training_step(self, batch):
            return self.weight * batch.sum()

        def validation_step(self, batch):
            raise AssertionError("The data module has nothing to validate on.")

        def configure_optimizers(self):
            return torch.optim.SGD([self.weight], 1.0)

    model = Model()
    model.weight = torch.nn.Parameter(torch.zeros(()))
    package.Trainer(accelerator="cpu", max_epochs=1, **QUIET).fit(model, Ones())
    assert model.weight == -6


@either
def test_a_trainer_becomes_one_of_the_ranks(package, monkeypatch):
    monkeypatch.setattr(_lightning, "current", lambda: SimpleNamespace(rank=1))
    monkeypatch.setattr(_lightning.rank_zero_only, "rank", 0)
    trainer = package.Trainer(accelerator="cpu", **QUIET)
    assert _lightning.join_ranks(trainer) and _lightning.join_ranks(trainer)
    assert not trainer.is_global_zero


def test_copies_keep_their_class_and_their_values():
    control = NeuralControl([0, 0.5, 1])
    for twin in (copy.deepcopy(control), pickle.loads(pickle.dumps(control))):
        assert type(twin) is NeuralControl and torch.equal(twin.value(), control.value())


def test_a_control_takes_a_parametrization():
    control = ScalarControl(-2.0)
    parametrize.register_parametrization(control, "parameter", torch.nn.ReLU())
    assert control.value() == 0


LATE = """
import sys
import pytorch_lightning
from nncontrol import Recipe, problems, report, strategies

problem = problems.DiffusionSources(cells=4, sources=2)
first, second = (strategies.PhysicsInformed(problem, Recipe("adam", 9)) for _ in range(2))
if __name__ == "__main__":
    pytorch_lightning.Trainer(callbacks=[first], accelerator="cpu").fit(problem.control)
    assert "lightning" not in sys.modules
    import lightning

    before = problem.control.value().detach()
    trainer = lightning.Trainer(
        callbacks=[second], accelerator="cpu", devices=2, strategy="ddp_spawn"
    )
    trainer.fit(problem.control)
    assert not problem.control.value().equal(before)
"""


@pytest.mark.slow
def test_lightning_may_be_imported_last_and_start_processes(write, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    done = subprocess.run(
        [sys.executable, write(LATE, "late.py")], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
