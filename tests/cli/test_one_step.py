"""A run's folder describes one step, whenever the process dies or the disk fills."""

import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import nncontrol

TRAIN = "train --problem poisson_scalar --optimizer adam --optimizer.lr 0.1 --checkpoint_seconds 0"


def results(folder):
    """The bytes of every result. Hidden files are unfinished, and old draws name their step."""
    others = (".", "config.yaml", "checkpoints", "events", "hparams", "posterior_step_")
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        file: (folder / file).read_bytes()
        for file in files
        if not any(part.startswith(others) for part in file.parts)
    }


def assert_one_step(folder, old):
    """`old` are the results of step 2."""
    checkpoint = torch.load(folder / "checkpoints" / "last.ckpt")
    step, value = checkpoint["global_step"], checkpoint["state_dict"]["parameter"].item()
    for file, content in results(folder).items():
        assert (old.get(file) == content) == (step == 2), file
    if (folder / "summary.json").exists():
        assert json.loads((folder / "summary.json").read_text())["control"] == [value]
    if (folder / "controls.npz").exists():
        assert np.load(folder / "controls.npz")["f"] == value
    return step


def trained(cli):
    folder = cli(TRAIN, "--steps 2").folder
    (folder / "posterior").mkdir()
    (folder / "posterior" / "draws.npz").write_text("draws")
    return folder, results(folder)


def test_a_kill_before_or_after_any_change_of_a_file(cli, monkeypatch):
    (folder, old), steps = trained(cli), []

    def watched(change):
        def call(*arguments, **options):
            steps.append(assert_one_step(folder, old))
            change(*arguments, **options)
            steps.append(assert_one_step(folder, old))

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        cli("train --steps 4 --resume", folder)
    assert set(steps) == {2, 3, 4} and assert_one_step(folder, old) == 4
    assert results(folder).keys() == old.keys() - {Path("posterior/draws.npz")}
    assert (folder / "posterior_step_2" / "draws.npz").read_text() == "draws"


@pytest.mark.parametrize("for_good", [pytest.param(True, marks=pytest.mark.slow), False])
def test_each_write_fails_in_turn(cli, no_figures, monkeypatch, for_good):
    from nncontrol.cli import main

    (first, old), sync = trained(cli), os.fsync
    for failing in itertools.count():
        folder, writes = shutil.copytree(first, Path(f"run_{failing}")), itertools.count()

        def full(handle, failing=failing, writes=writes):
            if (number := next(writes)) == failing or (for_good and number > failing):
                raise OSError(errno.ENOSPC, "No space left on device")
            sync(handle)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", full)
            status = main(["train", "--steps", "4", "--resume", str(folder)])
        step = assert_one_step(folder, old)
        assert nncontrol.load(folder).summary.get("steps", step) == step
        assert status == 1 or json.loads((folder / "summary.json").read_text())["steps"] == 4
        if for_good and not failing:
            assert results(folder) == old
        if next(writes) <= failing:
            break
    assert failing >= 6


def test_draws_stay_if_no_step_is_taken_and_a_stale_summary_is_not_loaded(cli, no_figures):
    folder, old = trained(cli)
    cli("train --resume", folder)
    assert (folder / "posterior" / "draws.npz").exists()
    cli("train --steps 3 --resume", folder)
    (folder / "summary.json").write_bytes(old[Path("summary.json")])
    assert nncontrol.load(folder).summary == {}
