"""The inputs of the pointwise kernels that must be computed from the whole field first.

They are the algebraic species, the nonlocal values, and the parts of F and G that are loads. For
those, each species gets a symbol for its load times the inverse of `time_mass`. With that symbol, f
is again a value at each node, and every pointwise term of an integrator keeps its meaning.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from ..._linalg import Block, kernels
from ..._parallel import global_sum
from ..._problem import (
    Equation,
    Equations,
    Expr,
    NoiseTerm,
    NonlocalValue,
    Unknown,
    argument_name,
    gradients,
    just_after,
)
from ..boundary.facet_points import FacetPoints
from ..boundary.local_rates import LoadSlope, LocalRates
from ..noise.increments import WienerIncrements
from ..operator.linear_part import LinearPart
from ..space.assembly import AssembledSpecies
from ..space.evaluation_points import EvaluationPoints, Nodes
from ..term_kernels.cell_kernel import CellKernel
from ..term_kernels.pointwise_kernel import PointwiseKernel
from .term_quadratures import TermQuadratures

type Rule[T] = Callable[["SymbolValues"], T]
"""Computes an input, or something that several inputs need."""
type Load = Callable[["SymbolValues", Block], None]
"""Adds a load to the block of one species."""


class SymbolValues:
    """A function from a symbol to its nodal values at (t, u, dW). It computes each on demand."""

    def __init__(
        self, rules: Mapping[Expr, Rule[Block]], t: float, u: Block, dW: Block | None
    ) -> None:
        self.t, self.u, self.dW = t, u, dW
        self._rules, self._known = rules, dict[object, Any]()

    def __call__(self, symbol: Expr) -> Block:
        return self.once(self._rules[symbol])

    def once[T](self, rule: Rule[T]) -> T:
        if rule not in self._known:
            self._known[rule] = rule(self)
        return self._known[rule]


class LoadTerms:
    """Splits the terms that are not pointwise off the equations, and has a rule for each input.

    In the `local` equations the drift is pointwise, and so is each noise term that is no load. `F`
    has a symbol for the rest of the drift, and `G` for the noise's loads, for each species that has
    any. `local_rates` are those that must enter as loads, by species.
    """

    def __init__(
        self,
        equations: Equations,
        linear: LinearPart,
        assembled: Sequence[AssembledSpecies],
        points: EvaluationPoints,
        quadratures: TermQuadratures,
        increments: WienerIncrements,
        local_rates: Mapping[int, LocalRates],
    ) -> None:
        self._equations, self._unknowns, self._local_rates = equations, linear.unknowns, local_rates
        species, V = equations.species, equations.species[0].u.ufl_function_space()
        build = _LoadBuilder(equations, linear, points, quadratures, increments)
        self.local = dataclasses.replace(equations, species=[*map(split_off_loads, species)])
        self._drift_loads = [build.drift(e, local_rates.get(i)) for i, e in enumerate(species)]
        evolving, algebraic, noise = (dict[int, list[Load]]() for _ in range(3))
        for i, e in enumerate(species):
            if e.algebraic:
                algebraic[i] = build.source(e) + self._drift_loads[i]
            else:
                evolving[i] = self._drift_loads[i]
            if terms := [term for term in self.local.species[i].noise_terms if term.is_load]:
                noise[i] = [build.noise(e, term, assembled[i]) for term in terms]

        has_drift_load = any(evolving.values()) or (
            linear.feels_algebraic and any(algebraic.values())
        )
        self.F = {i: Unknown(V) for i in evolving if has_drift_load}
        self.G = {i: Unknown(V) for i in noise}

        # The rules must not refer to self, since a cycle would keep old factors in memory.
        def algebraic_loads(inputs: SymbolValues) -> Block:
            return _assembled(algebraic, linear, inputs)

        def completed(inputs: SymbolValues) -> Block:
            return linear.completed(inputs.t, inputs.u, inputs.once(algebraic_loads))

        def F(inputs: SymbolValues) -> Block:
            start = inputs.once(algebraic_loads).copy() if linear.feels_algebraic else None
            return linear.solve_free(linear.reduced(_assembled(evolving, linear, inputs, start)))

        def G(inputs: SymbolValues) -> Block:
            return linear.solve_free(_assembled(noise, linear, inputs))

        def part(whole: Rule[Block], i: int) -> Rule[Block]:
            rows = slice(i * linear.unknowns.nodes.count, (i + 1) * linear.unknowns.nodes.count)
            return lambda inputs: inputs.once(whole)[rows]

        given = {e.u: part(lambda inputs: inputs.u, i) for i, e in enumerate(species)}
        rules = given | {value: build.nonlocal_value(value) for value in equations.nonlocal_values}
        rules |= {symbol: part(F, i) for i, symbol in self.F.items()}
        rules |= {symbol: part(G, i) for i, symbol in self.G.items()}
        self._rules_if_completed = rules
        self._rules = rules | {species[i].u: part(completed, i) for i in algebraic}

    def inputs(self, t: float, u: Block, dW: Block | None = None) -> Callable[[Expr], Block]:
        return SymbolValues(self._rules, t, u, dW)

    def completed_inputs(self, t: float, u: Block) -> SymbolValues:
        """The same for a block whose algebraic species have been solved for."""
        return SymbolValues(self._rules_if_completed, t, u, None)

    def load(self, i: int, t: float, u: Block) -> Block:
        """The load of the flux, the gradient terms and the local rates of species number i."""
        inputs = self.completed_inputs(t, u)
        load = np.zeros((self._unknowns.nodes.count, u.shape[1]))
        for add in self._drift_loads[i]:
            add(inputs, load)
        return load

    def slopes(self, t: float, u: Block) -> list[tuple[int, int, LoadSlope]]:
        """The derivatives of the local rates of species i by species j, where both evolve."""
        species, inputs, found = self._equations.species, self.inputs(t, u), []
        for i, rates in self._local_rates.items():
            if not species[i].algebraic:
                values = [inputs(e.u) for e in species]
                found += [(i, j, part) for j, part in rates.slopes(t, values)]
        return found


@dataclasses.dataclass(frozen=True)
class _LoadBuilder:
    """Compiles each kind of load. All derivatives are evaluated by `_in_cells`."""

    equations: Equations
    linear: LinearPart
    points: EvaluationPoints
    quadratures: TermQuadratures
    increments: WienerIncrements

    def drift(self, e: Equation, rates: LocalRates | None) -> list[Load]:
        """The flux, the drift's terms with gradients, and the local rates."""
        loads, terms = [], split_gradients(e.drift)[1]
        if e.flux is not None or terms:
            loads.append(self._in_cells(sum(terms), e.flux, argument_name("drift or flux", e.name)))
        if rates:
            loads.append(functools.partial(self._add_rates, rates, e))
        return loads

    def source(self, e: Equation) -> list[Load]:
        """The pointwise part of the drift, which for an algebraic species is a load too."""
        f, points = split_gradients(e.drift)[0], self.points
        if isinstance(f, ufl.classes.Zero):
            return []
        values = self._at_points(f, points, argument_name("drift", e.name))

        def add(inputs: SymbolValues, out: Block) -> None:
            out += points.load(values(inputs), kernels.empty(*out.shape))

        return [add]

    def noise(self, e: Equation, term: NoiseTerm, assembled: AssembledSpecies) -> Load:
        k, dW, b = self.equations.noises.index(term.noise), term.noise.dW, term.coefficient

        def field(j: int) -> Rule[Block]:
            return lambda inputs: inputs.dW[self.increments.slices[k][j]]  # type: ignore[index]

        if part := term.noise.boundary:
            facets, name = self.quadratures.facets[part], part.argument_name("noise_coefficient")
            values = self._at_points(b * dW, facets, name, {dW: field(0)})
            gains = facets.gains(assembled.loads)[:, None]

            def add(inputs: SymbolValues, out: Block) -> None:
                out += gains * facets.load(values(inputs), kernels.empty(*out.shape))

            return add
        dim = self.equations.domain.mesh.geometry.dim
        copies = {Unknown(e.u.ufl_function_space()): field(1 + d) for d in range(dim)}
        flux = None if term.flux is None else -term.flux * ufl.as_vector([*copies])
        nodal = {dW: lambda inputs: self.points.project(field(0)(inputs))}
        return self._in_cells(b * dW, flux, argument_name("noise", e.name), nodal, copies)

    def nonlocal_value(self, value: NonlocalValue) -> Rule[Block]:
        """The kernel's matrix, or a plain sum, applied to the load of the integrand."""
        points, nodes, name = self.points, self.linear.unknowns.nodes, "A nonlocal term"
        pointwise, terms = split_gradients(value.integrand)
        values = self._at_points(pointwise, points, name)
        in_cells = self._in_cells(sum(terms), None, name) if terms else None
        matrix = self.quadratures.kernels[value.kernel] if value.kernel else None
        # On the nodes this is the trapezoidal rule, which the mass matrix would only smear.
        masses = nodes.mass.sums()[:, None] if isinstance(points, Nodes) else None

        def rule(inputs: SymbolValues) -> Block:
            load = values(inputs)
            if masses is None:
                load = points.load(load, kernels.empty(nodes.count, load.shape[1]))
            else:
                load *= masses
            if in_cells:
                in_cells(inputs, load)
            if matrix:
                return matrix @ load
            load[:] = global_sum(nodes.comm, load.sum(axis=0))
            return load

        return rule

    def _in_cells(
        self,
        source: Expr,
        flux: Expr | None,
        name: str,
        nodal: Mapping[Expr, Rule[Block]] = {},
        sampled: Mapping[Expr, Rule[Block]] = {},
    ) -> Load:
        """∫ source v + flux·∇v. Further symbols are at the nodes, or at the quadrature points."""
        cells, time = self.quadratures.cells, self.equations.time
        assert cells is not None
        flux = ufl.zero(self.equations.domain.mesh.geometry.dim) if flux is None else flux
        source, flux = (just_after(ufl.as_ufl(term), time) for term in (source, flux))
        state, rules = self.equations.state_symbols, [*nodal.values(), *sampled.values()]
        kernel = CellKernel(source, flux, name, cells, time, [*state, *nodal], [*sampled])

        def add(inputs: SymbolValues, out: Block) -> None:
            def block(j: int) -> Block:
                return inputs(state[j]) if j < len(state) else rules[j - len(state)](inputs)

            kernel.add(inputs.t, block, out)

        return add

    def _at_points(
        self,
        term: Expr,
        points: EvaluationPoints | FacetPoints,
        name: str,
        sampled: Mapping[Expr, Rule[Block]] = {},
    ) -> Rule[Block]:
        """The values of a pointwise term, as a new block. Further symbols are at the points."""
        state, rules, time = self.equations.state_symbols, [*sampled.values()], self.equations.time
        kernel = PointwiseKernel(just_after(term, time), name, points, time, [*state, *sampled])

        def values(inputs: SymbolValues) -> Block:
            def block(j: int) -> Block:
                if j < len(state):
                    return points.values(inputs(state[j]))
                return rules[j - len(state)](inputs)

            return kernel(inputs.t, block, kernels.empty(len(points.weights), inputs.u.shape[1]))

        return values

    def _add_rates(self, rates: LocalRates, e: Equation, inputs: SymbolValues, out: Block) -> None:
        if e.algebraic:  # Its rates are free of the algebraic species, which are not known yet.
            out += rates.load(inputs.t, self.linear.unknowns.split(inputs.u))
        else:
            out += rates.load(inputs.t, [inputs(other.u) for other in self.equations.species])


def _assembled(
    loads: Mapping[int, Sequence[Load]],
    linear: LinearPart,
    inputs: SymbolValues,
    out: Block | None = None,
) -> Block:
    """The loads of all species, added to `out` if that is given."""
    out = kernels.zeros(linear.unknowns.rows, inputs.u.shape[1]) if out is None else out
    parts = linear.unknowns.split(out)
    for i, of_species in loads.items():
        for add in of_species:
            add(inputs, parts[i])
    return out


def split_off_loads(e: Equation) -> Equation:
    """The equation with its drift's pointwise part, and no noise term that is partly a load."""
    noise_terms = []
    for term in e.noise_terms:
        b, rest = split_gradients(term.coefficient)
        if term.is_load and not term.noise.boundary:
            noise_terms += [
                NoiseTerm(term.noise, b),
                NoiseTerm(term.noise, sum(rest, 0 * b), term.flux),
            ]
        else:
            noise_terms.append(term)
    f = split_gradients(e.drift)[0]
    return dataclasses.replace(e, drift=0 * f if e.algebraic else f, noise_terms=noise_terms)


def split_gradients(term: Expr) -> tuple[Expr, list[Expr]]:
    """The summands without gradients of the species, and the others."""
    if not gradients(term):
        return term, []
    if not isinstance(term, ufl.classes.Sum):
        return ufl.as_ufl(0), [term]
    (a, first), (b, second) = map(split_gradients, term.ufl_operands)
    return a + b, first + second
