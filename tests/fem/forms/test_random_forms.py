"""Random forms against a plain evaluator. NNCONTROL_RANDOM_FORMS sets how many."""

import copy
import os
import re

import numpy as np
import pytest
import random_expressions as trees
import torch
import ufl
from families import element_of
from plain_evaluator import EXACT, Domain
from random_expressions import grow, to_ufl
from random_meshes import VTK, random_mesh

from nncontrol import fem
from nncontrol.fem._forms.symbolic import expand

COUNT = int(os.environ.get("NNCONTROL_RANDOM_FORMS") or 10)
pytestmark = pytest.mark.filterwarnings("ignore:.*zero from jump")
VALUES = {"s": [("u",), ("u",), ("c",)], "v": [("w",)], "m": [("outer", ("w",), ("b",))]}
# For each cell, scalar and vector elements of the other families.
FAMILIES = {
    "triangle": ("CR1 B3 P2", "RT1 RT2 BDM1 N1curl1 N1curl2 N2curl1 MINI1"),
    "quadrilateral": ("Q3 S3 DPC1", "RTCF1 RTCF2 BDMCF1 RTCE1 RTCE2 BDMCE1 MINI1"),
    "tetrahedron": ("CR1 P1", "RT1 BDM1 N1curl1 N2curl1"),
    "hexahedron": ("S2 Q1", "NCF1 NCE1"),
}


def seeds(count):
    """Those from a million on have the other families."""
    others = (pytest.param(10**6 + i, marks=pytest.mark.slow) for i in range(count // 2))
    return [*range(count), *others]


class Case:
    complex_share = 0  # of the symbols beside u

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        others = seed >= 10**6
        cell = list(FAMILIES)[seed % 4] if others else list(VTK)[seed % 5]
        curved, lifted = rng.random() < 0.4, cell in list(VTK)[:3] and rng.random() < 0.3
        self.oriented = lifted and seed // 20 % 2 == 0  # Only then is there a CellNormal.
        mesh, given = random_mesh(cell, curved, lifted, seed, seed, self.oriented)
        self.domain = Domain(mesh, given)
        self.some = self.domain.facets[:: 2 if mesh.tdim > 1 else 1]
        corners = self.domain.topology[-2]
        tagged = [self.domain.cells[c, corners[local]] for (c, local), *_ in self.some]
        tags = {"cell_tags": mesh.cell_tags, "facet_tags": {1: tagged}}
        self.mesh = mesh = fem.Mesh(mesh.points, mesh.cells, cell, **tags)
        self.straight = mesh.is_piecewise_linear_simplex_domain()

        kinds = np.random.default_rng([seed, 1]).random(5) * [0, 1, 1, 1, 1] < self.complex_share
        kinds = dict(zip("uwvcb", kinds.tolist(), strict=True))
        self.symbols = {
            name: fem.Constant(mesh, np.zeros(shape), complex=kinds[name])
            for name, shape in [("c", ()), ("b", mesh.gdim)]
        }
        highest = 2 if mesh.tdim == 3 or not self.domain.simplex else 4
        for name, shape in [("u", ()), ("w", (mesh.gdim,)), ("v", ())]:
            degree = int(rng.integers(1 + (min(highest, 5 - mesh.tdim - len(shape)))))
            family = "DG" if degree == 0 or rng.random() < 0.3 else "Lagrange"
            element = family, degree, shape
            if others:
                element = element_of(self.pick(FAMILIES[cell][len(shape)].split()), cell, mesh.gdim)
            self.symbols[name] = fem.Function(
                fem.FunctionSpace(mesh, element, complex=kinds[name]), 0.0
            )
        # Piola's maps make polynomials rational, and then no rule is exact.
        self.rational = others and not self.straight
        for symbol in self.symbols.values():
            symbol.values = self.random(symbol.values, lambda size: rng.uniform(-1, 1, size))
        self.tested = rng.random() < 0.5
        self.terms = [self.term(self.pick(["dx", "ds", "dS"]))]
        if rng.random() < 0.35:  # Often on the same measure, where two rules could get mixed up.
            self.terms.append(self.term(self.pick([self.terms[0][1]] * 3 + ["dx", "ds"])))
            (tree, measure, tag, _), (_, other, _, rule) = self.terms
            if other == measure and rule and seed % 2:  # Above all if they share a factor.
                self.terms[1] = ("times", ("last", ("SpatialCoordinate",)), tree), other, tag, rule

    def random(self, like, draw):
        return (
            draw(like.shape) + 1j * draw(like.shape) if like.dtype == complex else draw(like.shape)
        )

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def term(self, measure):
        """A tree, its measure, its tag, and its rule: None for the default, which must be exact."""
        mesh, rng = self.mesh, self.rng
        rules = [None, None, *((d, "default") for d in (0, 1, 1, 2, 3, 4)), (1, "vertex")]
        rule = self.pick(rules[2 * self.rational :] + [(3, "GLL")] * (not self.domain.simplex))
        tree = self.polynomial(measure) if rule is None else self.anything(measure)
        test = ("v",)
        if rule is not None and rng.random() < 0.5:
            test = self.pick([("Dx", test), (self.pick(self.averages(measure)), test)])
        if measure == "dS":
            tree, test = (self.pick(list(trees.SIDES)), tree), (self.pick(list(trees.SIDES)), test)
            tree = ("times", tree, ("minus_side", ("u",))) if rule else tree
        whole = rng.random() < 0.7 or (
            measure != "dx" and mesh.tdim > 1 and not self.tag_fits(measure)
        )
        test = ("conj_s", test) if self.complex_share else test
        return ("times", tree, test) if self.tested else tree, measure, None if whole else 1, rule

    def tag_fits(self, measure):
        return any(len(sides) == 1 + (measure == "dS") for sides in self.some)

    def averages(self, measure):
        return ["cell_avg"] + ["facet_avg"] * (measure != "dx")

    def polynomial(self, measure):
        leaves = {"s": [("u",), ("c",)], "v": [("w",), ("SpatialCoordinate",), ("b",)]}
        leaves["m"] = VALUES["m"]
        return "add", ("u",), grow(self.rng, "s", 1, trees.POLYNOMIAL, leaves)

    def anything(self, measure):
        mesh, rng = self.mesh, self.rng
        fields = {"s": [*VALUES["s"]], "v": [("w",), ("b",)], "m": VALUES["m"]}
        if mesh.gdim == mesh.tdim:  # On a surface, UFL's grad(x) is that of the space around it.
            fields["v"].append(("SpatialCoordinate",))
        leaves = {kind: [*found] for kind, found in fields.items()}
        for name, (kinds, *_) in trees.DIFFERENTIAL.items():
            if not name.startswith("curl") or name == f"curl_{mesh.gdim}":
                operators = trees.POLYNOMIAL | trees.LAWS | {"sin": trees.SMOOTH["sin"]}
                leaves[kinds[0]].append(
                    (name, grow(rng, kinds[1], rng.integers(2), operators, fields))
                )
        leaves["s"].append(("div_v", ("grad_s", ("u",))))
        sizes = ["CellVolume", "CellDiameter", "JacobianDeterminant"] + [
            "Circumradius"
        ] * self.straight
        sizes += ["MinCellEdgeLength", "MaxCellEdgeLength"] * (mesh.degree == 1)
        if measure != "dx":
            edges = mesh.degree == 1 and mesh.tdim == 3
            sizes += ["FacetArea"] + ["MinFacetEdgeLength", "MaxFacetEdgeLength"] * edges
            leaves["v"] += [("FacetNormal",)] * 2
        leaves["s"] += [(self.pick(sizes),), (self.pick(sizes),)]
        leaves["v"] += [("SpatialCoordinate",)] + [("CellNormal",)] * 3 * self.oriented
        for kind in "sv":
            inside = grow(rng, kind, 1, trees.POLYNOMIAL, VALUES)
            leaves[kind].append((self.pick(self.averages(measure)), inside))

        tensors = trees.POLYNOMIAL | trees.BY_DIMENSION[mesh.gdim]
        operators = tensors | trees.SMOOTH | trees.SWITCHES | trees.RECENT
        tree = ("add", ("u",), grow(rng, "s", 2, tensors | operators, leaves))
        outer = self.pick([name for name, (kinds, *_) in operators.items() if kinds == "ss"])
        vector = grow(rng, "v", 1, operators, leaves)
        if rng.random() < 0.2:
            tree = "scalar_law", tree, grow(rng, "s", 1, trees.LAWS, leaves)
            vector = self.pick([vector, ("law", ("u",), vector)])
        return "times", (outer, tree), ("last", vector)

    def form(self, terms):
        symbols = self.symbols | {"mesh": self.mesh, "v": ufl.TestFunction(self.symbols["v"].space)}
        parts = []
        for tree, measure, tag, rule in terms:
            measure = getattr(self.mesh, measure)(tag)
            measure = measure(degree=rule[0], scheme=rule[1]) if rule else measure
            parts.append(to_ufl(tree, ufl, symbols) * measure)
        return sum(parts[1:], parts[0])

    def reference(self, name, value, factor=1.0):
        domain, fields, total = self.domain, {}, 0 * (value**3).sum().real
        for key, symbol in self.symbols.items():
            values = factor * (value if key == name else torch.tensor(symbol.values))
            field = domain.field(symbol.space) if key in "uwv" else lambda values: values
            fields[key] = (
                [field(values.real), field(values.imag)] if symbol.complex else field(values)
            )
        domain = copy.copy(domain).move(value) if name == "points" else domain
        in_first = np.isin(np.arange(len(domain.cells)), self.mesh.cell_tags[1])
        for tree, measure, tag, rule in self.terms:
            rule = rule or (EXACT + 4, "default")
            if measure == "dx":
                points = domain.over(np.flatnonzero(in_first | (not tag)), None, fields, *rule)
            else:
                facets = [
                    f
                    for f in (self.some if tag else domain.facets)
                    if len(f) == 1 + (measure == "dS")
                ]
                sides = np.array([sorted(f, key=lambda side: in_first[side[0]]) for f in facets])
                points = domain.over(*sides[:, 0].T, fields, *rule)
                points = points.facing(*sides[:, 1].T) if measure == "dS" else points
            total = total + points.integral(tree)
        return total

    @property
    def tolerance(self):
        """No rule is exact for the measure of a bent curve or surface."""
        exact = ("None", "_avg", "CellVolume", "FacetArea")
        asked = any(word in str((tree, rule)) for tree, _, _, rule in self.terms for word in exact)
        flat = self.mesh.gdim == self.mesh.tdim and all(term[1] == "dx" for term in self.terms)
        if self.rational and "_avg" in str(self.terms):
            return 1e-3
        return 1e-5 if asked and not (self.straight or flat) else 1e-9


class ComplexCase(Case):
    complex_share = 0.7

    def leaves(self):
        tensor = ("dyad", ("w",), ("b",))
        return {"s": [("u",), ("u",), ("c",)], "v": [("w",), ("b",)], "m": [tensor]}

    def polynomial(self, measure):
        return "add", ("u",), grow(self.rng, "s", 1, trees.COMPLEX_POLYNOMIAL, self.leaves())

    def anything(self, measure):
        rng, fields, leaves = self.rng, self.leaves(), self.leaves()
        operators = trees.COMPLEX_POLYNOMIAL | trees.COMPLEX
        for name, (kinds, *_) in trees.DIFFERENTIAL.items():
            if name in ("grad_s", "grad_v", "div_v", f"curl_{self.mesh.gdim}"):
                leaves[kinds[0]].append(
                    (name, grow(rng, kinds[1], rng.integers(2), operators, fields))
                )
        leaves["v"] += [("SpatialCoordinate",)] + [("FacetNormal",)] * (measure != "dx")
        leaves["s"].append((self.pick(self.averages(measure)), self.polynomial(measure)))
        outer = self.pick([name for name, (kinds, *_) in trees.COMPLEX.items() if kinds == "ss"])
        tree = outer, ("add", ("u",), grow(rng, "s", 2, operators, leaves))
        return "times", tree, ("last", grow(rng, "v", 1, operators, leaves))


def derivatives(function, value, direction):
    """The value, the gradient, and the Hessian times the direction."""
    x = torch.tensor(value, requires_grad=True)
    y = function(x)
    y = ((1 + 2j) * y).real if y.is_complex() else y
    (gradient,) = torch.autograd.grad(y, x, create_graph=True)
    if direction is None:
        return [y.detach().numpy(), gradient.numpy(force=True)]
    (product,) = torch.autograd.grad((gradient * direction).sum().real, x, materialize_grads=True)
    return [t.numpy(force=True) for t in (y, gradient, product)]


@pytest.mark.parametrize("seed", seeds(COUNT))
def test_a_random_form_and_its_derivatives(seed):
    case = Case(seed)
    form = case.form(case.terms)
    weights = torch.tensor(case.symbols["v"].values) if case.tested else 1.0
    try:
        present = fem.Functional(form)
    except ValueError as error:
        assert "is zero" in str(error) or "no integrals" in str(error)
        assert abs(case.reference("c", torch.zeros(()).double())) < 1e-9
        return
    expanded = expand(form)  # UFL's own fails on the slope of a tensor's abs.
    held = [*expanded.coefficients(), *expanded.constants()]
    name = case.pick([key for key in "uuwwcb" if case.symbols[key] in held] or ["u"])
    value = case.symbols[name].values
    direction = torch.tensor(case.rng.normal(size=value.shape))
    expected = derivatives(lambda x: case.reference(name, x), value, direction)
    found = [(present() * weights).sum().numpy()]
    if case.symbols[name] in held:
        integral = fem.Functional(form, [case.symbols[name]])
        found = derivatives(lambda x: (integral(x) * weights).sum(), value, direction)
    for order, (ours, theirs) in enumerate(zip(found, expected, strict=False)):
        allowed = case.tolerance * (np.abs(theirs).max() + 1)
        if np.abs(ours - theirs).max() > allowed:  # A form such as cos(1e7 u) magnifies rounding.
            shaken = derivatives(lambda x: case.reference(name, x, 1 + 1e-13), value, direction)
            allowed += np.abs(shaken[order] - theirs).max()
        np.testing.assert_allclose(ours, theirs, 0, allowed, False, err_msg=f"{name}: {case.terms}")
    if len(case.terms) == 2 and all(rule for *_, rule in case.terms):
        parts = [case.form([term]) for term in case.terms]
        if not any(expand(part).empty() for part in parts):
            torch.testing.assert_close(present(), sum(fem.Functional(part)() for part in parts))


@pytest.mark.parametrize("seed", seeds(COUNT))
@pytest.mark.slow
def test_a_random_complex_form_and_its_derivatives(seed):
    case = ComplexCase(seed)
    form = case.form(case.terms)
    weights = torch.tensor(case.symbols["v"].values.conj()) if case.tested else 1.0
    for name in (case.pick("uuwwcb"), case.pick("uuuM"), None):
        symbol = case.symbols.get(name, case.mesh)
        try:
            integral = fem.Functional(form, [symbol] if name else [])
            break
        except ValueError as error:
            assert re.search("no effect|is zero|no integrals", str(error))
    else:
        assert abs(case.reference("c", torch.tensor(case.symbols["c"].values))) < 1e-9
        return
    name = name if name in case.symbols else "points"
    value = case.mesh.points if name == "points" else symbol.values
    direction = torch.tensor(case.random(value, lambda size: case.rng.normal(size=size)))
    direction = None if name == "points" else direction
    expected = derivatives(lambda x: case.reference(name, x), value, direction)
    if integral.inputs:
        found = derivatives(lambda x: (integral(x) * weights).sum() + 0j, value, direction)
    else:
        found = [((1 + 2j) * (integral() * weights).sum()).real.numpy()]
    for order, (ours, theirs) in enumerate(zip(found, expected, strict=False)):
        allowed = case.tolerance * (np.abs(theirs).max() + 1) * 10**order
        np.testing.assert_allclose(ours, theirs, 0, allowed, False, err_msg=f"{name}: {case.terms}")


@pytest.mark.parametrize("seed", seeds(max(8, COUNT // 2)))
@pytest.mark.slow
def test_a_random_form_on_moving_points(seed):
    case = Case(seed)
    try:
        integral = fem.Functional(case.form(case.terms), [case.mesh])
    except ValueError as error:
        assert "is zero" in str(error) or "no integrals" in str(error)
        return
    weights = torch.tensor(case.symbols["v"].values) if case.tested else 1.0
    points = case.mesh.points + case.rng.uniform(-0.003, 0.003, case.mesh.points.shape)
    # A solid's Hessian takes long to compile, so only some have theirs checked.
    second = case.mesh.gdim < 3 or case.rng.random() < 0.25
    second = second and (seed < 10**6 or COUNT > 10)  # So does that of a Piola map.
    direction = torch.tensor(case.rng.normal(size=points.shape)) if second else None
    expected = derivatives(lambda x: case.reference("points", x), points, direction)
    found = derivatives(lambda x: (integral(x) * weights).sum(), points, direction)
    for order, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        # An inexact rule's error grows with each derivative by the points.
        allowed = case.tolerance * (np.abs(theirs).max() + 1) * 10**order
        np.testing.assert_allclose(ours, theirs, 0, allowed, False, err_msg=f"{case.terms}")


@pytest.mark.parametrize("seed", range(max(5, COUNT // 20)))
def test_the_divergence_theorem_in_any_numbering(seed):
    cell, curved = list(VTK)[seed % 5], seed // 5 % 2 != seed % 5 % 2
    totals = []
    for numbering in (seed, seed + 1):
        mesh, _ = random_mesh(cell, curved, False, seed, numbering)
        W = fem.FunctionSpace(mesh, ("Lagrange", 2, (mesh.gdim,)))
        w, n = fem.Function(W, lambda x: np.sin(3 * x + x[:, :1] + seed)), ufl.FacetNormal(mesh)
        inside = fem.Functional(ufl.div(w) * mesh.dx(1))()
        chi = fem.Function(fem.FunctionSpace(mesh, ("DG", 0)), 0.0)
        chi.values[chi.space.cell_dofs[mesh.cell_tags[1]]] = 1
        through = fem.Functional(ufl.dot(chi * w, n) * ufl.ds + ufl.jump(chi * w, n) * ufl.dS)()
        totals += [inside.item(), through.item()]
    assert totals == pytest.approx([totals[0]] * 4, abs=1e-12)
