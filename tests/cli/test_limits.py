import gzip
from pathlib import Path

import pytest
import torch

from nncontrol import InputError
from nncontrol._io.yaml import parse_yaml

ALIASES = "a0: &a0 [x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 10)}]\n" for i in range(9)
)
MERGES = "a0: &a0 {x: 1}\n" + "".join(
    f"a{i + 1}: &a{i + 1} {{<<: [*a{i}, *a{i}, *a{i}]}}\n" for i in range(25)
)
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(40))
CONFIGS = {
    "aliases": (ALIASES.encode(), "50,000 values"),
    "merges": (MERGES.encode(), "50,000 values"),
    "long text": (f"a: &a {'x' * 10_000}\nb: [{'*a, ' * 300}]".encode(), "2 MB"),
    "chain": (CHAIN.encode(), "32 levels"),
    "brackets": (b"a: " + b"[" * 100_000, "32 levels"),
    "circle": (b"problem: &a {init_args: {cells: [*a]}}", "inside itself"),
    "large": (b"#" * 2_000_001, "larger than 2 MB"),
    "packed": (gzip.compress(b"#" * 2_000_001), "larger than 2 MB"),
}


@pytest.mark.parametrize("name", CONFIGS)
def test_a_config_past_a_limit_gets_one_line(cli, name):
    content, message = CONFIGS[name]
    Path("big.yaml").write_bytes(content)
    err = cli("train --config big.yaml", status=2).err
    assert message in err and err.count("\n") == 1


def test_the_limits_count_exactly_and_ordinary_aliases_pass():
    assert parse_yaml("a: &a {x: 1}\nb: {<<: *a, y: 2}")["b"] == {"x": 1, "y": 2}
    row = f"&a [{'0,' * 498}]"
    assert len(parse_yaml(f"[{row}, {'*a,' * 99} {'0,' * 99}]")) == 199
    with pytest.raises(InputError, match="50,000 values"):
        parse_yaml(f"[{row}, {'*a,' * 99} {'0,' * 100}]")


@pytest.mark.parametrize(
    "words",
    [
        "--problem poisson_vector --problem.cells 2000000000",
        "--problem diffusion --problem.cells 3163",
        "--problem heat_initial --problem.levels 100001",
        "--problem heat_initial --problem.cells 100000 --problem.levels 100000",
        "--problem heat_spacetime --problem.cells 10000 --problem.levels 10000",
        "--problem nonlinear_heat --problem.levels 2000000000",
        "--problem diffusion_sources --problem.sources 2000000000",
        "--problem poisson_vector --network mlp --network.width 1000000",
        "--problem poisson_vector --network resnet --network.depth 2000000000",
        "--problem poisson_vector --network siren --network.width 20000",
        "--problem poisson_vector --network fourier --network.features 2000000000",
    ],
)
def test_a_size_past_its_limit_gets_one_line(cli, words):
    err = cli("train", words, status=2).err
    assert "limit" in err and err.count("\n") == 1 and not list(Path().iterdir())


@pytest.mark.parametrize("allocate", [lambda: torch.empty(2**55), lambda: bytearray(2**58)])
@pytest.mark.parametrize("method", ["__init__", "misfit"])
def test_running_out_of_memory_gets_one_line(cli, monkeypatch, allocate, method):
    monkeypatch.setattr(f"nncontrol.problems.PoissonScalar.{method}", lambda *_: allocate())
    err = cli("train --problem poisson_scalar --trainer.enable_progress_bar false", status=2).err
    assert "Out of memory" in err and err.count("\n") == 1 and not list(Path().iterdir())
