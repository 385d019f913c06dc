"""Runs the code blocks of each page, in order, in an empty folder beside `examples` and `configs`.

python   runs in one namespace. With a first line `# NAME.py` it is saved under that name instead,
         or, if the project has that file, must be a part of it.
yaml     likewise, with a first line `# NAME.yaml`.
sh       runs its nncontrol commands. `make` targets must exist, and CI runs them.
bash     starts several processes, so tests/cli/test_distributed.py and tests/mpi run its like.
text     in a tutorial, after a python block, is what that block prints.

A tutorial must draw the pictures that it shows. `make tutorial-pictures` saves them anew.
"""

import importlib
import os
import re
import shlex
from decimal import Decimal
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Their blocks need legacy FEniCS, so tests/dolfin runs them.
RUNNABLE = [p for p in PAGES if p.name not in ("torch-fenics.md", "from-dolfin-adjoint.md")]
NUMBER = r"-?\d[\d,]*(?<!,)(?:\.\d+)?(?:e[-+]\d+)?"


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def is_tutorial(page):
    return page.parent.name == "tutorials"


def is_slow(page):
    return is_tutorial(page) or "sh" in dict(blocks(page))


def agrees(shown, printed, percent):
    """The same words, and numbers within `percent` or one in the last digit that is shown."""
    words = [re.sub(NUMBER, "#", line).split() for line in (shown, printed)]
    ours, theirs = (
        [Decimal(n.replace(",", "")) for n in re.findall(NUMBER, line)] for line in (shown, printed)
    )
    return words[0] == words[1] and all(
        abs(a - b) <= max(abs(a) * percent / 100, Decimal(10) ** a.as_tuple().exponent)
        for a, b in zip(ours, theirs, strict=True)
    )


def check_pictures(page, folder):
    for target in re.findall(r"!\[.*\]\((.*)\)", page.read_text()):
        path = page.parent / target
        (drawn,) = [*folder.glob(path.name), *folder.glob(f"lightning_logs/**/{path.name}")]
        if os.environ.get("NNCONTROL_REDRAW"):
            picture = Image.open(drawn).convert("RGB")
            picture.save(path, optimize=True)
            for colours in (256, 32):
                if path.stat().st_size >= 100_000:
                    picture.quantize(colours, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
        assert path.stat().st_size < 100_000


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=name_of(p), marks=[pytest.mark.slow] * is_slow(p))
        for p in RUNNABLE
        if blocks(p)
    ],
)
def test_code_blocks_run(page, cli, tmp_path, capsys):
    for folder in ("examples", "configs"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    namespace, previous, wrong = {"__name__": "__main__"}, None, []
    for language, code in blocks(page):
        printed = capsys.readouterr().out.splitlines()
        if is_tutorial(page) and (previous, language) == ("python", "text"):
            # Markov chains take other paths on other processors.
            percent = 15 if page.name == "posterior.md" else 5
            for shown in code.splitlines():
                if not any(agrees(shown, line, percent) for line in printed):
                    wrong.append((shown, [line for line in printed if line[:8] == shown[:8]]))
        previous = language
        assert language in ("python", "yaml", "sh", "text", "bash")
        if named := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            if (ROOT / named[1]).exists():
                assert code[named.end() :] in (ROOT / named[1]).read_text()
            else:
                Path(named[1]).write_text(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                line = line.replace("python scripts/train.py", "nncontrol train")
                program, *words = shlex.split(line, comments=True) or [""]
                if program == "nncontrol":
                    cli(*map(Path, words))
                elif program == "make":
                    assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        else:
            assert language != "yaml", "a YAML block needs a file name"
    if is_tutorial(page):
        check_pictures(page, tmp_path)
    assert not wrong


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_gallery_has_every_example_and_its_commands_name_real_files():
    page = ROOT / "docs" / "gallery.md"
    for example in (ROOT / "examples").rglob("*.py"):
        assert f"](../{example.relative_to(ROOT).as_posix()})" in page.read_text()
    commands = "".join(code for _, code in blocks(page))
    configs = {p.relative_to(ROOT).as_posix() for p in (ROOT / "examples").rglob("*.yaml")}
    assert set(re.findall(r"--config (\S+)", commands)) == configs
    for path in re.findall(r"examples/[^\s:]+", commands):
        assert (ROOT / path).exists(), path


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text()
    packages = ["sparse", "fem", "controls", "networks", "data", "strategies", "optim", "report"]
    packages.append("priors")
    for package in ["", ".problems", *(f".{name}" for name in packages)]:
        for name in importlib.import_module(f"nncontrol{package}").__all__:
            assert re.search(rf"`{name}\b", text), f"nncontrol{package}.{name}"
