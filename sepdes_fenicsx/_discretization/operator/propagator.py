"""Binds a backend to each group of species, and joins the results into one propagator."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..._contracts import Backend, ConvolutionPropagator
from ..._linalg import Block, GatheredPencil, Map, Pencil, PencilOperator
from ..._parallel import global_sum
from .coupled_species import SpeciesGroup
from .linear_part import LinearPart

SMALL_SHARE = 0.01  # Below this share of its group, a species would lose too much of its tolerance.


def propagator(
    linear: LinearPart, backend: Backend, dt: float, moments: int = 0
) -> ConvolutionPropagator:
    """The backend's propagator for all species, with room for so many moments."""

    def bind(pencil: Pencil) -> ConvolutionPropagator:
        A = PencilOperator(pencil)
        if moments:
            bound = backend.bind_convolution(A, dt, moments)
        else:
            bound = cast(ConvolutionPropagator, backend.bind(A, dt))
        linear.family.watch(bound)
        return bound

    propagate = _joined(linear, bind, dt)
    # What a backend puts off until its first call, threads would each compute. If A varies, that
    # call would cost as much as the step of a path.
    if not linear.family.varies:
        propagate(np.zeros((linear.unknowns.rows, 1)))
    return propagate


def _joined(
    linear: LinearPart, bind: Callable[[Pencil], ConvolutionPropagator], dt: float
) -> ConvolutionPropagator:
    """Binds each group in the units that balance it, and joins the propagators."""

    def bind_group(group: SpeciesGroup) -> ConvolutionPropagator:
        if linear.unknowns.is_modal:  # To scale the blocks would cost more than their exponential.
            return bind(group.weighted(dt))
        pencil = group.balanced(dt)
        bound = pencil.propagator(bind) if isinstance(pencil, GatheredPencil) else bind(pencil)
        return _in_units(linear, group, bound, dt)

    propagators = [*map(bind_group, linear.groups)]
    if len(propagators) == 1 and len(linear.evolving) == len(linear.pencils):
        return propagators[0]

    def propagate(*vectors: Block, moments: Sequence[Block] = ()) -> Block:
        out = np.zeros_like(vectors[0])
        for group, bound in zip(linear.groups, propagators, strict=True):
            out[group.rows] = _call_on(operator.itemgetter(group.rows), bound, vectors, moments)
        return out

    return propagate


def _in_units(
    linear: LinearPart, group: SpeciesGroup, balanced: ConvolutionPropagator, dt: float
) -> ConvolutionPropagator:
    """Scales to the group's units. A species that is still far smaller is propagated alone."""
    if (count := len(group.species)) == 1:
        return balanced
    units, nodes = group.units(dt)[:, None], linear.unknowns.nodes
    members = np.repeat(np.eye(count), nodes.count, axis=0)
    unit, weights = members @ units, members.T * np.tile(nodes.weights, count)
    is_strongly_coupled = (group.with_inflow(np.diagflat(units), dt) > SMALL_SHARE * units).all()

    def has_small_species(vectors: Sequence[Block]) -> bool:
        sizes = np.sqrt(global_sum(nodes.comm, sum(weights @ v**2 for v in vectors)))
        shares = group.with_inflow(sizes, dt) / units
        return bool(((sizes > 0) & (shares < SMALL_SHARE * shares.max(axis=0))).any())

    def propagate(*vectors: Block, moments: Sequence[Block] = ()) -> Block:
        apart = not is_strongly_coupled and has_small_species([*vectors, *moments])
        factors = np.hsplit(members / unit, count) if apart else [1 / unit]
        scalings = (functools.partial(np.multiply, factor) for factor in factors)
        return unit * sum(_call_on(scaled, balanced, vectors, moments) for scaled in scalings)

    return propagate


def _call_on(
    change: Map,
    propagate: ConvolutionPropagator,
    vectors: Sequence[Block],
    moments: Sequence[Block],
) -> Block:
    """Propagates the changed blocks. A plain propagator does not know the keyword `moments`."""
    if moments:
        return propagate(*map(change, vectors), moments=[*map(change, moments)])
    return propagate(*map(change, vectors))
