"""No code runs from a folder that this user has neither trained nor trusted."""

import shutil
import sys
from pathlib import Path

import pytest
import yaml

import nncontrol
from nncontrol import InputError

MARK = "import pathlib; pathlib.Path('ran').touch()\n"
PROBLEM = """
from nncontrol.problems import PoissonScalar
from parts.sizes import CELLS

class Mine(PoissonScalar):
    def __init__(self, notes: str = "notes.txt"):
        super().__init__(CELLS)
"""
COMMANDS = [
    "predict inbox",
    "predict inbox --accept_changed_inputs",
    "sample inbox",
    "train --resume inbox",
    "train --resume inbox --print_config",
    "train --config inbox/config.yaml --print_config",
]


@pytest.fixture
def become(cli, no_figures, monkeypatch, tmp_path):
    """Acts as the named user from now on, in a process that has imported none of the study."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def become(user):
        monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / user))
        sys.path[:] = [entry for entry in sys.path if not entry.startswith(str(tmp_path))]
        for name, module in list(sys.modules.items()):
            if name == "parts" or str(tmp_path) in str(vars(module).get("__file__")):
                del sys.modules[name]
        Path("ran").unlink(missing_ok=True)

    yield become
    become("nobody")


@pytest.fixture
def inbox(cli, become):
    """A colleague's run, with its code inside."""
    become("colleague")
    Path("notes.txt").touch()  # Where one is must not matter to a signature.
    Path("study/parts").mkdir(parents=True)
    Path("study/mine.py").write_text(MARK + PROBLEM)
    Path("study/parts/sizes.py").write_text("from .base import CELLS\n")
    Path("study/parts/base.py").write_text("CELLS = 6\n")
    shutil.copytree(cli("train --problem study/mine.py --steps 2").folder, "inbox")
    shutil.copytree("study", "inbox", dirs_exist_ok=True)
    config = Path("inbox/config.yaml")
    config.write_text(config.read_text().replace(f"{Path('study').resolve()}/", ""))
    become("me")
    return Path("inbox")


def test_a_received_run_is_asked_about_once(cli, become, inbox):
    for words in COMMANDS:
        err = cli(words, status=2).err
        assert "--trust" in err and "mine.py" in err
    with pytest.raises(InputError, match="trust=True"):
        nncontrol.load(inbox)
    assert not Path("ran").exists() and not Path("me").exists()

    assert nncontrol.load(inbox, trust=True).summary["steps"] == 2 and Path("ran").exists()
    assert cli("train --steps 3 --resume inbox").summary["steps"] == 3
    assert nncontrol.load(inbox).summary["steps"] == 3
    become("another")
    cli("predict inbox", status=2)
    assert cli("predict inbox --trust").out == cli("predict inbox").out


def test_ones_own_run_is_not_asked_about_wherever_it_is(cli, become, inbox):
    become("colleague")
    shutil.move("lightning_logs/Mine/version_0", "moved")
    assert nncontrol.load("moved").summary["steps"] == 2
    shutil.move("study", "elsewhere")
    assert "mine.py is gone" in cli("predict moved", status=2).err
    cli("predict moved --problem elsewhere/mine.py")
    cli("train --print_config --problem inbox/mine.py")  # What one names oneself is a script.


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("mine.py", MARK + PROBLEM + "x = 1\n"),
        ("mine.py", "# coding: unicode_escape\n# \\nx = 1\n" + MARK + PROBLEM),
        ("parts/base.py", MARK + "CELLS = 6\n"),
        ("parts/__init__.py", MARK),
    ],
)
@pytest.mark.parametrize("fingerprints", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_changed_code_is_refused_before_it_runs(cli, become, inbox, name, text, fingerprints):
    cli("predict inbox --trust")
    become("me")
    (inbox / name).write_text(text)
    if not fingerprints:  # Whoever can change the code can change those too.
        (inbox / "checkpoints" / "last.ckpt").unlink()
    cli("train --resume inbox", status=2)
    assert not Path("ran").exists()
    cli("train --resume inbox --accept_changed_inputs")


def test_trust_is_for_that_config_only(cli, inbox):
    cli("predict inbox --trust")
    config = inbox / "config.yaml"
    config.write_text(config.read_text().replace("steps: 2", "steps: 4"))
    cli("predict inbox")
    config.write_text(config.read_text() + "trainer: {callbacks: [other.Callback]}\n")
    assert "other.Callback" in cli("train --resume inbox", status=2).err


@pytest.fixture
def built_in(cli, become, root, monkeypatch):
    """A stored run of a built-in problem, with these further settings, beside a module `evil`."""
    become("me")
    shutil.copytree(root / "tests" / "stored" / "format_1", "inbox")
    for name in ("evil.py", "inbox/local.py", "inbox/torch/optim.py"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(MARK)
    monkeypatch.syspath_prepend(Path.cwd())
    stored = yaml.safe_load(Path("inbox/config.yaml").read_text())
    return lambda more: Path("inbox/config.yaml").write_text(yaml.safe_dump(stored | more))


@pytest.mark.parametrize(
    "more",
    [
        {"problem": "evil:X"},
        {"problem": {"class_path": "fsi", "mesh": {"class_path": "evil.X"}}},
        {"problem": {"class_path": "evil:X", "init_args": {"class_path": "fsi"}}},
        {"network": "local.py"},
        {"network.class_path": "local.X"},
        {"optimizer": "torch.optim.SGD"},
        {"optimizer.lr": "evil.X"},
        {"optimizer.lr": '{class_path: "evil\\x2eX"}'},
        {"optimizer.lr": "/a: {class_path: evil.X}"},
        {"scheduler": {"class_path": "LambdaLR", "init_args": {"lr_lambda": "evil.f"}}},
        {"pretrain": {"scheduler": "evil.X"}},
        {"phases": [{}, {"problem": "local.py:f"}]},
        {"phases": [{"optimizer": "evil:X"}, {}]},
        {"misfit": "evil.f"},
        {"trainer": {"callbacks": [{"class_path": "LambdaCallback", "setup": "evil.f"}]}},
        {"trainer.profiler": "evil.X"},
        {"trainer.callbacks": {"evil.X"}},
        {"trainer": {"strategy": {"class_path": "evil.X"}}},
    ],
    ids=str,
)
def test_every_setting_that_can_name_code_is_asked_about(cli, built_in, more):
    built_in(more)
    assert "--trust" in cli("train --resume inbox", status=2).err and not Path("ran").exists()


def test_a_path_is_never_read_as_a_further_config(cli, built_in):
    Path("more.yaml").write_text("class_path: evil.X\n")
    for key in ("optimizer.lr", "trainer.callbacks", "trainer.strategy", "network.activation"):
        built_in({key: str(Path("more.yaml").resolve())})
        cli("train --resume inbox", status=2)
    assert not Path("ran").exists()


def test_what_is_built_in_never_asks(cli, built_in):
    shutil.rmtree("inbox/torch")
    watch = {"class_path": "pytorch_lightning.callbacks.EarlyStopping"}
    built_in({"trainer": {"callbacks": [watch | {"init_args": {"monitor": "finetune/loss"}}]}})
    cli("train --resume inbox --print_config")
    built_in({"optimizer": "torch.optim.SGD", "trainer.max_time": "00:00:01:00"})
    cli("train --resume inbox --print_config")
    assert not Path("me").exists()


def test_training_goes_on_if_trust_cannot_be_recorded(cli, become, inbox):
    Path("me").write_text("no folder")
    with pytest.warns(UserWarning, match="could not be noted"):
        assert cli("train --problem inbox/mine.py --steps 1").summary["steps"] == 1
