"""Whatever controls are called and however they are shaped, each is in the results."""

import csv
import io
import pydoc
from pathlib import Path

import meshio
import numpy as np
import pytest
import torch

from nncontrol import InputError, fem, load
from nncontrol.controls import (
    BoundaryControl,
    FieldControl,
    InitialConditionControl,
    NeuralControl,
    ScalarControl,
    VectorControl,
)

PROBLEM = """
import numpy as np, torch
from nncontrol import Problem, Recipe, data, fem
from nncontrol.controls import *

V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (2, 2)), ("Lagrange", 1))
W = fem.FunctionSpace(V.mesh, ("Lagrange", 1, (2,)))

class Layer(torch.nn.Module):
    space = V

    def forward(self, *values):
        return sum(v.sum() for v in values) * torch.ones(V.dim, dtype=torch.float64)

class Named(Problem):
    recipes = {{"physics": Recipe("torch.optim.SGD", 1, {{"lr": 0.0}})}}

    def __init__(self):
        super().__init__(Layer(), {controls}, data.DofData(V, np.arange(21.0, 30)))
"""


@pytest.fixture
def train(cli):
    def run(controls, words=""):
        Path("named.py").write_text(PROBLEM.format(controls=controls))
        Path("at.csv").write_text("x,y\n0.1,0.2\n")
        return cli("train --problem named.py", words)

    return run


def predicted(cli, run):
    names, row = csv.reader(io.StringIO(cli("predict --points at.csv", run.folder).out))
    assert len(set(names)) == len(names)
    return dict(zip(names, map(float, row), strict=True))


def test_numbers_keep_their_values_whatever_their_names(cli, train):
    run = train(
        r"""{"x": ScalarControl(3), "y": ScalarControl(4), "misfit": ScalarControl(5),
        "file": VectorControl([6, 7], names=["x", "$\\bm{k}$"])}""",
        "--error_bars true",
    )
    values = {"x": 3, "y": 4, "misfit": 5, "file.x": 6, r"$\bm{k}$": 7}
    assert dict(zip(run.summary["control_names"], run.summary["control"], strict=True)) == values
    assert f"{60:.4e}" in run.out.split("  misfit")[1] and "control/misfit" in run.out
    assert (run.folder / "figures" / "error_bars.png").exists()
    values |= {"control/x": 3, "control/y": 4, "x": 0.1, "y": 0.2, "state": 25}
    assert predicted(cli, run) == pytest.approx(values)
    cli("predict --output out.npz", run.folder)
    assert np.load("out.npz")["file"].tolist() == [6, 7]


def test_fields_keep_their_files_and_columns(cli, train):
    names = ["a/b", "a_b", "State", "parameters", "$\\bm{k}$ <&>", "u_0", "n" * 300]
    fields = ", ".join(f"{name!r}: FieldControl(V, {i})" for i, name in enumerate(names))
    run = train(f"{{{fields}, 'u': FieldControl(W, [8, 9]), 's': ScalarControl(1)}}")
    files = list((run.folder / "paraview").iterdir())
    assert len({file.name.lower() for file in files}) == len(names) + 2
    found = {k: v for file in files for k, v in meshio.read(file).point_data.items()}
    assert [found[name][0] for name in names] == list(range(len(names)))
    # Besides the fields: the loss, the parameters and the state.
    assert len({f.name.lower() for f in (run.folder / "figures").iterdir()}) == len(names) + 4
    row = predicted(cli, run)
    assert (row["u_0"], row["u_0_2"], row["u_1"]) == pytest.approx((5, 8, 9))


def test_a_state_with_an_unnamed_axis_gets_a_column_for_each_row(cli, train, monkeypatch):
    rows = PROBLEM.replace("ones(V.dim,", "ones(2, V.dim,").replace(
        "arange(21.0, 30)", "ones((2, 9))"
    )
    monkeypatch.setitem(globals(), "PROBLEM", rows)
    row = predicted(cli, train("{'a': ScalarControl(3)}"))
    assert row == pytest.approx({"x": 0.1, "y": 0.2, "a": 3, "state [0]": 3, "state [1]": 3})


def test_entries_cannot_share_a_name():
    with pytest.raises(InputError, match="2 entries are named 'k'"):
        VectorControl([1, 2], names=["k", "k"])


def test_no_shape_of_control_is_left_out(cli, train):
    run = train(
        """{"table": VectorControl(np.arange(189).reshape(21, 9), truth=100),
        "many": VectorControl(np.arange(30), names=[f"m{i}" for i in range(30)]),
        "series": FieldControl(np.linspace(0, 1, 25), 2),
        "edge": FieldControl([[i / 29, i / 29] for i in range(30)], 3),
        "corner": FieldControl([[0.5, 0.5], [1, 0.5], [1, 1]], 4),
        "huge": VectorControl(np.ones((2, 3, 2000)))}"""
    )
    names = {"table", "many", "series", "edge", "huge"}
    assert run.summary["control_arrays"].keys() == names
    assert run.summary["control_arrays"]["table"] == {"shape": [21, 9], "min": 0, "max": 188}
    assert names <= {file.stem for file in (run.folder / "figures").iterdir()}
    assert "huge" in cli("predict --points at.csv", run.folder).err
    row = predicted(cli, run)
    assert (row["table[188]"], row["m29"], row["series[24]"], row["edge[0]"]) == (188, 29, 2, 3)
    cli("predict --output out.npz", run.folder)
    assert np.isnan(row["corner"]) and np.nansum(np.load("out.npz")["corner"]) == pytest.approx(12)
    for stored in np.load(run.folder / "controls.npz"), np.load("out.npz"):
        assert np.array_equal(stored["table"], np.arange(189).reshape(21, 9))
        assert stored["huge"].shape == (2, 3, 2000) and names <= set(stored)


def test_every_control_converts_to_float32_and_back():
    V = fem.FunctionSpace(fem.Mesh.rectangle((0, 0), (1, 1), (2, 2)), ("Lagrange", 1))
    top = BoundaryControl(V, "top", 1.0, truth=2.0)
    for control in [
        top,
        ScalarControl(2.0, log=True),
        VectorControl([1.0, 2.0], lower=0),
        FieldControl(V, 1.0),
        InitialConditionControl(V, 1.0, bcs=[fem.DirichletBC(V, 3.0, "left")]),
        NeuralControl(V, lower=lambda x: x[:, 0] - 2),
        NeuralControl(top.support, start=1.0),
    ]:
        expected = control.value().detach()
        for dtype in torch.float32, torch.float64:
            value = control.to(dtype).value()
            torch.testing.assert_close(value, expected.to(dtype), rtol=1e-5, atol=1e-6)
            assert all(g.any() for g in torch.autograd.grad(value.sum(), [*control.parameters()]))
            if isinstance(control, NeuralControl):
                at = control.at(control.support.points)
                torch.testing.assert_close(at, control.entries(value))


@pytest.mark.parametrize(
    "name", ["", *(f".{p}" for p in ["problems", "controls", "dolfin", "networks", "report"])]
)
def test_star_imports_dir_and_help_need_no_optional_package(name):
    names = {}
    exec(f"from nncontrol{name} import *", names)
    package = pydoc.locate(f"nncontrol{name}")
    text = pydoc.render_doc(package, renderer=pydoc.plaintext)
    assert all(key in names and key in dir(package) and key in text for key in package.__all__)
    assert name != ".problems" or {"Diffusion", "FSI", "PoissonScalar"} <= names.keys()


def test_a_density_in_time_is_predicted_at_each_level_and_between(train):
    field = "FieldControl(V, lambda x, t: t + 0 * x[:, 0], lower=0, upper=1, times=[0, 0.4, 1])"
    run = load(train(f"{{'rho': DensityControl({field}, 0.6)}}").folder)
    assert run.predict([[0.1, 0.2]])["rho"][:, 0] == pytest.approx([0, 0.4, 1])
    assert run.predict([[0.1, 0.2]], 0.7)["rho"] == pytest.approx([0.7])


def test_a_warning_from_the_set_up_is_printed_once_and_kept(train, cli):
    run = train("{'rho': DensityControl(FieldControl(V), 0.2)}")
    (text,) = run.summary["warnings"]
    assert "reaches no neighbour" in text and (run.out + run.err).count(text) == 1
    assert f"warning: {text}\n" in run.err and "UserWarning" not in run.err
    assert cli("predict --points at.csv", run.folder).err == f"warning: {text}\n"
