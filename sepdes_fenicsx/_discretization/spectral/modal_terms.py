"""The drift and the noise term in the modes.

Pointwise terms are evaluated at the nodes. Terms with derivatives are evaluated on a finer grid, on
which a polynomial in the species does not alias.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import ufl

from ..._linalg import Block, kernels
from ..._problem import Equations, Expr, Unknown, argument_name, expression, just_after, rewriting
from ..space.evaluation_points import EvaluationPoints
from ..terms.capacity import Capacity
from ..terms.drift_and_noise import NEEDS_DW, DriftAndNoise
from ..terms.kernel_matrix import KernelMatrix
from ..terms.load_terms import LoadTerms, split_gradients, split_off_loads
from ..terms.term_quadratures import TermQuadratures
from ..varying.running_values import running_values
from .box_nodes import BoxNodes
from .fields import FieldCompiler, GridField, IncrementField, ModalField
from .grid import Orders, TensorGrid
from .modal_operator import ModalLinearPart
from .noise import DeferredIncrements
from .operations import STATE, BlockOperation, Combination, combined, program, rows_of, stacked


def flux_grids(nodes: BoxNodes) -> list[TensorGrid]:
    """For each direction, the midpoints of the edges along it, where no mode's slope vanishes.

    The copies of a noise in a flux are sampled there, so white noise reaches every mode in full.
    """
    return [nodes.grid.shifted(shifts) for shifts in np.eye(len(nodes.grid.free)) / 2]


class ModalLoads(LoadTerms):
    """Gives a field in `fields` for each symbol that a pointwise term may read."""

    def __init__(
        self,
        equations: Equations,
        linear: ModalLinearPart,
        quadratures: TermQuadratures,
        increments: DeferredIncrements,
    ) -> None:
        species, nodes = equations.species, linear.unknowns.nodes
        assert isinstance(nodes, BoxNodes)
        self._equations, self._nodes, self._increments = equations, nodes, increments
        self._rows = [slice(i * nodes.count, (i + 1) * nodes.count) for i in range(len(species))]
        self.local = dataclasses.replace(equations, species=[*map(split_off_loads, species)])
        self.fields: dict[Expr, ModalField] = {}
        self._compiler = FieldCompiler(equations.time, self.fields)
        state = rows_of(STATE, slice(0, linear.unknowns.rows), linear.unknowns.rows)
        evolving = [i for i, e in enumerate(species) if not e.algebraic]
        algebraic = [i for i, e in enumerate(species) if e.algebraic]

        for i in evolving:
            self._add(species[i].u, i, state)
        for noise, own in zip(equations.noises, increments.fields, strict=True):
            self.fields[noise.dW] = IncrementField(own[0], nodes.grid, increments.rows)
        for symbol in (p.in_terms for p in equations.parameters if p.process):
            values = BlockOperation(functools.partial(_process, symbol, nodes.count), [STATE])
            self.fields[symbol] = GridField(values, nodes.grid)
        self._add_nonlocal([t for i in algebraic for t in species[i].terms], quadratures)
        sources = self._joined({i: self._drift(i) for i in algebraic})
        solved = combined([(linear.inverse, sources), (-linear.response, state)])
        for i in algebraic:
            self._add(species[i].u, i, solved)
        self._add_nonlocal([t for i in evolving for t in species[i].terms], quadratures)

        by_capacity = scipy.sparse.diags_array(1 / np.repeat(linear.capacities, nodes.count))
        drifts = self._joined({i: self._drift(i) for i in evolving})
        F = combined([(by_capacity, drifts), (-by_capacity @ linear.feedback, sources)])
        noises = {i: combined((1.0, load) for load in self._noise_loads(i)) for i in evolving}
        G = combined([(by_capacity, self._joined(noises))])
        V = species[0].u.ufl_function_space()
        self.F = {i: self._add(Unknown(V), i, F) for i in evolving if F}
        loaded = [i for i in evolving if any(term.is_load for term in species[i].noise_terms)]
        self.G = {i: self._add(Unknown(V), i, G) for i in loaded}
        self._programs = {
            s: program(stacked([self.fields[s].coefficients], nodes.count)) for s in self.F.values()
        }

    def inputs(self, t: float, u: Block, dW: Block | None = None) -> Callable[[Expr], Block]:
        """The coefficients of the symbols in `F`."""
        return lambda symbol: self._programs[symbol](t, u, dW, None)

    def slopes(self, t: float, u: Block) -> list[Any]:
        return []

    def _add(self, symbol: Expr, i: int, of_all_species: Combination) -> Expr:
        own = {source: matrix[self._rows[i]] for source, matrix in of_all_species.items()}
        self.fields[symbol] = ModalField(self._nodes.bases[i], combined([(1.0, own)]))
        return symbol

    def _joined(self, by_species: Mapping[int, Combination]) -> Combination:
        shape = self._rows[-1].stop, self._nodes.count
        return combined(
            (scipy.sparse.eye_array(*shape, k=-self._rows[i].start), own)
            for i, own in by_species.items()
        )

    def _drift(self, i: int) -> Combination:
        """The flux and the terms with gradients, and for an algebraic species the rest too."""
        e = self._equations.species[i]
        name, (pointwise, terms) = argument_name("drift or flux", e.name), split_gradients(e.drift)
        parts: dict[Orders, Expr] = {(): sum(terms)}
        parts |= {(d,): g for d, g in enumerate([] if e.flux is None else e.flux)}
        loads = self._without_aliasing(i, parts, name)
        if e.algebraic:
            loads.append(self._projected(i, pointwise, name, self._nodes.grid))
        return combined((1.0, load) for load in loads)

    def _noise_loads(self, i: int) -> Iterator[Combination]:
        e, nodes = self.local.species[i], self._nodes
        name = argument_name("noise", e.name)
        for term in (term for term in e.noise_terms if term.is_load):
            yield from self._without_aliasing(i, {(): term.coefficient * term.noise.dW}, name)
            copies = self._increments.fields[self._equations.noises.index(term.noise)][1:]
            for k, grid in enumerate([] if term.flux is None else flux_grids(nodes)):
                dW = Unknown(e.u.ufl_function_space())
                self.fields[dW] = IncrementField(copies[k], grid, self._increments.rows)
                for d, sigma in enumerate((term.flux * ufl.Identity(len(copies)))[:, k]):
                    yield self._projected(i, -sigma * dW, name, grid, (d,))

    def _without_aliasing(
        self, i: int, parts: Mapping[Orders, Expr], name: str
    ) -> list[Combination]:
        """∫ part · ∂v for each derivative ∂ of the modes v."""
        factors = 1 + max(map(self._compiler.degree, parts.values()))
        grid = self._nodes.padded_grid(factors)
        return [self._projected(i, part, name, grid, orders) for orders, part in parts.items()]

    def _projected(
        self, i: int, term: Expr, name: str, grid: TensorGrid, orders: Orders = ()
    ) -> Combination:
        term = just_after(ufl.as_ufl(term), self._equations.time)
        return self._compiler.projected(term, name, grid, self._nodes.bases[i], orders)

    def _add_nonlocal(self, terms: Sequence[Expr], quadratures: TermQuadratures) -> None:
        grid, time = self._nodes.grid, self._equations.time
        for value in (v for v in rewriting.nonlocal_values(*terms) if v not in self.fields):
            self._add_nonlocal([value.integrand], quadratures)
            integrand = just_after(value.integrand, time)
            values = self._compiler.values(integrand, "A nonlocal term", grid)
            matrix = quadratures.kernels[value.kernel] if value.kernel else None
            integrate = functools.partial(_integrated, matrix, grid.weights[:, None])
            self.fields[value] = GridField(BlockOperation(integrate, [values]), grid)


def _process(symbol: Expr, nodes: int, u: Block) -> Block:
    values = running_values().block(symbol, u.shape[1])
    return np.zeros((nodes, u.shape[1])) if values is None else values.copy()


def _integrated(matrix: KernelMatrix | None, weights: Block, values: Block) -> Block:
    load = weights * values
    return matrix @ load if matrix else np.tile(load.sum(axis=0), (len(load), 1))


class ModalTerms(DriftAndNoise):
    """Takes and gives coefficients, where its base class has values at the nodes."""

    def __init__(
        self,
        equations: Equations,
        linear: ModalLinearPart,
        quadratures: TermQuadratures,
        increments: DeferredIncrements,
    ) -> None:
        unknowns, nodes = linear.unknowns, linear.unknowns.nodes
        assert isinstance(nodes, BoxNodes)
        masses = zip(equations.species, linear.assembled, strict=True)
        capacities = [Capacity(e, own.time_mass, nodes, equations.time) for e, own in masses]
        for capacity, number in zip(capacities, linear.capacities, strict=True):
            capacity.symbol = number
        loads = ModalLoads(equations, linear, quadratures, increments)
        needed = loads if any(e.algebraic or e.has_derivatives for e in equations.species) else None
        super().__init__(
            equations, linear.shifts, unknowns, nodes, increments, None, needed, capacities, {}
        )
        self._nodes, self._fields = nodes, loads.fields
        self._compiler = FieldCompiler(equations.time, loads.fields, self._variances)
        self._programs: dict[tuple[Expr, ...], Callable[..., Block]] = {}
        species = [loads.fields[e.u].coefficients for e in equations.species]
        self._completed = program(stacked(species, nodes.count))

    def completed(self, t: float, u: Block) -> Block:
        return self._unknowns.to_nodal(self._completed(t, u, None, None))

    def _function_of(self, terms: Sequence[Expr], name: str, has_dW: bool) -> Callable[..., Block]:
        equations, nodes, key = self._equations, self._nodes, tuple(map(ufl.as_ufl, terms))
        if key not in self._programs:
            if len(self._programs) > 200:  # Terms with free indices differ at each binding.
                self._programs.clear()
            parts = []
            with self.inputs.loaded():
                for term, basis in zip(key, nodes.bases, strict=True):
                    term = expression(term, equations.domain, name, [()])
                    term = just_after(term, equations.time)
                    parts.append(self._compiler.projected(term, name, nodes.grid, basis))
            self._programs[key] = program(stacked(parts, nodes.count, plus=True))
        run, rows, noise_rows = self._programs[key], self._unknowns.rows, self._increments.rows

        def evaluate(
            t: float, u: Block, dW: Block | None = None, *, plus: Block | None = None
        ) -> Block:
            if dW is None and has_dW:
                raise TypeError(NEEDS_DW.format(name))
            u = kernels.checked(u, rows)
            dW = None if dW is None else kernels.checked(dW, noise_rows, u.shape[1])
            return run(t, u, dW, None if plus is None else kernels.checked(plus, *u.shape))

        return evaluate

    def _symbol_values(
        self, t: float, u: Block, dW: Block | None, points: EvaluationPoints
    ) -> Callable[[int], Block]:
        @functools.cache
        def values(j: int) -> Block:
            return program(self._fields[self._symbols[j]].values(self._nodes.grid))(t, u, dW, None)

        return values
