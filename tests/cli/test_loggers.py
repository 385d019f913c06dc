"""A run's name, and its loggers."""

import csv
import json
from pathlib import Path

import pytest
import yaml

import nncontrol

pytestmark = pytest.mark.usefixtures("no_figures")
SMALL = "train --problem poisson_scalar --steps 3"
LOGGER = """
import json
from pathlib import Path
from {package}.loggers import Logger

class Notes(Logger):
    name, version = "notes", 0

    def __init__(self, file: Path, **more):
        self.file, self.seen = file, dict(more, steps=[])

    def log_hyperparams(self, params):
        self.seen["settings"] = params

    def log_metrics(self, metrics, step):
        self.seen["steps"].append(step)

    def save(self):
        self.file.write_text(json.dumps(self.seen))
"""


def losses(folder):
    with open(folder / "metrics.csv") as file:
        return [float(row["loss"]) for row in csv.DictReader(file)]


def test_a_named_run_is_never_overwritten_and_goes_on(cli):
    run = cli(SMALL, "--name 007")
    assert run.folder == Path("lightning_logs/poisson_scalar/007").resolve()
    assert "exists already" in cli(SMALL, "--name 007 --steps 1", status=2).err
    assert nncontrol.load(run.folder).summary == run.summary
    assert "keeps its `name`" in cli("train --name other --resume", run.folder, status=2).err
    assert cli("train --steps 4 --name 007 --resume", run.folder).summary["steps"] == 4
    assert cli("train --config", run.folder / "config.yaml").folder.name == "version_0"


@pytest.mark.parametrize("name", ["", "..", "a/b", "/a", "a\\b", "a:b", "a\n", "a.", "a" * 101])
def test_a_bad_name_is_refused(cli, name):
    assert "cannot name a run's folder" in cli(SMALL, Path(f"--name={name}"), status=2).err
    assert not Path("lightning_logs").exists()


def test_a_logger_writes_beside_tensorboard_and_a_resumed_run_loses_nothing(cli):
    run = cli(SMALL, "--trainer.logger CSVLogger --trainer.logger.name csv")
    resumed = cli("train --steps 5 --resume", run.folder)
    first, second = (run.folder / "csv" / f"version_{n}" for n in (0, 1))
    assert (len(losses(first)), losses(first)[-1]) == (4, run.summary["loss"])
    assert losses(second)[-1] == resumed.summary["loss"]
    assert yaml.safe_load((second / "hparams.yaml").read_text())["steps"] == 5
    assert any(run.folder.glob("events.out.*"))


@pytest.mark.parametrize("package", ["pytorch_lightning", "lightning.pytorch"])
def test_loggers_and_callbacks_of_either_package(cli, write, package):
    pytest.importorskip(package)
    write(LOGGER.format(package=package), "notes.py")
    own = {"class_path": "notes.py:Notes", "file": "notes.json", "dict_kwargs": {"tag": "a"}}
    early = {"monitor": "loss", "min_delta": 1e9, "patience": 1}
    trainer = {
        "logger": [own, "csv_logger", False],
        "callbacks": [{"class_path": f"{package}.callbacks.EarlyStopping", "init_args": early}],
    }
    run = cli(SMALL, "--config", write(json.dumps({"trainer": trainer}), "study.yaml"))
    seen = json.loads(Path("notes.json").read_text())
    assert (run.summary["stop_reason"], seen["steps"]) == ("early_stopping", [0, 1, 2])
    assert (seen["tag"], seen["settings"]["problem"]) == ("a", "poisson_scalar")
    assert "trainer.logger" not in seen["settings"]
    assert losses(run.folder / "lightning_logs/version_0")[-1] == run.summary["loss"]
    assert not any(run.folder.glob("events.out.*"))
    assert nncontrol.load(run.folder).summary == run.summary


def test_the_command_refuses_a_mix_of_the_packages(cli):
    pytest.importorskip("lightning")
    flags = "--trainer.logger pytorch_lightning.loggers.CSVLogger"
    err = cli(SMALL, flags, "--trainer.callbacks lightning.pytorch.callbacks.Timer", status=2).err
    assert "Timer is from `lightning.pytorch`, but CSVLogger is from `pytorch_lightning`" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("CSVLoger", "Did you mean CSVLogger?"),
        ("torch.nn.Linear", "not a subclass of Logger"),
        ("CSVLogger --trainer.logger.nam a", "Did you mean name?"),
        ("CSVLogger --trainer.logger.dict_kwargs.a 1", "no such setting"),
        ("CSVLogger --trainer.logger.dict_kwargs {colour:1}", "cannot be made"),
        ("false --trainer.logger.name a", "A logger has no class"),
    ],
)
def test_a_wrong_logger_is_refused_in_a_line(cli, flags, message):
    err = cli(SMALL, "--trainer.logger", flags, status=2).err
    assert message in err and err.count("\n") == 1
    assert not Path("lightning_logs").exists()


def test_a_logger_in_someone_elses_run_needs_trust(cli, monkeypatch, tmp_path):
    run = cli(SMALL, "--trainer.logger CSVLogger")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "other"))
    assert "trusted in this form: CSVLogger" in cli("train --resume", run.folder, status=2).err
    assert cli("train --trust --steps 4 --resume", run.folder).summary["steps"] == 4
