import csv
import subprocess
import sys

import meshio
import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nncontrol
from nncontrol._core.names import PROBLEMS
from nncontrol.strategies import PhysicsInformed


def test_a_run_leaves_its_whole_folder(cli, small, tmp_path):
    run = cli(small, "--pretrain.steps 12")
    folder, summary = run.folder, run.summary
    assert folder == tmp_path / "lightning_logs" / "diffusion" / "version_0"
    expected = {"format_version": 2, "problem": "diffusion", "strategy": "mixed", "steps": 17}
    assert summary.items() >= (expected | {"stop_reason": "max_steps", "pde_solves": 6}).items()
    assert {path.stem for path in (folder / "figures").iterdir()} == {"loss", "kappa", "state"}

    kappa = meshio.read(folder / "paraview" / "kappa.vtu").point_data
    assert np.mean(kappa["kappa_error"] ** 2) == pytest.approx(summary["control_mse"])
    state = meshio.read(folder / "paraview" / "state.vtu").point_data
    assert np.linalg.norm(state["state"] - state["state_true"]) == pytest.approx(summary["misfit"])
    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert (rows[-1]["phase"], float(rows[-1]["loss"])) == ("finetune", summary["loss"])

    events = EventAccumulator(str(folder), {"images": 0, "scalars": 0}).Reload()
    for tag in ("loss", "misfit", "regularization", "control_mse", "gradient_norm"):
        assert [event.step for event in events.Scalars(tag)][-1] == 17
        assert events.Scalars(tag)[-1].value == pytest.approx(summary[tag], rel=1e-6)
    assert [image.step for image in events.Images("kappa")] == [10, 12, 17]
    assert b"problem.cells" in b"".join(events.PluginTagToContent("hparams").values())


def test_the_seed_and_the_stored_config_each_repeat_a_run(cli, small):
    first = cli(small, "--seed 3 --network siren --network.width 5 --optimizer adam")
    again = cli("train --config", first.folder / "config.yaml")
    assert again.folder.name == "version_1"
    assert again.summary["loss"] == first.summary["loss"]
    other = cli("train --seed 4 --config", first.folder / "config.yaml")
    assert other.summary["loss"] != first.summary["loss"]


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("data_driven", "data"), ("physics-informed", "physics"), ("physics_informed", "physics")],
)
def test_strategy_spellings(cli, spelling, name):
    assert yaml.safe_load(cli("train --print_config --strategy", spelling).out)["strategy"] == name


@pytest.mark.parametrize(
    "name", sorted({*PROBLEMS} - {"fsi", "diffusion_dolfin", "diffusion_sources"})
)
def test_each_shipped_config_is_its_problems_recipe(cli, root, name):
    default = yaml.safe_load(cli("train --print_config --problem", name).out)
    shipped = yaml.safe_load(
        cli("train --print_config --config", root / "configs" / f"{name}.yaml").out
    )
    shipped.pop("network", None)
    assert shipped == default


def test_flags_override_a_config_and_another_class_drops_its_arguments(cli, root):
    config = root / "configs" / "poisson_vector.yaml"
    words = "--optimizer torch.optim.SGD --optimizer.init_args.momentum=0.5 --problem.alpha 1e-3"
    printed = yaml.safe_load(cli("train --print_config", words, "--config", config).out)
    assert printed["optimizer"] == {"class_path": "torch.optim.SGD", "init_args": {"momentum": 0.5}}
    assert printed["problem"]["init_args"]["alpha"] == 0.001


def test_a_config_in_utf16_finds_its_files_beside_itself(cli, small, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "net.py").write_text(
        "import torch\n"
        "class Tiny(torch.nn.Linear):\n"
        "    def __init__(self, gain: float):\n"
        "        super().__init__(2, 1)\n"
        "        self.gain = gain\n"
    )
    text = "network:\r\n  class_path: net.Tiny\r\n  init_args: {gain: 1e-3}\r\noutput: results\r\n"
    (tmp_path / "study" / "run.yaml").write_text(text, "utf-16")
    run = cli(small, "--config study/run.yaml")
    assert run.folder == tmp_path / "study" / "results" / "diffusion" / "version_0"
    assert nncontrol.load(run.folder).control.network.gain == 0.001


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--stepz 3", "Unknown flag --stepz. Did you mean steps?"),
        ("--steps many", "`steps` must be a whole number"),
        ("--steps 0", "`steps` must be from 1"),
        ("--steps", "expected one argument"),
        ("mixed", "Unexpected argument 'mixed'"),
        ("--strategy ddp", "Lightning's own is `trainer.strategy`"),
        ("--problem difusion", "Did you mean diffusion?"),
        ("--problem nowhere.py:Mine", "nowhere.py does not exist"),
        ("--problem no.such.Module", "no module 'no.such'"),
        ("--problem torch.nn.Linear", "not a subclass of Problem"),
        ("--problem.cell 3", "Did you mean cells?"),
        ("--problem.cells 2.5", "problem.cells"),
        ("--problem.cells 0", "error: "),
        ("--network.activation step", "network.activation"),
        ("--optimizer.lr -1", "Invalid learning rate"),
        ("--optimizer lbfgs --optimizer.lr 1", "LBFGS has no such setting"),
        ("--problem poisson_scalar --network mlp", "only numbers as unknowns"),
        ("--problem poisson_vector --strategy mixed", "--network mlp"),
        ("--trainer.max_epochs 3", "use `steps`"),
        ("--trainer.strategy mixed", "In `trainer`"),
        ("--trainer.devices 2", "2 processes for 1"),
        ("--config missing.yaml", "missing.yaml"),
        ("--config wrong.yaml", "wrong.yaml: Unknown key optimiser. Did you mean optimizer?"),
        ("--resume .", "not a run's folder"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(cli, tmp_path, words, message):
    (tmp_path / "wrong.yaml").write_text("optimiser: adam\n")
    run = cli("train", words, status=2)
    assert message in run.err and run.err.count("\n") == 1
    assert not (tmp_path / "lightning_logs").exists()


@pytest.mark.parametrize("strategy", ["data", "physics", "mixed"])
def test_an_initial_condition_can_be_a_network(cli, strategy):
    run = cli(
        "train --problem nonlinear_heat --problem.levels 10 --network mlp --strategy",
        strategy,
        "--pretrain.steps 300",
    )
    assert run.summary["control_mse"] < 5e-3
    assert len(list((run.folder / "paraview" / "state").glob("*.vtu"))) == 11


def test_error_bars_warn_of_a_parameter_that_the_data_do_not_determine(cli, tmp_path):
    (tmp_path / "line.py").write_text(
        "import numpy as np, torch\n"
        "from nncontrol import Problem, controls, data\n"
        "x = np.linspace(0, 1, 11)\n"
        "class Layer(torch.nn.Module):\n"
        "    def forward(self, a, b, c):\n"
        "        return a * torch.from_numpy(x) + b + c\n"
        "class Line(Problem):\n"
        "    def __init__(self):\n"
        "        unknowns = {k: controls.ScalarControl(1.0) for k in ['a', '../b', 'c']}\n"
        "        super().__init__(Layer(), unknowns, data.Measurements(x, x, 3 * x, sigma=0.1))\n"
    )
    run = cli("train --problem line.py")
    errors = run.summary["error_bars"]["standard_errors"]
    x = np.linspace(0, 1, 11)
    assert errors == {"a": pytest.approx(0.1 / np.sqrt(11 * x.var())), "../b": None, "c": None}
    assert "warning: The data do not determine ../b, c." in run.out
    assert (run.folder / "figures" / "error_bars.png").exists()


def test_a_real_process_prints_a_bar_a_summary_and_nothing_else(launch, small):
    process = launch(small.removeprefix("train"))
    out, err = process.communicate()
    assert process.returncode == 0
    assert [line.split()[0] for line in out.splitlines()] == [
        "diffusion,", "loss", "misfit", "control_mse", "Run:",
    ]  # fmt: skip
    lines = [line for line in err.splitlines() if line]
    assert {line.split(":")[0] for line in lines} == {"pretrain", "finetune"}


def test_help_and_the_package_import_nothing_heavy():
    code = (
        "import sys, nncontrol.cli\n"
        "try: nncontrol.cli.main(['train', '--help'])\n"
        "finally: print({'torch', 'numpy', 'ufl', 'basix'} & {*sys.modules})"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--strategy" in out.stdout and out.stdout.endswith("set()\n")


def test_a_run_that_met_its_tolerance_goes_on_to_a_tighter_one(cli):
    words, tighter = "train --problem poisson_scalar", "--tolerance 1e-6 --steps 500"
    loose = cli(words, "--tolerance 1e-2")
    resumed, unbroken = cli("train", tighter, "--resume", loose.folder), cli(words, tighter)
    assert resumed.summary["misfit"] <= 1e-6 < loose.summary["misfit"]
    for key in ("steps", "stop_reason", "loss", "control"):
        assert resumed.summary[key] == unbroken.summary[key]


@pytest.mark.slow
def test_a_loaded_network_has_its_dropout_off_until_it_is_fitted_again(cli, fit, tmp_path):
    (tmp_path / "net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Sequential):\n"
        "    def __init__(self):\n"
        "        super().__init__(nn.Linear(2, 30), nn.Dropout(0.5), nn.Linear(30, 1))\n"
    )
    run = nncontrol.load(cli("train --problem.cells 4 --network net.py --steps 1").folder)
    assert torch.equal(run.control.value(), run.control.value())
    modes = []
    run.control.network.register_forward_hook(lambda network, *_: modes.append(network.training))
    fit(PhysicsInformed(run.problem, nncontrol.Recipe("adam", 1)))
    assert any(modes) and not run.control.network.training
