"""Random expressions as trees, and each operator's meaning in UFL and in plain torch.

A tree is (name, *operands). Its kind is "s", "v" or "m": a scalar, a vector or a square matrix.
In torch, values have one leading axis for the points.
"""

import scipy.special
import torch
from torch import einsum


class _Bessel(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, letter, order, n):
        ctx.save_for_backward(x)
        ctx.rest = letter, order, n + 1
        return torch.from_numpy(
            getattr(scipy.special, f"{letter}vp")(order, x.numpy(force=True), n)
        )

    @staticmethod
    def backward(ctx, weight):
        return weight * _Bessel.apply(*ctx.saved_tensors, *ctx.rest), None, None, None


class _Softening(torch.nn.Module):
    """Scales the vector in the later columns by a function of it and of the first."""

    def forward(self, x):
        return x[:, 1:] * (x[:, :1] + x[:, -1:]).atan()


def _law(U, a, b, module=_Softening()):  # noqa: B008 (one module for all laws)
    from nncontrol import fem

    return fem.Law(module, a, b, shape=b.ufl_shape)


def _eye(a):
    return torch.eye(a.shape[-1], dtype=a.dtype)


def _stiff(a):
    return _eye(a) + a @ a.mT


def _ufl_stiff(U, a):
    return U.Identity(a.ufl_shape[0]) + a * a.T


def _trace(a):
    return einsum("pii->p", a)


def _function(name, inside=lambda a: a, in_torch=None):
    return (
        "ss",
        lambda U, a: getattr(U, name)(inside(a)),
        lambda a: (in_torch or getattr(torch, name))(inside(a)),
    )


def _bessel(letter, order):
    return (
        "ss",
        lambda U, a: getattr(U, f"bessel_{letter.upper()}")(order, 1.5 + _bounded(a)),
        lambda a: _Bessel.apply(1.5 + _bounded(a), letter, order, 0),
    )


def _same(kinds, function):
    return kinds, lambda U, *operands: function(*operands), function


def _bounded(a):
    return a / (1 + a * a)


def _positive(a):
    return 0.5 + a * a


def _indexed(U, a, b):
    i, j = U.indices(2)
    return U.as_vector(abs(a[j, i]) * b[j], i)


# name: (the result's kind and then the operands', UFL, torch)
POLYNOMIAL = {
    "add": _same("sss", lambda a, b: a + 0.5 * b),
    "times": _same("sss", lambda a, b: a * b),
    "square": _same("ss", lambda a: a**2.0),
    "minus": _same("vvv", lambda a, b: a - 0.7 * b),
    "scale": ("vsv", lambda U, a, b: a * b, lambda a, b: a[:, None] * b),
    "last": ("sv", lambda U, a: a[a.ufl_shape[0] - 1], lambda a: a[:, -1]),
    "dot": ("svv", lambda U, a, b: U.dot(a, b), lambda a, b: (a * b).sum(1)),
    "inner": ("smm", lambda U, a, b: U.inner(a, b), lambda a, b: (a * b).sum((1, 2))),
    "tr": ("sm", lambda U, a: U.tr(a), _trace),
    "outer": ("mvv", lambda U, a, b: U.outer(a, b), lambda a, b: einsum("pi,pj->pij", a, b)),
    "apply": ("vmv", lambda U, a, b: a * b, lambda a, b: einsum("pij,pj->pi", a, b)),
    "row": ("vvm", lambda U, a, b: U.dot(a, b), lambda a, b: einsum("pi,pij->pj", a, b)),
    "elem_mult": ("vvv", lambda U, a, b: U.elem_mult(a, b), lambda a, b: a * b),
    "transpose": ("mm", lambda U, a: a.T, lambda a: a.mT),
    "sym": ("mm", lambda U, a: U.sym(a), lambda a: (a + a.mT) / 2),
    "diag": ("mv", lambda U, a: U.diag(a), torch.diag_embed),
    "diag_vector": ("vm", lambda U, a: U.diag_vector(a), lambda a: einsum("pii->pi", a)),
}
SMOOTH = {
    "divide": _same("sss", lambda a, b: a / _positive(b)),
    "power": _same("sss", lambda a, b: _positive(a) ** _bounded(b)),
    "root": _same("ss", lambda a: _positive(a) ** -0.3),
    "sqrt": _function("sqrt", _positive),
    "ln": _function("ln", _positive, torch.log),
    **{name: _function(name) for name in ("sin", "cos", "tanh", "atan", "erf")},
    **{name: _function(name, _bounded) for name in ("exp", "sinh", "cosh", "tan", "asin", "acos")},
    "det": ("sm", lambda U, a: U.det(_ufl_stiff(U, a)), lambda a: torch.det(_stiff(a))),
    "inv": ("mm", lambda U, a: U.inv(_ufl_stiff(U, a)), lambda a: torch.inverse(_stiff(a))),
    "matmul": ("mmm", lambda U, a, b: a * b, lambda a, b: a @ b),
}
SWITCHES = {
    "abs": _same("ss", lambda a: abs(a - 0.11)),
    "sign": _function("sign", lambda a: a - 0.11),
    "conditional": (
        "ssss",
        lambda U, a, b, c: U.conditional(U.And(U.gt(a, 0.11), U.Not(U.ge(a, 0.93))), b, c),
        lambda a, b, c: torch.where((a > 0.11) & (a < 0.93), b, c),
    ),
    "choose": (
        "vsvv",
        lambda U, a, b, c: U.conditional(U.Or(U.lt(a, 0.11), U.eq(a, 77)), b, c),
        lambda a, b, c: torch.where(a[:, None] < 0.11, b, c),
    ),
}
# Legacy FEniCS lacks these, spells them otherwise, or gets them wrong.
RECENT = {
    "max": ("sss", lambda U, a, b: U.max_value(a, b + 0.11), lambda a, b: a.maximum(b + 0.11)),
    "min": ("sss", lambda U, a, b: U.min_value(a, b + 0.11), lambda a, b: a.minimum(b + 0.11)),
    "atan2": ("sss", lambda U, a, b: U.atan2(a, _positive(b)), lambda a, b: a.atan2(_positive(b))),
    "conj": ("ss", lambda U, a: U.real(U.conj(a)), lambda a: a),
    "indexed": ("vmv", _indexed, lambda a, b: einsum("pji,pj->pi", a.abs(), b)),
    "clipped_root": (
        "ss",
        lambda U, a: U.max_value(a - 0.11, 0) ** 1.5,
        lambda a: torch.where(a > 0.11, (a - 0.11).abs() ** 1.5, 0),
    ),
    "steep": ("ss", lambda U, a: U.tanh(1e9 * (a - 0.11)), lambda a: torch.tanh(1e9 * (a - 0.11))),
    "step": (
        "ss",
        lambda U, a: 1 / (1 + U.exp(-1e9 * (a + 0.11))),
        lambda a: torch.sigmoid(1e9 * (a + 0.11)),
    ),
    "diff": ("ss", lambda U, a: U.diff(U.sin(v := U.variable(a)), v), torch.cos),
    **{f"{c}{n}": _bessel(c, n) for c, n in [("j", 0.5), ("y", 2), ("i", 0), ("k", 1.3)]},
}
LAWS = {
    "law": ("vsv", _law, lambda a, b: b * (a + b[:, -1]).atan()[:, None]),
    "scalar_law": ("sss", _law, lambda a, b: b * (a + b).atan()),
}
PLANAR = {
    "skew": ("mm", lambda U, a: U.skew(a), lambda a: (a - a.mT) / 2),
    "dev": (
        "mm",
        lambda U, a: U.dev(a),
        lambda a: a - _trace(a)[:, None, None] * _eye(a) / len(a[0]),
    ),
    "cofac": (
        "mm",
        lambda U, a: U.cofac(U.Identity(a.ufl_shape[0]) + 0.1 * a),
        lambda a: torch.det(b := _eye(a) + 0.1 * a)[:, None, None] * torch.inverse(b).mT,
    ),
}
BY_DIMENSION = {
    1: {},
    2: PLANAR
    | {"perp": ("vv", lambda U, a: U.perp(a), lambda a: torch.stack([-a[:, 1], a[:, 0]], 1))},
    3: PLANAR | {"cross": ("vvv", lambda U, a, b: U.cross(a, b), torch.linalg.cross)},
}


def _small(a):
    """Within the unit circle, and off the axes even if `a` is real."""
    return a / (1 + abs(a) ** 2) + (0.2 + 0.1j)


def _of_parts(U, a, b):
    return _law(U, U.imag(a), U.real(b)) * (1 - 2j)


# For complex operands. In torch, every value is complex.
_CONJUGATING = ("inner", "outer")
COMPLEX_POLYNOMIAL = {name: x for name, x in POLYNOMIAL.items() if name not in _CONJUGATING} | {
    "turn": _same("ss", lambda a: (0.3 - 1j) * a + 0.5j),
    "conj_s": ("ss", lambda U, a: U.conj(a), torch.conj),
    "conj_v": ("vv", lambda U, a: U.conj(a), torch.conj),
    "real": ("ss", lambda U, a: U.real(a), torch.real),
    "imag": ("vv", lambda U, a: U.imag(a), torch.imag),
    "norm": ("sv", lambda U, a: U.inner(a, a), lambda a: (a * a.conj()).sum(1)),
    "modulus_2": ("ss", lambda U, a: abs(a) ** 2, lambda a: a * a.conj()),
    "hermitian": ("smm", lambda U, a, b: U.inner(a, b), lambda a, b: (a * b.conj()).sum((1, 2))),
    "dyad": ("mvv", lambda U, a, b: U.outer(a, b), lambda a, b: a.conj()[:, :, None] * b[:, None]),
}
COMPLEX = {
    **{
        f"complex_{name}": _function(name, _small)
        for name in "sqrt exp sin cos tan sinh cosh tanh asin acos atan".split()  # noqa: SIM905
    },
    "complex_ln": _function("ln", _small, torch.log),
    "modulus": _same("ss", lambda a: 2 * abs(a + 0.11 - 0.2j)),
    "quotient": _same("sss", lambda a, b: a / (1 + _small(b))),
    "whole_power": _same("ss", lambda a: (1 + _small(a)) ** -3),
    "real_power": _same("ss", lambda a: _small(a) ** 1.3),
    "complex_power": _same("sss", lambda a, b: _small(a) ** _small(b)),
    "by_real_part": (
        "ssss",
        lambda U, a, b, c: U.conditional(U.lt(U.real(a), 0.11), b, c),
        lambda a, b, c: torch.where(a.real < 0.11, b, c),
    ),
    "determinant": ("sm", lambda U, a: U.det(_ufl_stiff(U, a)), lambda a: torch.det(_stiff(a))),
    "holomorphic_diff": (
        "ss",
        lambda U, a: U.diff(U.sin(v := U.variable(_small(a))), v),
        lambda a: _small(a).cos(),
    ),
    "law_of_parts": ("vsv", _of_parts, lambda a, b: (1 - 2j) * LAWS["law"][2](a.imag, b.real)),
}
POINTWISE = POLYNOMIAL | SMOOTH | SWITCHES | RECENT | LAWS | BY_DIMENSION[2] | BY_DIMENSION[3]
POINTWISE |= COMPLEX_POLYNOMIAL | COMPLEX

# name: (kinds, UFL, what it takes from the gradient)
DIFFERENTIAL = {
    "grad_s": ("vs", lambda U, a: U.grad(a), lambda g: g),
    "grad_v": ("mv", lambda U, a: U.grad(a), lambda g: g),
    "Dx": ("ss", lambda U, a: U.Dx(a, 0), lambda g: g[:, 0]),
    "nabla_grad": ("mv", lambda U, a: U.nabla_grad(a), lambda g: g.mT),
    "div_v": ("sv", lambda U, a: U.div(a), _trace),
    "div_m": ("vm", lambda U, a: U.div(a), lambda g: einsum("pijj->pi", g)),
    "nabla_div": ("vm", lambda U, a: U.nabla_div(a), lambda g: einsum("piji->pj", g)),
    "curl_2": ("sv", lambda U, a: U.curl(a), lambda g: g[:, 1, 0] - g[:, 0, 1]),
    "curl_3": (
        "vv",
        lambda U, a: U.curl(a),
        lambda g: torch.stack([g[:, i - 1, i - 2] - g[:, i - 2, i - 1] for i in range(3)], 1),
    ),
}
# Each combines the values on the two sides of a facet.
SIDES = {
    "plus": (lambda U, a: a("+"), lambda a, b: a),
    "minus_side": (lambda U, a: a("-"), lambda a, b: b),
    "avg": (lambda U, a: U.avg(a), lambda a, b: (a + b) / 2),
    "jump": (lambda U, a: U.jump(a), lambda a, b: a - b),
}


def grow(rng, kind, depth, operators, leaves):
    """`operators` maps names to tuples that begin with the kinds, `leaves` kinds to trees."""
    fitting = [name for name, (kinds, *_) in operators.items() if kinds[0] == kind]
    if depth <= 0 or rng.random() < 0.15:
        return leaves[kind][rng.integers(len(leaves[kind]))]
    name = fitting[rng.integers(len(fitting))]
    return name, *(grow(rng, k, depth - 1, operators, leaves) for k in operators[name][0][1:])


def to_ufl(tree, U, symbols):
    """`U` is a UFL module, and `symbols` maps the names of fields to its objects."""
    name, *operands = tree
    if name in symbols:
        return symbols[name]
    if not operands:
        return getattr(U, name)(symbols["mesh"])
    operands = [to_ufl(operand, U, symbols) for operand in operands]
    if name in SIDES:
        return SIDES[name][0](U, *operands)
    if name in ("cell_avg", "facet_avg"):
        return getattr(U, name)(*operands)
    return (POINTWISE | DIFFERENTIAL)[name][1](U, *operands)
