"""UFL, Basix and FFCx stay as they were, and the adapters' hooks do what we rely on."""

import math
import os
import subprocess
import sys

import basix.ufl
import pytest
import torch
import ufl
from pytest import approx
from scipy.special import ivp, kvp

from nncontrol import InputError, fem

PROGRAM = """
import functools, importlib, pickle, pkgutil, sys
import basix.ufl, ufl, ffcx.compiler, ffcx.codegeneration.C.formatter

for found in pkgutil.walk_packages(ufl.__path__, "ufl."):
    importlib.import_module(found.name)
modules = [m for name, m in sys.modules.items() if name.split(".")[0] in ("ufl", "basix", "ffcx")]
classes = {c for m in modules for c in vars(m).values() if isinstance(c, type)}
owners = modules + [c for c in classes if c.__module__.split(".")[0] in ("ufl", "basix", "ffcx")]

def contents(value):
    if isinstance(value, functools.singledispatchmethod):
        return set(value.dispatcher.registry)
    return len(value) if isinstance(value, dict | list | set) else None

def attributes():
    return {(o.__name__, k): (v, contents(v)) for o in owners for k, v in vars(o).items()}

before = attributes()

import torch
from nncontrol import fem

V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
u = pickle.loads(pickle.dumps(fem.Function(V, 0.5)))
energy = (fem.Law(torch.nn.Tanh(), u) + ufl.bessel_I(1, u) + ufl.bessel_K(0.5, u)) * ufl.dx
print(fem.Functional(ufl.derivative(energy, u))().sum().item(), u((0.5,)))

after = attributes()
for key in before.keys() | after.keys():
    old, new = before.get(key, (None, None)), after.get(key, (None, None))
    if old[0] is not new[0] or old[1] != new[1]:
        print(*key, sep=".")
"""
# What the libraries count and remember in any program, and what Python notes on their classes.
THEIR_OWN = ("_counter", "_cache", "_ufl_global_id", "__slotnames__", "__warningregistry__")
THEIR_OWN += ("__builtins__",)  # An old release of another library adds to those.


def test_only_the_call_of_expressions_is_changed(tmp_path):
    empty_cache = os.environ | {"NNCONTROL_CACHE_DIR": str(tmp_path)}  # So that FFCx runs.
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=empty_cache, text=True)
    slope, value, *changed = output.split()
    assert float(slope) == approx(math.cosh(0.5) ** -2 + ivp(1, 0.5) + kvp(0.5, 0.5))
    assert float(value) == 0.5
    assert [name for name in changed if not name.endswith(THEIR_OWN)] == ["Expr.__call__"]


def test_expressions_on_other_meshes_are_called_as_in_ufl():
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    f = ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", "triangle", 1)))
    x = ufl.SpatialCoordinate(mesh)
    assert (f * x[1])((2.0, 3.0), {f: lambda x: x[0]}) == 6
    assert ufl.grad(x[0] * x[1])((2.0, 3.0), component=(1,)) == 2
    assert isinstance(f("+"), ufl.classes.PositiveRestricted)
    with pytest.raises(ValueError, match="component"):
        (2 * x)((2.0, 3.0))


def test_ufl_tells_laws_apart_and_differentiates_them():
    V = fem.FunctionSpace(fem.Mesh.interval(0, 1, 2), ("Lagrange", 1))
    u, one, other = fem.Function(V), torch.nn.Tanh(), torch.nn.Tanh()
    assert u * fem.Law(one, u) == u * fem.Law(one, u) != u * fem.Law(other, u)
    slope = ufl.algorithms.expand_derivatives(ufl.derivative(fem.Law(one, u) * ufl.dx, u))
    assert "∂Tanh" in str(slope)
    with pytest.raises(InputError, match="cannot be evaluated"):
        fem.Law(one, fem.Function(V, 1.0))((0.5,))
