"""The examples in the public docstrings run, and print what they show."""

import doctest
import inspect
from importlib import import_module

import pytest

import nncontrol

PACKAGES = "controls data fem networks optim priors problems report sparse strategies".split()  # noqa: SIM905
MODULES = {name: import_module(f"nncontrol.{name}") for name in PACKAGES}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in [nncontrol, *MODULES.values()]
    for name in module.__all__
    if callable(getattr(module, name))
}


def examples(name):
    names = {"np": "numpy", "pl": "pytorch_lightning", "torch": "torch", "ufl": "ufl"}
    imported = {short: import_module(full) for short, full in names.items()} | MODULES
    imported |= {"nncontrol": nncontrol, "Problem": nncontrol.Problem, "Recipe": nncontrol.Recipe}
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs=imported)
    return [test for test in found if test.examples]


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples(name)])
def test_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, text = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    for test in examples(name):
        assert not runner.run(test, out=text.append).failed, "".join(text)


def test_every_public_class_has_an_example():
    classes = [k for k, v in PUBLIC.items() if inspect.isclass(v) and not issubclass(v, Exception)]
    assert [name for name in classes if not examples(name)] == []
