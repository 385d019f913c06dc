"""Makes a NumPy computation differentiable in PyTorch: twice, in both modes and under vmap.

Take w·f(x), and its derivatives along directions v. Each is linear in w and in every v, and to
leave one of those vectors out gives a product:

    f(x)          jvp   f′(x) v          vjp   f′(x)ᵀ w          hvp   (w·f)″(x) v

A product's gradient by one of its vectors is again a product, with the incoming gradient in the
open place and that vector left out. So one autograd node serves all.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nncontrol._core.errors import UnsupportedError
from nncontrol._core.structure import Sensors, pass_back, undeclared
from nncontrol._core.torch_adapter import QuickFunction, is_transformed, refuse_tracing, will_run
from nncontrol.fem._forms.laws.weights import Weights
from nncontrol.fem._forms.variables import Directions
from nncontrol.fem._layers.call import Call, Linearization, Shape
from nncontrol.fem._layers.pieces import Joined
from nncontrol.fem._layers.readings import Readings

# A direction v has parts for some inputs, by their numbers. A weight w has one, under None.
Vector = dict[Any, Tensor]


def evaluate(call: Call, *x: Tensor) -> Tensor:
    return _Product.apply(_Task(call, [], [None]), *x)[0]


def read(call: Call, x: Sequence[Tensor], sensors: Sensors) -> Tensor:
    """Readings of a call's states. They are a copy, since their node keeps its output."""
    return evaluate(call.reading(sensors), *x).clone()


class _Task(NamedTuple):
    """Which product to take. Its tensors are the inputs x, and then the parts of its vectors."""

    call: Call
    given: list[list[Any]]  # The keys of each vector.
    wanted: list[Any]  # Those of the one that is left out.
    in_hessian: bool = False  # Whether a jvp is part of a Hessian product.

    def unpack(self, items: Sequence[Any]) -> tuple[Sequence[Any], list[dict]]:
        rest = iter(items[(n := len(self.call.input_shapes)) :])
        return items[:n], [{key: next(rest) for key in keys} for keys in self.given]


def _product(
    call: Call, x: Sequence[Tensor], vectors: list[Vector], wanted: list, in_hessian: bool = False
) -> Vector:
    """A vector with no parts is zero."""
    if not (wanted and all(vectors)):
        return {}
    if sum(None not in vector for vector in vectors) > 1:
        raise UnsupportedError(
            "Layers provide derivatives up to the second, and at least one of two must be in "
            "reverse mode. Third derivatives and forward-over-forward are not provided."
        )
    parts = [part for vector in vectors for part in vector.values()]
    # A tangent of x knows nothing of the axes that an inner vmap has given to w.
    if len(parts) > 1 and len(set(ranks := list(map(len, _leads(call, vectors))))) > 1:
        parts = [t[(None,) * (max(ranks) - rank)] for t, rank in zip(parts, ranks, strict=True)]
    # An ordinary backward pass can skip the cost of making a node.
    take = _Product.apply if torch.is_grad_enabled() or is_transformed() else _Product.forward
    task = _Task(call, [[*vector] for vector in vectors], wanted, in_hessian)
    return dict(zip(wanted, take(task, *x, *parts), strict=True))


class _Product(QuickFunction):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.task, *tensors = inputs
        ctx.set_materialize_grads(False)
        call, first = ctx.task.call, not ctx.task.given
        # What `_core/structure.py` describes.
        ctx.work, ctx.state_axes, ctx.closed = call.work, call.state_axes, ()
        if first and call.state_axes and not isinstance(call.result, Joined):
            ctx.read = lambda node, sensors: read(call, node.saved_tensors, sensors)
        if has_readings := first and isinstance(call.result, Readings):
            ctx.readings = call
        ctx.save_for_backward(*tensors, *output * has_readings)
        ctx.save_for_forward(*tensors)
        if ctx.task.in_hessian:
            ctx.task.call.hessian_jvps.add(ctx)

    @staticmethod
    def forward(task: _Task, *tensors: Tensor) -> tuple[Tensor, ...]:
        call = task.call
        refuse_tracing()
        if not task.given:
            if isinstance(result := call.at(tensors), Joined):  # It needs its values no more.
                return (torch.from_numpy(result.value.reshape(call.output_shape)).to(call.device),)
            return (call.tensor(result.value[:, :, None], None, (), call.device),)
        x, vectors = task.unpack(tensors)
        point = call.at(x)
        lead, v = _lead(call, vectors), {i: t for vector in vectors for i, t in vector.items()}
        w = v.pop(None, None)
        tangents = {i: call.array(t.expand(lead + call.shape(i)), i, lead) for i, t in v.items()}
        with call.holding(Weights.as_called):
            if w is None:
                jvp = getattr(point, "lenient_jvp", point.jvp) if task.in_hessian else point.jvp
                return (call.tensor(jvp(tangents, math.prod(lead)), None, lead, call.device),)
            weights = call.array(w, None, own := w.shape[: len(lead)])
            if v:
                out = _hvp(point, weights, own, lead, tangents, task.wanted)
            else:
                out = point.vjp(weights, task.wanted)
        return tuple(call.tensor(out[i], i, lead, x[i].device) for i in task.wanted)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple:
        task, call, (x, vectors) = ctx.task, ctx.task.call, ctx.task.unpack(ctx.saved_tensors)
        of_x, of_vectors = task.unpack(_requested(ctx))
        every = [*vectors, _present(zip(task.wanted, grads, strict=True))]
        wanted = [i for i in range(len(x)) if of_x[i] and i not in ctx.closed]
        by_x = undeclared(_product, call, x, every, wanted)
        results = [by_x.get(i) if vectors else pass_back(x[i], by_x.get(i)) for i in range(len(x))]
        for j, requested in enumerate(of_vectors):
            # Torch's `hvp` transposes a Hessian product, and so goes through its jvp again.
            in_hessian = None in requested and (any(of_x) or any(map(will_run, call.hessian_jvps)))
            wanted = [key for key in requested if requested[key]]
            found = _product(call, x, every[:j] + every[j + 1 :], wanted, in_hessian)
            results += map(found.get, requested)
        return None, *results

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple:
        task, call, (x, vectors) = ctx.task, ctx.task.call, ctx.task.unpack(ctx.saved_tensors)
        dx, moves = task.unpack(tangents)
        cases = [[*vectors, _present(enumerate(dx))]]
        for j, move in enumerate(moves):
            cases.append([*vectors[:j], _present(move.items()), *vectors[j + 1 :]])
        first, *others = filter(None, (_product(call, x, case, task.wanted) for case in cases))
        totals = {i: sum((other[i] for other in others), first[i]) for i in first}
        lead = _lead(call, vectors)
        return tuple(t.expand(lead + call.shape(i)).contiguous() for i, t in totals.items())

    @staticmethod
    def vmap(info: Any, dims: tuple, task: _Task, *tensors: Tensor) -> tuple:
        n, pairs = len(task.call.input_shapes), list(zip(tensors, dims[1:], strict=True))
        if all(dim is None for _, dim in pairs[:n]):
            # All vectors have equally many leading axes, so they line up once each gains one.
            parts = [t[None] if dim is None else t.movedim(dim, 0) for t, dim in pairs[n:]]
            return _Product.apply(task, *tensors[:n], *parts), (0,) * len(task.wanted)
        call, count = task.call, info.batch_size
        folded = call.folded(count)

        def fold(tensor: Tensor, dim: int | None, i: int | None) -> Tensor:
            tensor = tensor[None] if dim is None else tensor.movedim(dim, 0)
            lead = tensor.shape[1 : tensor.ndim - len(call.shape(i))]
            tensor = tensor.reshape(len(tensor), *lead, -1, folded.shape(i)[1]).movedim(0, -3)
            return tensor.expand(*lead, count, call.batch, -1).flatten(-3, -2)

        def unfold(tensor: Tensor, i: int | None) -> Tensor:
            tensor = tensor.unflatten(-2, (count, call.batch)).movedim(-3, 0)
            shape = tensor.shape[:-2] + call.shape(i)
            return (tensor.sum(-2) if i in call.shared else tensor).reshape(shape)

        keys = [*range(n), *(key for vector in task.given for key in vector)]
        results = _Product.apply(task._replace(call=folded), *map(fold, tensors, dims[1:], keys))
        return tuple(map(unfold, results, task.wanted)), (0,) * len(task.wanted)


def _leads(call: Call, vectors: list[Vector]) -> list[Shape]:
    """For each part, the axes that vmap has put in front."""
    return [t.shape[: t.ndim - len(call.shape(i))] for one in vectors for i, t in one.items()]


def _lead(call: Call, vectors: list[Vector]) -> Shape:
    return np.broadcast_shapes(*leads) if any(leads := _leads(call, vectors)) else ()


def _present(parts: Iterable[tuple[Any, Tensor | None]]) -> Vector:
    return {key: tensor for key, tensor in parts if tensor is not None}


def _requested(ctx: Any) -> list[bool]:
    """Which of a node's tensors lead to a gradient that this backward pass was asked for.

    Otherwise every jvp by the double-backward trick would pay for an hvp too.
    """
    nodes = [node for node, _ in ctx.next_functions]
    only = nodes.count(None) == len(nodes) - 1  # Then the pass would not have come here otherwise.
    return [node is not None and (only or will_run(node)) for node in nodes]


def _hvp(
    point: Linearization,
    weights: np.ndarray,
    own: Shape,
    lead: Shape,
    tangents: Directions,
    wanted: Sequence[int],
) -> Directions:
    """Each weight has a Hessian of its own, which meets all of its tangents at once."""
    owner = np.broadcast_to(np.arange(weights.shape[2]).reshape(own), lead).ravel()
    out: Directions = {}
    for j in range(weights.shape[2]):
        mine = np.flatnonzero(owner == j)
        chosen = {i: tangent[:, :, mine] for i, tangent in tangents.items()}
        for i, part in point.hvp(weights[:, :, [j]], chosen, wanted, len(mine)).items():
            if i not in out:
                out[i] = np.empty((*part.shape[:2], len(owner)))
            out[i][:, :, mine] = part
    return out
