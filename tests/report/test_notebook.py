"""What a notebook shows of a mesh, a control, a run and draws."""

import base64
import copy
import io
import random
import re

import numpy as np
import pytest
import torch
from PIL import Image

import nncontrol
from nncontrol import Problem, Run, fem
from nncontrol.controls import FieldControl, NeuralControl, VectorControl
from nncontrol.data import DofData
from nncontrol.problems import ConductivityLaw

NAME = '<b a="$\\oops$">'


def pictures(html):
    """By name, how many colours each has."""
    found = re.findall(r'<img alt="([^"]*)"[^>]*base64,([^"]*)"', html)
    images = {name: Image.open(io.BytesIO(base64.b64decode(data))) for name, data in found}
    return {name: len(image.getcolors(2**24)) for name, image in images.items()}


def test_a_mesh_is_drawn_unless_it_is_huge():
    small, huge = (fem.Mesh.interval(0, 2, n)._repr_html_() for n in (4, 100_001))
    assert "<td>4 (interval)</td><td>5</td><td>0 ≤ x ≤ 2</td>" in small
    assert pictures(small)["mesh"] > 10
    assert "<td>100,001 (interval)</td>" in huge and not pictures(huge)
    assert not pictures(FieldControl(np.linspace(0, 1, 100_001))._repr_html_())


def test_controls_list_their_numbers_and_names_stay_text(layer_of):
    parts = {NAME: FieldControl(np.linspace(0, 1, 30), 2.0)}
    parts["k"] = VectorControl([1.5], names=["<i>"], truth=[3.0])
    html = Problem(layer_of(torch.mul), parts, DofData([0], [1.0])).control._repr_html_()
    assert "<td>&lt;i&gt;</td><td>VectorControl</td><td>1.5</td><td>3</td>" in html
    assert "30 numbers from 2 to 2" in html and len(pictures(html)) == 1
    assert "<b " not in html and "<i>" not in html


def test_showing_a_network_changes_nothing():
    class Noisy(torch.nn.Dropout):
        def forward(self, x):
            return super().forward(x) + torch.rand(()) + random.random() + np.random.rand()

    def state():
        numbers = torch.get_rng_state(), *control.parameters(), *control.buffers()
        modes = [module.training for module in control.modules()]
        return [x.tolist() for x in numbers], modes, random.getstate(), np.random.get_state()[2]

    layers = torch.nn.Linear(1, 4), torch.nn.BatchNorm1d(4), Noisy(), torch.nn.Linear(4, 1).eval()
    control = NeuralControl(np.linspace(0, 1, 30), torch.nn.Sequential(*layers))
    before = copy.deepcopy(state())
    assert pictures(control._repr_html_())
    assert state() == before


@pytest.mark.slow
def test_a_run_shows_its_summary_and_its_law_and_keeps_the_warm_start(cli):
    run = nncontrol.load(cli("train --problem conductivity_law --steps 2").folder)
    html = run._repr_html_()
    assert f"<td>loss</td><td>{run.summary['loss']:.4e}</td>" in html and "kappa" in pictures(html)

    def states(show):
        torch.manual_seed(0)
        problem = ConductivityLaw()
        problem.control()
        problem.control.assign(1.5 * (start := problem.control.value()))
        if show:
            Run(problem, run.summary)._repr_html_()
        problem.control.assign(1.01 * start)
        return problem.control()

    assert torch.equal(states(True), states(False))


def test_draws_show_their_table_and_their_chains():
    control = VectorControl([0.0], names=["<i>"])
    problem = Problem(torch.nn.Identity(), {"x": control}, DofData([0], [3.0], sigma=0.5))
    with pytest.warns(UserWarning, match="effective sample size"):
        draws = nncontrol.sample(problem, draws=100, chains=1, progress=False)
    html = draws._repr_html_()
    assert float(re.search(r"&lt;i&gt;</td><td>([^<]*)", html)[1]) == pytest.approx(3, abs=0.3)
    assert draws.warnings[0] in html and list(pictures(html)) == ["chains"]


@pytest.mark.slow
def test_the_tour_runs_and_shows_its_pictures(root, tmp_path, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(root / "examples" / "tour.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [pictures(output.get("data", {}).get("text/html", "")) for output in outputs]
    names = [name for found in shown for name in found]
    assert names == ["mesh", "m", "m", "chains", "m_mean", "m_std", "kappa"]
    assert not any("Traceback" in str(output) for output in outputs)
