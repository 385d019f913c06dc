"""A call takes its values by position or by name."""

import itertools

import pytest
import torch
import ufl
from ufl import dx

from nncontrol import InputError, fem


def rod():
    mesh = fem.Mesh.interval(0, 1, 4)
    V = fem.FunctionSpace(mesh, ("Lagrange", 1))
    u, k, f = fem.Function(V), fem.Function(V, name="k"), fem.Constant(mesh, name="f")
    return u, ufl.TestFunction(V), k, f


def layer_of(kind):
    u, v, k, f = rod()
    residual, trial = (k * u - f) * v * dx, ufl.TrialFunction(u.space)
    return {
        "pde": lambda: fem.PDELayer(residual, u, [k, f]),
        "functional": lambda: fem.Functional(k * f * dx, [k, f]),
        "eigen": lambda: fem.EigenLayer(k * trial * v * dx, f * trial * v * dx, 1, [k, f]),
        "theta": lambda: fem.TimeStepper.theta(residual, u, [0, 1], inputs=[k, f]),
        "newmark": lambda: fem.TimeStepper.newmark(residual, u, [0, 1], inputs=[k, f]),
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "first"),
    [
        *((kind, []) for kind in ("pde", "functional", "eigen")),
        ("theta", ["initial"]),
        ("newmark", ["initial", "initial_velocity"]),
    ],
)
def test_every_mixture_of_positions_and_names_is_the_same_call(kind, first, rand):
    layer, names = layer_of(kind), [*first, "k", "f"]
    assert layer.input_names == names
    values = [*(rand(5) for _ in names[1:]), rand()]

    def total(*values, **named):
        result = layer(*values, **named)
        return (result.values if kind == "eigen" else result).sum()

    for count in range(len(names)):
        for pairs in itertools.permutations(list(zip(names, values, strict=True))[count:]):
            assert total(*values[:count], **dict(pairs)) == total(*values)
    slope = torch.func.grad(lambda k: total(*values[:-2], f=values[-1], k=k))(values[-2])
    torch.testing.assert_close(slope, torch.autograd.grad(total(*values), values[-2])[0])


def test_the_mesh_and_a_named_previous_state():
    u, v, k, f = rod()
    mesh = u.space.mesh
    assert fem.Functional(f * dx(mesh), [mesh, f])(f=3, mesh=2 * mesh.points) == pytest.approx(6)
    stepper = fem.TimeStepper((u - k - f) * v * dx, u, [0, 1], previous=k, inputs=[f])
    assert stepper(f=2, k=u.space.interpolate(1.0))[-1].tolist() == pytest.approx([3] * 5)


def test_mistakes_list_the_names(rand):
    layer, k = layer_of("functional"), rand(5)
    for message, (values, named) in {
        "none is named 'g'": ([k], {"g": 1}),
        "got 'k' twice": ([k], {"k": k}),
        "got 1, and none for k": ([], {"f": 1}),
        "got 3": ([k, 1, 1], {}),
    }.items():
        with pytest.raises(InputError, match=rf"for \[k, f\], but {message}"):
            layer(*values, **named)
    u, _, k, f = rod()
    f.name = "k"
    with pytest.raises(InputError, match=r"\[<unnamed>, k, k\], but several are named 'k'"):
        fem.Functional(u * k * f * dx, [u, k, f])(rand(5), k=1)
