"""A tensor whose last axis is shared out among the ranks, and which acts as the whole would.

An operation with a rule below works on the shares. Any other gets the gathered tensor, so it costs
memory and is still right. Autograd sees only the plain tensors inside.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nncontrol._core import torch_adapter
from nncontrol._core.errors import UnsupportedError
from nncontrol._core.torch_adapter import as_plain_tensors, tree_leaves, tree_map_only, version
from nncontrol._mpi.exchange import spread, summed
from nncontrol._mpi.layout import Layout
from nncontrol._mpi.world import current

# A selection of at least this share of the entries, such as a sub-space, stays shared out.
_LARGE = 1 / 16


class Shard(Tensor):
    """It has the shape of the whole. `local` has the entries that `share` lists."""

    local: Tensor
    share: Layout
    _lent: list[tuple[Tensor, int]]  # Copies that in one process would be views, with versions.
    _whole: Tensor | None

    def __new__(cls, local: Tensor, share: Layout) -> "Shard":
        shape, tracked = (*local.shape[:-1], share.size), local.requires_grad
        self = torch_adapter.empty_subclass(cls, shape, dtype=local.dtype, requires_grad=tracked)
        self.local, self.share, self._lent, self._whole = local, share, [], None
        if tracked and not torch.is_inference_mode_enabled():
            with as_plain_tensors():
                self.register_hook(_refuse_own_backward)
        return self

    def gathered(self) -> Tensor:
        """The whole tensor, on every rank."""
        _check_intact(self)
        if self._whole is None:
            with torch.enable_grad():
                self._whole = self.lend(self.share.gather(self.local))
        return self._whole

    def lend(self, copy: Tensor) -> Tensor:
        self._lent.append((copy, version(copy)))
        return copy

    def __repr__(self) -> str:  # type: ignore[override]
        return f"tensor of shape {tuple(self.shape)}, shared out among {current().size} ranks"

    def __format__(self, spec: str) -> str:
        return repr(self)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.__name__
        name = func.__self__.__name__ if name == "__get__" else name
        if name in _FACTS:
            with as_plain_tensors():
                return func(*args, **kwargs)
        if name in _BY_SHARE or (name in ("to", "type_as") and not isinstance(args[0], Shard)):
            return func(*tree_map_only(Shard, lambda x: x.local, args), **kwargs)
        _check(name, args, kwargs)
        name = name.strip("_").removeprefix("linalg_")
        if rule := _RULES.get(name):
            result = rule(func, name, *args, **kwargs)
            if result is not NotImplemented:
                return result
        if name not in _CONVERSIONS:
            warnings.warn(
                f"`{name}` needs all of a distributed state, so every rank now holds a copy. The "
                "result is right. To save the memory, use sums, sensors or a `fem.Functional`.",
                stacklevel=2,
            )
        args, kwargs = tree_map_only(Shard, Shard.gathered, (args, kwargs))
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise UnsupportedError(f"{func} cannot take a distributed state. {_GATHER}")


def shard(local: Tensor, share: Layout) -> Tensor:
    """Forward mode and `torch.func` would not look inside a `Shard`, so they get the whole."""
    return share.gather(local) if torch_adapter.is_transformed() else Shard(local, share)


def localize(tensor: Tensor, share: Layout) -> Tensor:
    """This rank's entries of a (..., share.size) tensor of either kind."""
    if not isinstance(tensor, Shard):
        return share.share(tensor)
    _check_intact(tensor)
    return tensor.local if tensor.share.key == share.key else share.share(tensor.gathered())


_GATHER = "`state.gathered()` is an ordinary tensor, which every rank holds whole."
_FACTS = {
    *("shape", "ndim", "dim", "size", "numel", "__len__", "__hash__", "dtype", "device"),
    *("is_cpu", "is_cuda", "is_floating_point", "is_complex", "is_sparse", "layout"),
    *("is_inference", "_version"),
}
_BY_SHARE = {
    *("requires_grad", "grad_fn", "is_leaf"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"),
}
_CONVERSIONS = {"numpy", "array", "tolist", "reduce_ex", "deepcopy"}
_IN_PLACE = {
    *("__setitem__", "__set__", "register_hook", "retain_grad"),
    *(f"__i{op}__" for op in ("add", "sub", "mul", "div", "truediv", "pow", "and", "or", "xor")),
}


def _check(name: str, args: tuple, kwargs: dict[str, Any]) -> None:
    writes = name in _IN_PLACE or kwargs.get("inplace") or (name[-1] == "_" and name[0] != "_")
    targets = [*args[:1] * bool(writes), kwargs.get("out")]
    if name in ("grad", "backward"):
        targets += [kwargs.get("inputs"), *args[1:2] * (name == "grad")]
    if any(isinstance(x, Shard) for x in tree_leaves(targets)):
        raise UnsupportedError(
            f"A distributed state cannot be changed in place or differentiated by, as `{name}` "
            f"would. Write `x = x + y` for `x += y`, and `torch.where` for a mask. {_GATHER}"
        )
    for x in tree_leaves((args, kwargs)):
        if isinstance(x, Shard):
            _check_intact(x)


def _check_intact(x: Shard) -> None:
    with as_plain_tensors():
        if x.grad_fn is not None:
            _refuse_own_backward(x)
    if any(version(copy) != lent for copy, lent in x._lent):
        raise UnsupportedError(
            "A part or a view of a distributed state was changed in place, which the state cannot "
            "follow. Change a `.clone()` of it."
        )


def _refuse_own_backward(gradient: Tensor) -> None:
    raise UnsupportedError(f"An autograd.Function cannot take a distributed state. {_GATHER}")


# Each rule gets the function, its name and its arguments, and may answer NotImplemented.


def _entrywise(func: Callable, name: str, *args: Any, **kwargs: Any) -> Any:
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
    share = next(x.share for x in tensors if isinstance(x, Shard))
    lengths = {x.shape[-1] for x in tensors if x.ndim}
    if lengths - {1, share.size} or (name == "where" and len(args) + len(kwargs) == 1):
        return NotImplemented
    if any(isinstance(x, np.ndarray) for x in tree_leaves((args, kwargs))):
        return NotImplemented

    def local(x: Tensor) -> Tensor:
        return localize(x, share) if x.shape[-1:] == (share.size,) else spread(x)

    args, kwargs = tree_map_only(Tensor, local, (args, kwargs))
    result = func(*args, **kwargs)
    return result if result is NotImplemented else shard(result, share)


def _along_others(func: Callable, name: str, x: Any, *args: Any, **kwargs: Any) -> Any:
    """Joins, splits and the like, along an axis that is not the last."""
    parts = list(x) if isinstance(x, list | tuple) else [x]
    place, default, added = _AXES[name]
    axis = kwargs.get("dim", args[place] if len(args) > place else default)
    plain = kwargs.keys() <= {"dim", "n"} and not any(isinstance(a, Tensor) for a in args)
    if not (plain and isinstance(axis, int) and all(part.ndim for part in parts)):
        return NotImplemented
    share, count = next(p.share for p in parts if isinstance(p, Shard)), parts[0].ndim + added
    if axis in (-1, count - 1) or any(part.shape[-1] != share.size for part in parts):
        return NotImplemented
    result = func(tree_map_only(Tensor, lambda part: localize(part, share), x), *args, **kwargs)
    return tree_map_only(Tensor, lambda part: shard(part, share), result)


def _reshape(func: Callable, name: str, x: Any, *args: Any, **kwargs: Any) -> Any:
    if not isinstance(x, Shard) or any(isinstance(a, torch.dtype) for a in args):
        return NotImplemented
    shape = func(torch.empty(x.shape, device="meta"), *args, **kwargs).shape
    if not (shape and shape.numel()) or shape[-1] % x.share.size:
        return NotImplemented
    share = x.share.repeated(shape[-1] // x.share.size)
    change = x.local.expand if name == "expand" else x.local.reshape
    return shard(change(*shape[:-1], len(share.index)), share)


def _index(func: Callable, name: str, x: Any, index: Any) -> Any:
    items = list(index) if isinstance(index, tuple) else [index]
    if not isinstance(x, Shard) or any(isinstance(i, Shard | bool) for i in items):
        return NotImplemented
    basic = [isinstance(i, int | slice) or i is None or i is ... for i in items]
    arrays = [np.asarray(i) for i, plain in zip(items, basic, strict=True) if not plain]
    if any(a.dtype.kind not in "iub" or (a.dtype == bool and a.ndim != 1) for a in arrays):
        return NotImplemented
    used = sum(i is not None and i is not ... for i in items)
    *others, last = items
    if used < x.ndim and not any(i is ... for i in others):
        return shard(x.local[index], x.share)
    if last is None or last is ... or used > x.ndim or not all(basic[:-1]):
        return NotImplemented
    local, size = x.local[(*others, slice(None))], x.share.size
    if isinstance(last, slice) and last == slice(None):
        return shard(local, x.share)
    wanted = np.arange(*last.indices(size)) if isinstance(last, slice) else np.asarray(last)
    if wanted.dtype == bool:
        wanted = np.flatnonzero(wanted) if len(wanted) == size else np.array(size)
    if ((wanted < -size) | (wanted >= size)).any():
        return NotImplemented  # For torch's own error.
    wanted = np.asarray(wanted.astype(np.int64) % size)
    if wanted.ndim == 1 and len(wanted) > max(1, _LARGE * size) and (np.diff(wanted) > 0).all():
        places, share = x.share.select(wanted)
        return shard(local[..., places], share)
    taken = x.share.take(local, wanted)
    return x.lend(taken) if basic[-1] else taken


def _index_select(func: Callable, name: str, x: Any, dim: int, index: Tensor) -> Any:
    if not isinstance(x, Shard) or dim not in (-1, x.ndim - 1) or index.ndim != 1:
        return NotImplemented
    wanted = index.numpy(force=True)
    inside = ((wanted >= 0) & (wanted < x.share.size)).all()
    return x.share.take(x.local, wanted) if inside else NotImplemented


def _reduce(func: Callable, name: str, x: Any, *args: Any, **kwargs: Any) -> Any:
    is_norm = name.endswith("norm")
    names = ["ord" if name == "vector_norm" else "p"] * is_norm + ["dim", "keepdim"]
    given = dict(zip(names, args, strict=False)) | kwargs
    given = {key: value for key, value in given.items() if value is not None}
    if not isinstance(x, Shard) or len(args) > len(names) or given.keys() - names:
        return NotImplemented
    dim, keep = given.get("dim", range(x.ndim)), bool(given.get("keepdim"))
    if (name in ("max", "min") and given) or not isinstance(dim, int | tuple | list | range):
        return NotImplemented
    axes = [dim] if isinstance(dim, int) else list(dim)
    if not axes or (is_norm and given.get(names[0], 2) not in (2, "fro")):
        return NotImplemented
    if func is torch.linalg.norm and given.get("p") == 2 and len(axes) > 1:
        return NotImplemented  # There it is a matrix's largest singular value.
    if not {-1, x.ndim - 1} & set(axes):
        return shard(func(x.local, *args, **kwargs), x.share)
    own = x.share.own(x.local)
    if name in ("all", "any"):
        count = summed((own.bool() == (name == "any")).sum(axes, keep))
        return count > 0 if name == "any" else count == 0
    if not own.is_floating_point():
        return summed(own.sum(axes, keep)) if name == "sum" else NotImplemented
    if name in ("sum", "mean"):
        total = summed(own.sum(axes, keep))
        return total if name == "sum" else total / math.prod(x.shape[axis] for axis in axes)
    if is_norm:  # Like torch's own, it has the gradient zero at zero.
        squares = summed(own.square().sum(axes, keep))
        return torch.where(squares == 0, 0.0, torch.where(squares == 0, 1.0, squares).sqrt())
    if name.endswith("max"):
        return _greatest(own, axes, keep)
    return -_greatest(-own, axes, keep)


def _greatest(own: Tensor, axes: list[int], keep: bool) -> Tensor:
    """Entries that tie share the gradient, as in torch."""
    padded = torch.nn.functional.pad(own.detach(), (0, 1), value=-math.inf)
    most = torch.as_tensor(current().reduce(padded.amax(axes, True).numpy(), "MAX")).to(own)
    ties = (own == most) & most.isfinite()
    change = summed(torch.where(ties, own - own.detach(), 0.0).sum(axes, True))
    result = most + change / summed(ties.sum(axes, True)).clamp(min=1)
    return result if keep else result.squeeze(axes)


def _dot(func: Callable, name: str, a: Tensor, b: Tensor) -> Any:
    alike = a.ndim == 1 and a.shape == b.shape and a.dtype == b.dtype
    return (a * b).sum() if alike else NotImplemented


_ENTRYWISE = """
    add radd sub rsub mul rmul div rdiv truediv rtruediv pow rpow neg abs square sqrt rsqrt
    reciprocal sign exp expm1 log log1p log10 sin cos tan atan sinh cosh tanh erf sigmoid relu
    softplus hypot lerp clamp clip maximum minimum where eq ne lt le gt ge and or invert isfinite
    isnan isinf nan_to_num detach clone contiguous cpu double float to zeros_like ones_like
"""
# Where `dim` stands among the further arguments, its default, and how many axes are added.
_AXES = {
    **dict.fromkeys(("stack", "unsqueeze"), (0, 0, 1)),
    **dict.fromkeys(("cat", "unbind", "cumsum", "select"), (0, 0, 0)),
    "split": (1, 0, 0),
    "diff": (1, -1, 0),
}
_REDUCTIONS = "sum mean norm vector_norm max min amax amin all any"
_RULES: dict[str, Callable] = {
    **dict.fromkeys(_ENTRYWISE.split(), _entrywise),
    **dict.fromkeys(_AXES, _along_others),
    **dict.fromkeys(("reshape", "view", "flatten", "ravel", "squeeze", "expand"), _reshape),
    **dict.fromkeys(_REDUCTIONS.split(), _reduce),
    **dict.fromkeys(("dot", "matmul"), _dot),
    "getitem": _index,
    "index_select": _index_select,
}
