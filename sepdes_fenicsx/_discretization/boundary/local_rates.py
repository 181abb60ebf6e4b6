"""Boundary data and point sources that depend on the species, as rates at the nodes near them.

Each is evaluated with a node's own values, and multiplied by that node's share of the boundary or
of the point. So its derivative is a number at each node, as that of a drift is. Above degree 1, a
node's share of a point can be negative, which would turn a sink into a source of growth. There all
nodes take the values at the point.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la

from ..._linalg import Block, DistributedCsr, kernels
from ..._problem import (
    Equations,
    Expr,
    PointSource,
    Unknown,
    derivative,
    just_after,
    rates_by_profile,
)
from ..space.assembly import BoundaryLoad
from ..space.evaluation_points import Nodes
from ..space.form_compilation import compiled_parts
from ..term_kernels.pointwise_kernel import PointwiseKernel
from ..varying.frozen_inputs import loaded_inputs

ROUNDING = 1e-13  # Basis functions that vanish at a place are zero there only up to this share.


@dataclass(frozen=True, eq=False)
class LoadSlope:
    """A part of the derivative of a load by one species: diag(slopes) · sampling, for each path.

    `sampling` gives each node the value of the species at which its rate is evaluated.
    """

    slopes: Block
    sampling: DistributedCsr


class LocalRates:
    """The load Σ share · rate of such terms. Each of the `sources` comes with a factor.

    `expression` is the sum of the terms that take the nodes' own values, and `shares` has the array
    that each of its symbols stands for.
    """

    def __init__(
        self,
        equations: Equations,
        loads: Sequence[BoundaryLoad],
        sources: Sequence[tuple[PointSource, float]],
        nodes: Nodes,
    ) -> None:
        self._equations, self._nodes, self._inputs = equations, nodes, loaded_inputs()
        self._kernels: dict[Expr, PointwiseKernel] = {}
        self._terms: list[tuple[Expr, DistributedCsr]] = []
        self.shares: dict[Expr, np.ndarray] = {}
        self.expression = ufl.as_ufl(0)
        for part, factor, ds in loads:
            if part.g_of_state is None:
                continue
            for profile, rate in rates_by_profile(part.g_of_state, nodes.mesh).items():
                self.expression += self._term(rate, facet_shares(profile * factor, ds, nodes))
        for source, factor in sources:
            if not source.depends_on_state:
                continue
            rows, weights = nodes.delta(source.place, source.spread)
            shares = np.zeros(nodes.count)
            shares[rows] = factor * weights * (abs(weights) > ROUNDING)
            term = self._term(source.rate, shares)
            if nodes.V.ufl_element().degree > 1:
                self._terms.append((term, _point_sampling(rows, weights, nodes)))
            else:
                self.expression += term
        if not isinstance(self.expression, ufl.classes.Zero):
            self._terms.append((self.expression, nodes.mass.diagonal_of(np.ones(nodes.count))))
        self._derivatives: list[tuple[int, Expr, DistributedCsr]] | None = None

    def __bool__(self) -> bool:
        return bool(self.shares)

    def load(self, t: float, species: Sequence[Block]) -> Block:
        load = np.zeros_like(species[0])
        for term, sampling in self._terms:
            load += self._evaluate(term, sampling, t, species)
        return load

    def slopes(self, t: float, species: Sequence[Block]) -> Iterator[tuple[int, LoadSlope]]:
        """The parts of the load's derivative, each with the number of a species that evolves."""
        if self._derivatives is None:
            self._derivatives = [
                (j, slope, sampling)
                for term, sampling in self._terms
                for j, e in enumerate(self._equations.species)
                if not e.algebraic
                and not isinstance(slope := derivative(term, e.u), ufl.classes.Zero)
            ]
        for j, slope, sampling in self._derivatives:
            yield j, LoadSlope(self._evaluate(slope, sampling, t, species), sampling)

    def with_lumped_nodes(self, mass: DistributedCsr) -> DistributedCsr:
        """The mass matrix, lumped at these nodes. A load there is then a drift at them alone."""
        others = 1.0 - np.any([*self.shares.values()], axis=0)
        kept = mass.between(others, others)
        return kept + mass.diagonal_of(mass.sums() - kept.sums())

    def _term(self, rate: Expr, shares: np.ndarray) -> Expr:
        symbol = Unknown(self._equations.species[0].u.ufl_function_space())
        self.shares[symbol] = shares
        # Elsewhere, the rate need not be finite.
        return ufl.conditional(ufl.ne(symbol, 0), symbol * rate, 0)

    def _evaluate(
        self, term: Expr, sampling: DistributedCsr, t: float, species: Sequence[Block]
    ) -> Block:
        if term not in self._kernels:
            time, symbols = self._equations.time, [e.u for e in self._equations.species]
            fields = {symbol: shares.copy for symbol, shares in self.shares.items()}
            name = "A boundary datum or a source"
            with self._inputs.loaded():
                self._kernels[term] = PointwiseKernel(
                    just_after(term, time), name, self._nodes, time, symbols, fields
                )
        out = kernels.empty(*species[0].shape)
        return self._kernels[term](t, lambda j: sampling @ species[j], out)


def facet_shares(factor: Expr, ds: ufl.Measure, nodes: Nodes) -> np.ndarray:
    """∫ factor · v ds for each basis function v."""
    vector = la.vector(nodes.V.dofmap.index_map)
    for form in compiled_parts(factor * ufl.TestFunction(nodes.V) * ds, nodes.mesh):
        fem.assemble_vector(vector.array, form)
    shares = nodes.collect(vector)
    largest = nodes.comm.allreduce(abs(shares).max(initial=0), max)
    return shares * (abs(shares) > ROUNDING * largest)


def _point_sampling(rows: np.ndarray, weights: np.ndarray, nodes: Nodes) -> DistributedCsr:
    """The matrix that gives the value at a point to each of the nodes that have a share in it."""
    columns = np.concatenate(nodes.comm.allgather(rows + nodes.mass.offset))
    all_weights = np.concatenate(nodes.comm.allgather(weights))
    places = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
    entries = np.tile(all_weights, len(rows))
    return nodes.mass.like(scipy.sparse.coo_array((entries, places), nodes.mass.csr.shape))
