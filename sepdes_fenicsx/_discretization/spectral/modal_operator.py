"""The linear part in the modes, where it falls into small blocks: one for each wave vector."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import ufl
from ufl import classes as uc

from ... import forms
from ..._linalg import DistributedCsr
from ..._problem import (
    Equation,
    Equations,
    Expr,
    argument_name,
    is_uniform,
    rewriting,
    uniform_value,
)
from ..boundary.boundary_data import BoundaryData
from ..boundary.point_sources import PointSourceLoad
from ..operator.algebraic_species import singular_error
from ..operator.linear_part import LinearPart
from ..space.assembly import AssembledSpecies
from .axis_modes import Sparse
from .box_nodes import BoxNodes, ModalUnknowns, refuse
from .fields import expanded

ACROSS_A_WALL = (
    "It would turn sines into cosines, as advection or a mixed derivative across a wall does, or a "
    "coupling between species whose conditions differ."
)


class ModalLinearPart(LinearPart):
    """The algebraic species are eliminated beforehand, since that keeps the blocks small.

    So the equations are θ dx = −S x dt + (f − `feedback` f) dt, and y = `inverse` f − `response` x.
    These matrices span all species, and f has the coefficients of the drifts.
    """

    def __init__(
        self, equations: Equations, nodes: BoxNodes, varies: bool, like: LinearPart | None
    ) -> None:
        species = equations.species
        self.capacities = [_capacity(e) for e in species]
        is_algebraic = np.repeat([e.algebraic for e in species], nodes.count)
        x, y = (scipy.sparse.diags_array(1.0 * rows) for rows in (~is_algebraic, is_algebraic))
        S = _rates(equations, nodes)
        self.inverse = _algebraic_inverse((y @ S @ y).tocsr(), species, nodes)
        self.response, self.feedback = self.inverse @ S @ x, x @ S @ self.inverse
        S = (x @ S @ x - x @ S @ self.response + y).tocsr()

        rows = [slice(i * nodes.count, (i + 1) * nodes.count) for i in range(len(species))]
        pairs = itertools.product(enumerate(rows), repeat=2)
        K = {(i, j): DistributedCsr(S[a, b]).scaled(nodes.weights) for (i, a), (j, b) in pairs}
        self.assembled = []
        for i, (e, capacity) in enumerate(zip(species, self.capacities, strict=True)):
            mass = nodes.mass if e.capacity is None else capacity * nodes.mass
            held = [part for part in e.boundary if part.dirichlet]
            self.assembled.append(AssembledSpecies(mass, K[i, i], K[i, i], [], held, []))
        coupling = {(i, j): block for (i, j), block in K.items() if i != j and block.csr.nnz}
        boundary = (
            like.boundary
            if like
            else [BoundaryData(own, nodes, equations.time) for own in self.assembled]
        )
        sources = [PointSourceLoad([], nodes, equations.time, data.fixed) for data in boundary]
        is_fixed = np.concatenate([data.fixed for data in boundary])
        unknowns = ModalUnknowns(nodes, [e.name for e in species], is_fixed)
        super().__init__(
            unknowns, species, self.assembled, coupling, boundary, sources, False, varies, like
        )


def _capacity(e: Equation) -> float:
    return 1.0 if e.capacity is None else _constant(e.capacity, argument_name("capacity", e.name))


def _constant(value: Expr, name: str) -> float:
    if not is_uniform(value):
        refuse(f"the {name}", "It needs coefficients that are the same at all points.")
    if not np.isfinite(number := uniform_value(value)()):
        raise ValueError(f"The {name} is not finite. Correct it.")
    return number


def _rates(equations: Equations, nodes: BoxNodes) -> Sparse:
    """a(u, v) / ∫ v², for the modes u and v of all species."""
    parts = [scipy.sparse.csr_array((len(equations.species) * nodes.count,) * 2)]
    for name, factor, matrix in nodes.cache.get(_terms, lambda: [*_terms(equations, nodes)]):
        if number := _constant(factor, name):
            if matrix is None:
                refuse(f"the {name}", ACROSS_A_WALL)
            parts.append(number * matrix)
    total, sizes = sum(parts[1:], parts[0]), sum(map(abs, parts))
    return total.multiply(abs(total) > 1e-15 * sizes)  # What rounding leaves of a sum is 0.


def _terms(equations: Equations, nodes: BoxNodes) -> Iterator[tuple[str, Expr, Sparse | None]]:
    """The name, the factor and the matrix of each product ∂u ∂v, unless that leaves the modes."""
    V = equations.species[0].u.ufl_function_space()
    u, v, count = ufl.TrialFunction(V), ufl.TestFunction(V), len(equations.species)
    named = [(i, j, "extra_form", form(u, v)) for (i, j), form in equations.coupling.items()]
    for i, e in enumerate(equations.species):
        # Both forms of advection agree, for a constant velocity that crosses no wall.
        advection = [] if e.velocity is None else [forms.advection(e.velocity, u, v)]
        own = {"diffusivity": e.diffusion(u, v), "velocity": advection, "extra_form": e.extra(u, v)}
        named += [(i, i, argument_name(key, e.name), form) for key in own for form in own[key]]
    for i, j, name, form in named:
        place = scipy.sparse.csr_array(([1.0], ([i], [j])), (count, count))
        for of_v, of_u, factor in _factors(form, name, len(nodes.grid.free)):
            axes = [*zip(nodes.bases[i], of_v, nodes.bases[j], of_u, strict=True)]
            if all(test.symmetry(n) == trial.symmetry(m) for test, n, trial, m in axes):
                matrices = [test.integrals(n, trial, m) for test, n, trial, m in axes]
                yield name, factor, functools.reduce(scipy.sparse.kron, matrices, place).tocsr()
            else:
                yield name, factor, None


def _factors(form: ufl.Form, name: str, dim: int) -> Iterator[tuple[list[int], list[int], Expr]]:
    """The orders of v's and u's derivative along each axis, and the factor of their product."""
    v, u = form.arguments()
    for integral in form.integrals():
        if integral.integral_type() != "cell" or integral.subdomain_id() != "everywhere":
            refuse(f"the {name}", "It needs integrals over the whole box.")
        integrand = expanded(integral.integrand())
        gradients = ufl.algorithms.extract_type(integrand, uc.Grad)
        if any(isinstance(gradient.ufl_operands[0], uc.Grad) for gradient in gradients):
            raise ValueError(f"The {name} has second derivatives. Add a Species(algebraic=True).")
        for of_v, of_u in itertools.product(np.eye(dim + 1, dim, dtype=int).tolist(), repeat=2):
            pairs = [(v, of_v), (u, of_u)]
            slopes = {ufl.grad(w)[d]: ufl.as_ufl(n[d]) for w, n in pairs for d in range(dim)}
            values = {w: ufl.as_ufl(1 - sum(n)) for w, n in pairs}
            factor = rewriting.replaced(rewriting.replaced(integrand, slopes), values)
            if not isinstance(factor, uc.Zero):
                yield of_v, of_u, factor


def _algebraic_inverse(Y: Sparse, species: Sequence[Equation], nodes: BoxNodes) -> Sparse:
    """Inverts Y block by block, in the modes that it must determine. A free constant gets 0."""
    is_solved = np.zeros((len(species), nodes.count), bool)
    for i, basis in enumerate(nodes.bases):
        if species[i].algebraic:
            is_solved[i] = functools.reduce(np.kron, [axis.amplitudes() for axis in basis]) != 0
            mean = [i * nodes.count]
            if basis == nodes.grid.free and not (abs(Y[mean]).sum() and abs(Y[:, mean]).sum()):
                is_solved[i, 0] = False
    if not len(solved := np.flatnonzero(is_solved)):
        return scipy.sparse.csr_array(Y.shape)
    entries = Y[solved][:, solved]
    labels = scipy.sparse.csgraph.connected_components(entries, directed=False)[1]
    order, sizes, parts = np.argsort(labels, kind="stable"), np.bincount(labels), []
    for size in np.unique(sizes):
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        blocks = entries[rows, columns].reshape(-1, size, size)
        if not (np.linalg.slogdet(blocks).sign != 0).all():
            raise singular_error([e.name for e in species if e.algebraic])
        inverse = np.linalg.inv(blocks)
        if abs(np.linalg.eigvals(abs(inverse) @ abs(blocks))).max() > 1e13:  # Free of all units.
            raise singular_error([e.name for e in species if e.algebraic])
        places = solved[rows], solved[columns]
        parts.append(scipy.sparse.csr_array((inverse.ravel(), places), Y.shape))
    return sum(parts)
