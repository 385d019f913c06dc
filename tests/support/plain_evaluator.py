"""Integrates a tree of `random_expressions` in torch, with nothing of our assembly or of UFL.

Of a mesh it takes the points and the cells, and of a space the place of each cell's DoFs. Basis
functions come from monomials, and gradients from autograd. Basix gives the quadrature points,
and the reference basis of families other than Lagrange.
"""

import itertools
import math
from collections import defaultdict
from functools import cached_property

import basix
import numpy as np
import torch
from random_expressions import DIFFERENTIAL, POINTWISE, SIDES
from torch import einsum

EXACT = 14  # The quadrature degree for what must be exact.


def monomials(X, degree, simplex):
    powers = itertools.product(range(degree + 1), repeat=X.shape[-1])
    ladder = [[torch.ones_like(x), *((x - 0.4) ** n for n in range(1, degree + 1))] for x in X.T]
    kept = [p for p in powers if not simplex or sum(p) <= degree]
    return torch.stack([math.prod(ladder[d][n] for d, n in enumerate(p)) for p in kept], 1)


def slopes(y, X):
    """∂y/∂X at each point, on a new last axis."""
    if y.is_complex():
        return torch.complex(slopes(y.real, X), slopes(y.imag, X))
    y = y + 0 * X.sum(1).view(-1, *[1] * (y.ndim - 1)) ** 3
    parts = [torch.autograd.grad(c.sum(), X, create_graph=True)[0] for c in y.reshape(len(y), -1).T]
    return torch.stack(parts, 1).view(*y.shape, -1)


def stretch(J):
    return torch.det(J.mT @ J).sqrt() if J.shape[-1] else torch.ones(len(J), dtype=J.dtype)


class Domain:
    """`given` are the vertices of each cell in the order in which the mesh was given them."""

    def __init__(self, mesh, given):
        self.mesh, self.kind = mesh, basix.CellType[mesh.cell_name]
        self.simplex = mesh.cell_name not in ("quadrilateral", "hexahedron")
        self.cells, self.topology = np.array(mesh.cells), basix.topology(self.kind)
        reference = basix.create_element(basix.ElementFamily.P, self.kind, mesh.degree).points
        self.to_monomials = torch.inverse(self.basis(torch.tensor(reference), mesh.degree))
        self.move(torch.tensor(mesh.points))
        self.orientation = torch.ones(len(given), dtype=torch.float64)
        if self.simplex:
            permutations = given[:, :, None] == self.cells[:, None, : given.shape[1]]
            self.orientation = torch.tensor(np.linalg.det(permutations))
        sharing = defaultdict(list)
        for cell, (local, corners) in itertools.product(
            range(len(given)), enumerate(self.topology[-2])
        ):
            sharing[frozenset(self.cells[cell, corners])].append((cell, local))
        self.facets = list(sharing.values())

    def move(self, points):
        self.nodes = points[self.cells]
        self.shape = self.to_monomials @ self.nodes
        return self

    def basis(self, X, degree):
        return monomials(X, degree, self.simplex)

    def place(self, cells, X):
        return einsum("pm,pmg->pg", self.basis(X, self.mesh.degree), self.shape[cells])

    def invert(self, cells, x):
        X = torch.full((len(x), self.mesh.tdim), 0.3, dtype=torch.float64)
        for _ in range(9):
            y = self.place(cells, X.requires_grad_())
            X = (X + einsum("ptg,pg->pt", torch.linalg.pinv(slopes(y, X)), x - y)).detach()
        return X

    def field(self, space):
        """A function that takes DoF values to each cell's coefficients of the monomials."""
        if space.ufl_element().element_family != basix.ElementFamily.P:
            return self.field_of_family(space)
        size, degree = space.value_size, space.ufl_element().degree
        dofs = np.array(space.cell_dofs).reshape(len(self.cells), -1, size)
        cells = np.repeat(np.arange(len(dofs)), dofs.shape[1])
        X = self.invert(cells, torch.tensor(space.dof_coordinates[dofs[:, :, 0].ravel()]))
        inverse = torch.inverse(self.basis(X, degree).view(*dofs.shape[:2], -1))
        return lambda values: (degree, inverse @ values[dofs], space.value_shape, "identity")

    def field_of_family(self, space):
        element = space.ufl_element().basix_element
        degree, kind = element.embedded_superdegree, element.map_type.name
        X = basix.create_lattice(self.kind, degree, basix.LatticeType.equispaced, True)
        table = torch.tensor(element.tabulate(0, X)[0])
        basis = einsum("mp,pnv->mnv", torch.inverse(self.basis(torch.tensor(X), degree)), table)
        dofs = np.array(space.cell_dofs).reshape(len(self.cells), element.dim, -1)
        signs = 1 if space._cell_signs is None else torch.tensor(space._cell_signs).view(dofs.shape)

        def coefficients(values):
            return einsum("mnv,cnb->cmvb", basis, signs * values[dofs]).flatten(2)

        return lambda values: (degree, coefficients(values), space.value_shape, kind)

    def rule(self, dim, degree, scheme="default"):
        if dim == 0:
            return np.zeros((1, 0)), np.ones(1)
        kind = basix.cell.subentity_types(self.kind)[dim][0]
        if scheme == "vertex":
            corners = basix.geometry(kind)
            return corners, np.full(len(corners), basix.cell.volume(kind) / len(corners))
        return basix.make_quadrature(kind, degree, basix.QuadratureType[scheme.lower()])

    def over(self, cells, local, fields, degree=EXACT, scheme="default"):
        """The quadrature points of these cells, or of their facets with the numbers `local`."""
        tdim = self.mesh.tdim
        points, weights = self.rule(tdim - (local is not None), degree, scheme)
        X, axes = np.tile(points, (len(cells), 1)), np.tile(np.eye(tdim), (len(cells), 1, 1))
        if local is not None:
            corners = basix.geometry(self.kind)[np.array(self.topology[-2])[local]]
            axes = corners[:, 1:tdim] - corners[:, :1]
            X = (corners[:, :1] + points @ axes).reshape(-1, tdim)
        here = Points(self, cells, local, torch.tensor(X), fields)
        along = here.J @ torch.tensor(axes).repeat_interleave(len(points), 0).mT
        along = along if self.nodes.requires_grad else along.detach()
        here.weights = stretch(along).view(len(cells), -1) * torch.tensor(weights)
        return here


class Points:
    """Equally many points in each of some cells. On interior facets, `other` is the '-' side."""

    def __init__(self, domain, cells, local, X, fields):
        self.domain, self.cells, self.local, self.fields = domain, cells, local, fields
        self.X, self.each = X.requires_grad_(), len(X) // len(cells)
        self.owners = np.repeat(cells, self.each)
        self.x = domain.place(self.owners, self.X)
        self.J = slopes(self.x, self.X)

    def facing(self, cells, local):
        X = self.domain.invert(np.repeat(cells, self.each), self.x.detach())
        self.other = Points(self.domain, cells, local, X, self.fields)
        return self

    def integral(self, tree):
        return (self.weights.ravel() * self(tree)).sum()

    def __call__(self, tree):
        is_complex = any(isinstance(field, list) for field in self.fields.values())
        return self.evaluate(*tree).cdouble() if is_complex else self.evaluate(*tree)

    def of_field(self, value):
        """A complex field is a list of its two parts."""
        if isinstance(value, list):
            return torch.complex(*map(self.of_field, value))
        if torch.is_tensor(value):
            return value.expand(len(self.X), *value.shape)
        degree, coefficients, shape, kind = value
        basis = self.domain.basis(self.X, degree)
        return self.mapped(einsum("pm,pmc->pc", basis, coefficients[self.owners]), kind, shape)

    def evaluate(self, name, *operands):
        if name in self.fields:
            return self.of_field(self.fields[name])
        if name in SIDES:
            return SIDES[name][1](self(*operands), self.other(*operands))
        if name in DIFFERENTIAL:
            own = slopes(self(*operands), self.X)
            gradient = einsum("p...t,ptg->p...g", own, self.K.to(own.dtype))
            return DIFFERENTIAL[name][2](gradient)
        if name in POINTWISE:
            return POINTWISE[name][2](*map(self, operands))
        return getattr(self, name)(*operands)

    @cached_property
    def K(self):
        return torch.inverse(self.J.mT @ self.J) @ self.J.mT

    def mapped(self, values, kind, shape):
        if kind == "covariantPiola":
            return einsum("ptg,pt->pg", self.K, values)
        if kind == "contravariantPiola":
            det = stretch(self.J) if self.J.shape[1] > self.J.shape[2] else torch.det(self.J)
            return einsum("pgt,pt->pg", self.J, values) / det[:, None]
        return values.view(-1, *shape)

    def spread(self, values):
        return values.repeat_interleave(self.each, 0)

    def mean(self, tree, local):
        whole = self.domain.over(self.cells, local, self.fields)
        values = whole(tree)
        values = values.view(*whole.weights.shape, *values.shape[1:])
        shares = whole.weights / whole.weights.sum(1, keepdim=True)
        return self.spread(einsum("cq,cq...->c...", shares.to(values.dtype), values))

    def cell_avg(self, tree):
        return self.mean(tree, None)

    def facet_avg(self, tree):
        return self.mean(tree, self.local)

    def SpatialCoordinate(self):
        return self.x

    def CellVolume(self):
        return self.spread(self.domain.over(self.cells, None, {}).weights.sum(1))

    def FacetArea(self):
        return self.spread(self.domain.over(self.cells, self.local, {}).weights.sum(1))

    def JacobianDeterminant(self):
        if self.J.shape[1] > self.J.shape[2]:
            return stretch(self.J)
        return torch.det(self.J) * self.domain.orientation[self.owners]

    def CellNormal(self):
        t = self.J.unbind(2)
        n = torch.linalg.cross(*t) if len(t) == 2 else torch.stack([-t[0][:, 1], t[0][:, 0]], 1)
        return n / n.norm(dim=1, keepdim=True) * self.domain.orientation[self.owners, None]

    def FacetNormal(self):
        outward = basix.cell.facet_outward_normals(self.domain.kind)[self.local]
        n = einsum("ptg,pt->pg", self.K, self.spread(torch.tensor(outward)))
        return n / n.norm(dim=1, keepdim=True)

    def lengths(self, pairs):
        nodes, (i, j) = self.domain.nodes[self.owners], np.array(pairs).T
        return (nodes[:, i] - nodes[:, j]).norm(dim=2)

    def CellDiameter(self):
        corners = range(len(self.domain.topology[0]))
        return self.lengths(list(itertools.combinations(corners, 2))).amax(1)

    def MinCellEdgeLength(self):
        return self.lengths(self.domain.topology[1]).amin(1)

    def MaxCellEdgeLength(self):
        return self.lengths(self.domain.topology[1]).amax(1)

    def facet_edges(self):
        edges, facets = self.domain.topology[1:3]
        own = np.array([[i for i, e in enumerate(edges) if set(e) <= set(f)] for f in facets])
        return self.lengths(edges).gather(1, self.spread(torch.tensor(own[self.local])))

    def MinFacetEdgeLength(self):
        return self.facet_edges().amin(1)

    def MaxFacetEdgeLength(self):
        return self.facet_edges().amax(1)

    def Circumradius(self):
        nodes = self.domain.nodes[self.owners]
        edges = nodes[:, 1:] - nodes[:, :1]
        centre = torch.linalg.pinv(edges) @ edges.square().sum(2, keepdim=True) / 2
        return centre.norm(dim=(1, 2))
