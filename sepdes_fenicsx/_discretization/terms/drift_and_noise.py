"""Compiles and evaluates the drift F, the noise term G, and integrators' own pointwise terms."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl

from ..._linalg import Block, Map, kernels
from ..._problem import (
    Equations,
    Expr,
    Function,
    Unknown,
    derivative,
    expression,
    just_after,
    switches,
    user_functions,
)
from ..boundary.local_rates import LocalRates
from ..noise.increments import WienerIncrements
from ..space.evaluation_points import EvaluationPoints
from ..term_kernels.pointwise_kernel import NodalTerms, PointwiseKernel
from ..unknowns import Unknowns
from ..varying.frozen_inputs import loaded_inputs
from .capacity import Capacity
from .integrator_terms import IntegratorTerms
from .load_terms import LoadTerms, split_gradients

NEEDS_DW = "This {} depends on dW, so call it with (t, u, dW)."


class DriftAndNoise:
    """Evaluates pointwise terms on a block of paths. All terms are zero at the Dirichlet nodes.

    A term is evaluated at the `points` and integrated against the basis functions, and `solve`
    applies the inverse of `time_mass` to that load. Without `solve`, the values at the nodes are
    the result. `load_terms` holds the parts that are not pointwise, if there are any.
    `nodal_rates` are the local rates that join the drift, with the lumped mass of each species.
    """

    def __init__(
        self,
        equations: Equations,
        shifts: Sequence[float],
        unknowns: Unknowns,
        points: EvaluationPoints,
        increments: WienerIncrements,
        solve: Map | None,
        load_terms: LoadTerms | None,
        capacities: Sequence[Capacity],
        nodal_rates: Mapping[int, tuple[LocalRates, np.ndarray]],
    ) -> None:
        self._equations, self._unknowns, self._points = equations, unknowns, points
        self.inputs = loaded_inputs()
        self._increments, self._solve, self.load_terms = increments, solve, load_terms
        self._variances = {
            w.c: c for w, c in zip(equations.noises, increments.variances, strict=True)
        }
        self.capacities, self._arrays = capacities, dict[Expr, np.ndarray]()
        self._local_drifts = [ufl.as_ufl(0)] * len(capacities)
        for i, (rates, masses) in nodal_rates.items():
            self._arrays |= {symbol: shares / masses for symbol, shares in rates.shares.items()}
            self._local_drifts[i] = rates.expression
        loads = load_terms.F if load_terms else {}
        added = [drift + loads.get(i, 0) for i, drift in enumerate(self._local_drifts)]
        local = self._divided(load_terms.local if load_terms else equations, added)
        self._terms = IntegratorTerms(local, shifts, load_terms.G if load_terms else {})
        self._symbols = [*equations.state_symbols, *(w.dW for w in equations.noises)]
        self._symbols += [*load_terms.F.values(), *load_terms.G.values()] if load_terms else []
        given = (term for e in equations.species for term in e.terms)
        self.switches = any(switches(term, equations.time) for term in given)
        self._compiled: dict[tuple[Expr, EvaluationPoints], PointwiseKernel] = {}
        self._formulas: dict[object, tuple[list[str], list[Expr]]] = {}

    def projected(self, term: Function, name: str) -> Callable[..., Block]:
        """Compiles a function of the quantities into a function of (t, u, dW) on blocks."""
        names, terms = self._in_ufl(term, name)
        return self._function_of(terms, name, "dW" in names)

    def _function_of(self, terms: Sequence[Expr], name: str, has_dW: bool) -> Callable[..., Block]:
        compiled = [self.compile(term, name) for term in terms]
        needs_more = self._solve or self.load_terms or any(kernel.processes for kernel in compiled)
        in_one_call = None if needs_more else self._nodal_kernels(compiled).bind()
        paths = next((kernel.paths for kernel in compiled if kernel.paths), None)

        def evaluate(
            t: float, u: Block, dW: Block | None = None, *, plus: Block | None = None
        ) -> Block:
            if dW is None and has_dW:
                raise TypeError(NEEDS_DW.format(name))
            fits = paths is None or np.shape(u)[1:] == (paths,)
            if in_one_call and fits and (out := in_one_call(t, u, dW, plus)) is not None:
                return out
            return self._evaluate(compiled, t, u, dW, plus)

        return evaluate

    def _in_ufl(self, term: Function, name: str) -> tuple[list[str], list[Expr]]:
        """The names that a term takes, and its expressions. If A varies, each step asks again."""
        if found := self._formulas.get(formula := user_functions.formula_key(term)):
            return found
        names = user_functions.parameters(term, name, self._terms.quantities[0])
        terms = [self._terms.as_ufl(term, names, i) for i in range(len(self._equations.species))]
        if formula:
            if len(self._formulas) > 200:  # Each size of step has its own.
                self._formulas.clear()
            self._formulas[formula] = names, terms
        return names, terms

    def compile(
        self, term: Expr, name: str, points: EvaluationPoints | None = None
    ) -> PointwiseKernel:
        """The kernel of an expression in the time, the species and the noise increments."""
        equations, points = self._equations, points or self._points
        key = (term if isinstance(term, ufl.core.expr.Expr) else ufl.as_ufl(term), points)
        if key not in self._compiled:
            if len(self._compiled) > 200:  # Terms with free indices differ at each binding.
                self._compiled.clear()
            fields = {c: functools.partial(self.variance, c, points) for c in self._variances}
            fields |= {
                c.symbol: functools.partial(c.at, points)
                for c in self.capacities
                if isinstance(c.symbol, Unknown)
            }
            fields |= {symbol: array.copy for symbol, array in self._arrays.items()}
            checked = just_after(expression(key[0], equations.domain, name, [()]), equations.time)
            with self.inputs.loaded():
                self._compiled[key] = PointwiseKernel(
                    checked, name, points, equations.time, self._symbols, fields
                )
        return self._compiled[key]

    def reaction(self, i: int, points: EvaluationPoints | None = None) -> PointwiseKernel | None:
        """The pointwise part of f/θ of species number i, in Itô's sense and without the shift.

        With `points`, it is evaluated there and leaves out the local rates.
        """
        species = [
            dataclasses.replace(e, drift=split_gradients(e.drift)[0])
            for e in self._equations.species
        ]
        added = [0] * len(species) if points else self._local_drifts
        divided = self._divided(dataclasses.replace(self._equations, species=species), added)
        f = divided.drift(divided.species[i])
        return None if isinstance(f, ufl.classes.Zero) else self.compile(f, "drift", points)

    def variance(self, c: Expr, points: EvaluationPoints) -> np.ndarray:
        """The noise's local variance whose symbol is c, at the points or at the nodes."""
        values = self._variances[c]()
        return values if points is self._points else self._points.project(values[:, None])[:, 0]

    def jacobian(self, t: float, u: Block) -> dict[tuple[int, int], Block]:
        """The entries ∂f_i/∂u_j that are not zero, at the nodes, of the pointwise part of f."""
        unknowns, entries = self._unknowns, {}
        blocks = self._symbol_values(t, u, None, unknowns.nodes)
        fixed = np.split(unknowns.is_fixed, len(unknowns.names))
        for (i, j), term in self._derivatives.items():
            entries[i, j] = term(t, blocks, kernels.empty(unknowns.nodes.count, u.shape[1]))
            entries[i, j][fixed[i]] = 0
        return entries

    def completed(self, t: float, u: Block) -> Block:
        """The rows of the nodes, with the algebraic species solved for."""
        if not (self.load_terms and any(e.algebraic for e in self._equations.species)):
            return u[: self._unknowns.rows]
        value = self.load_terms.inputs(t, u)
        return np.concatenate([value(e.u) for e in self._equations.species])

    def state(self, t: float, u: Block) -> list[Block]:
        """The nodal values of the `state_symbols`, from a block that has been `completed`."""
        if not self.load_terms:
            return self._unknowns.split(u)
        return [*map(self.load_terms.completed_inputs(t, u), self._equations.state_symbols)]

    def _divided(self, equations: Equations, added: Sequence[Expr]) -> Equations:
        """The equations with f/θ + added in place of f, and b/θ in place of b."""
        species = [
            dataclasses.replace(
                e,
                drift=e.drift / capacity.symbol + more,
                noise_terms=[
                    dataclasses.replace(term, coefficient=term.coefficient / capacity.symbol)
                    for term in e.noise_terms
                ],
            )
            for e, capacity, more in zip(equations.species, self.capacities, added, strict=True)
        ]
        return dataclasses.replace(equations, species=species)

    @functools.cached_property
    def _derivatives(self) -> dict[tuple[int, int], PointwiseKernel]:
        return {
            (i, j): self.compile(entry, "drift", self._unknowns.nodes)
            for i, row in enumerate(self._terms.quantities)
            for j, e in enumerate(self._equations.species)
            if not (e.algebraic or isinstance(entry := derivative(row["f"], e.u), ufl.classes.Zero))
        }

    def _nodal_kernels(self, terms: Sequence[PointwiseKernel]) -> NodalTerms:
        return self._nodal_layout._replace(loops=tuple(term.loop for term in terms))

    @functools.cached_property
    def _nodal_layout(self) -> NodalTerms:
        unknowns, increments = self._unknowns, self._increments
        rows = unknowns.rows + unknowns.tail
        fields = np.array([rows_of_noise[0].start for rows_of_noise in increments.slices], np.int64)
        idle = np.concatenate([unknowns.fixed, np.arange(unknowns.rows, rows)], dtype=np.int64)
        return NodalTerms(unknowns.nodes.count, rows, increments.rows, fields, idle, loops=())

    def _symbol_values(
        self, t: float, u: Block, dW: Block | None, points: EvaluationPoints
    ) -> Callable[[int], Block]:
        """The values of the symbols at the points, by their numbers."""
        noises = range(len(self._variances) if dW is not None else 0)
        fields = [] if dW is None else [self._increments.parts(dW, k)[0] for k in noises]
        if self.load_terms is None:
            return [*map(points.values, self._unknowns.split(u)), *fields].__getitem__
        value, first = self.load_terms.inputs(t, u, dW), len(self._equations.state_symbols)

        def block(j: int) -> Block:
            return (
                fields[j - first] if j - first in noises else points.values(value(self._symbols[j]))
            )

        return block

    def _evaluate(
        self,
        terms: Sequence[PointwiseKernel],
        t: float,
        u: Block,
        dW: Block | None,
        plus: Block | None,
    ) -> Block:
        unknowns, points = self._unknowns, self._points
        rows, fixed, split = unknowns.rows, unknowns.fixed, unknowns.split
        u = kernels.checked(u, rows + unknowns.tail)
        dW = None if dW is None else kernels.checked(dW, self._increments.rows, u.shape[1])
        blocks, out = self._symbol_values(t, u, dW, points), kernels.empty(*u.shape)
        plus = None if plus is None else kernels.checked(plus, *u.shape)
        if self._solve:
            for term, capacity, part in zip(terms, self.capacities, split(out), strict=True):
                values = term(t, blocks, kernels.empty(len(points.weights), u.shape[1]))
                capacity.load(points, values, part)
            self._solve(out[:rows])
        elif plus is None:
            for term, part in zip(terms, split(out), strict=True):
                term(t, blocks, part)
        else:
            for term, part, base in zip(terms, split(out), split(plus), strict=True):
                term(t, blocks, part, base)
            out[fixed], out[rows:] = plus[fixed], plus[rows:]
            return out
        out[fixed] = out[rows:] = 0
        return out if plus is None else np.add(out, plus, out=out)
