"""The checked equations of a problem, in UFL and free of any choice of numerics."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import ufl

from .. import forms
from .._mesh import Domain
from .boundary_conditions import BoundaryPart, HeldRegion
from .data.numpy_data import DataInterpolant, NumpyData
from .expressions.rewriting import depends, gradients, nonlocal_values
from .expressions.symbols import Expr, NonlocalValue, ResultFunction, Symbols, Time
from .noise_terms import NoiseSymbols, NoiseTerm
from .parameters import Parameter
from .point_sources import PointSource

type ExtraForm = Callable[[Expr, Expr], ufl.Form]


@dataclass(frozen=True, eq=False)
class Equation:
    """The equation of one species, whose symbol is `u`. A `shift` of None means "auto".

    Its forms lack the domain's `weight`, which the discretization adds. Two densities are for a dx
    without the weight: `water_inflow`, the water from wells and recharge that dilutes the species,
    and `recharge_load`, the mass that the recharge brings.
    """

    name: str | None
    u: Expr
    diffusivity: Expr | None
    velocity: Expr | None
    conservative: bool = field(metadata={"keyword": "advection"})
    boundary: Sequence[BoundaryPart]
    extra_form: ExtraForm | None
    shift: float | None = field(metadata={"keyword": "garding_shift"})
    drift: Expr
    noise_terms: Sequence[NoiseTerm]
    stratonovich: bool = field(metadata={"keyword": "calculus"})
    initial: Expr | NumpyData | None
    flux: Expr | None
    algebraic: bool
    sources: Sequence[PointSource] | None = None
    capacity: Expr | None = None
    weight: Expr | None = None
    held_regions: Sequence[HeldRegion] | None = None
    water_inflow: Expr | None = None
    recharge_load: Expr | None = None

    @property
    def terms(self) -> list[Expr]:
        """All expressions that steps evaluate, with the integrands of their nonlocal terms."""
        given = [self.drift, *([] if self.flux is None else [self.flux]), *self.noise_expressions]
        return given + [value.integrand for value in nonlocal_values(*given)] + self.local_rates

    @property
    def noise_expressions(self) -> list[Expr]:
        return [expression for term in self.noise_terms for expression in term.expressions]

    @property
    def noise_fluxes(self) -> list[Expr]:
        return [term.flux for term in self.noise_terms if term.flux is not None]

    @property
    def noisy_boundaries(self) -> list[BoundaryPart]:
        return [term.noise.boundary for term in self.noise_terms if term.noise.boundary]

    @property
    def local_rates(self) -> list[Expr]:
        """The boundary data and the rates of point sources that depend on the species."""
        rates = [source.rate for source in self.sources or () if source.depends_on_state]
        return [part.g_of_state for part in self.boundary if part.g_of_state is not None] + rates

    @property
    def has_derivatives(self) -> bool:
        return self.flux is not None or bool(self.noise_fluxes) or any(map(gradients, self.terms))

    def diffusion(self, u: Expr, v: Expr) -> list[ufl.Form]:
        return [] if self.diffusivity is None else [forms.diffusion(self.diffusivity, u, v)]

    def advection(self, u: Expr, v: Expr, ds: ufl.Measure = ufl.ds) -> list[ufl.Form]:
        if self.velocity is not None and self.conservative:
            return [forms.conservative_advection(self.velocity, u, v, ds)]
        return [] if self.velocity is None else [forms.advection(self.velocity, u, v)]

    def alpha(self, part: BoundaryPart) -> Expr | None:
        """The α of a flux condition, written as D∇X·n + αX = data."""
        if not part.advective or self.velocity is None:
            return part.alpha
        entering = -ufl.dot(
            self.velocity, ufl.FacetNormal(self.u.ufl_function_space().ufl_domain())
        )
        return ufl.max_value(entering, 0) if part.advective == "inflow" else entering

    def robin(self, u: Expr, v: Expr) -> list[ufl.Form]:
        alphas = [(part, self.alpha(part)) for part in self.boundary]
        return [forms.robin(a, u, v, part.ds_for(v)) for part, a in alphas if a is not None]

    def dilution(self, u: Expr, v: Expr) -> list[ufl.Form]:
        """The term by which the water from wells and recharge replaces that of the domain."""
        return [] if self.water_inflow is None else [self.water_inflow * u * v * ufl.dx]

    def extra(self, u: Expr, v: Expr) -> list[ufl.Form]:
        return [] if self.extra_form is None else [self.extra_form(u, v)]


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations of all species, which share the symbol `time`.

    `coupling` has the forms between different species, by the numbers of v's and of u's.
    `checksums` are those of the data when the problem was stated. `named` has the symbols of the
    `parameters`, and the "velocity" if there is just one.
    """

    domain: Domain
    time: Time
    species: Sequence[Equation]
    noises: Sequence[NoiseSymbols]
    coupling: Mapping[tuple[int, int], ExtraForm]
    parameters: Sequence[Parameter]
    named: Symbols
    checksums: dict[str, int] = field(default_factory=dict)

    @property
    def noise_indices(self) -> list[list[int]]:
        """The numbers of the noises that drive each species inside the domain."""
        return [
            [self.noises.index(term.noise) for term in e.noise_terms if not term.noise.boundary]
            for e in self.species
        ]

    @functools.cached_property
    def nonlocal_values(self) -> list[NonlocalValue]:
        return nonlocal_values(*(term for e in self.species for term in e.terms))

    @property
    def state_symbols(self) -> list[Expr]:
        """The fields that terms may read: the species, and then the nonlocal values."""
        return [*(e.u for e in self.species), *self.nonlocal_values]

    @property
    def changing_symbols(self) -> list[Expr]:
        """What terms may read that changes from step to step."""
        processes = [p.in_terms for p in self.parameters if p.process]
        return [self.time, *(e.u for e in self.species), *processes]

    @property
    def random(self) -> bool:
        drawn = any(parameter.is_random for parameter in self.parameters)
        return drawn or bool(self.noises) or any(is_random(e.initial) for e in self.species)

    @property
    def history(self) -> list[tuple[int, range]]:
        """The seeds and the paths whose noise has gone into the initial state."""
        given = [e.initial for e in self.species if isinstance(e.initial, ufl.core.expr.Expr)]
        functions = [f for data in given for f in ufl.algorithms.extract_coefficients(data)]
        return [
            pair
            for f in functions
            if isinstance(f, ResultFunction | DataInterpolant)
            for pair in f.driven_by
        ]

    def noise_slopes(
        self, term: NoiseTerm, noise: NoiseSymbols, drifts: Sequence[Expr] | None = None
    ) -> list[Expr] | None:
        """The summands b_j ∂b/∂u_j, where b is the term's, and `noise` drives species j by b_j.

        It is None if values at a point do not give them. Given `drifts`, species at rest add none.
        """
        slopes = []
        for j, other in enumerate(self.species):
            if not any(depends(expression, other.u) for expression in term.expressions):
                continue
            if other.algebraic:
                return None
            for driving in other.noise_terms:
                if driving.noise is not noise or driving.is_zero:
                    continue
                if driving.is_load or not term.is_pointwise:
                    return None
                db, drift = derivative(term.coefficient, other.u), drifts[j] if drifts else None
                slopes.append(_product_with_limit(other.u, driving.coefficient, db, drift))
        return slopes

    def correction(self, e: Equation, drifts: Sequence[Expr] | None = None) -> Expr | None:
        """Itô's drift less Stratonovich's: ½ b ∂ᵤb c, summed over the noises. None if unknown."""
        total = ufl.as_ufl(0)
        for term in e.noise_terms:
            if (slopes := self.noise_slopes(term, term.noise, drifts)) is None:
                return None
            total += sum(slopes, ufl.as_ufl(0)) * term.noise.c / 2
        return total

    def lacks_ito_form(self, e: Equation) -> bool:
        """Whether it is in Stratonovich's sense, and no pointwise correction makes it Itô's."""
        return e.stratonovich and self.correction(e) is None

    def drift(self, e: Equation) -> Expr:
        """The drift in Itô's sense, or as it was given if the equation `lacks_ito_form`."""
        correction = self.correction(e) if e.stratonovich else None
        return e.drift if correction is None else e.drift + correction


def argument_name(keyword: str, species: str | None) -> str:
    """The name of a keyword argument in messages."""
    return keyword if species is None else f"{keyword} of species {species!r}"


def is_random(initial: Expr | NumpyData | None) -> bool:
    return isinstance(initial, NumpyData) and "rng" in initial.parameters


def derivative(expression: Expr, symbol: Expr) -> Expr:
    """∂ expression / ∂ symbol, as UFL's zero where it does not appear."""
    if symbol not in ufl.algorithms.extract_coefficients(expression):
        return ufl.as_ufl(0)
    return ufl.algorithms.expand_derivatives(ufl.diff(expression, symbol))


def _product_with_limit(u: Expr, b: Expr, db: Expr, drift: Expr | None) -> Expr:
    """b · db. Where that is 0 · ∞ it is the limit, ½ for b = √u, or 0 if there is none."""
    if isinstance(db, ufl.classes.Zero):
        return db
    product = ufl.conditional(ufl.eq(b, 0), 0, b * db)
    steep = (ufl.classes.Division, ufl.classes.Power)
    if not any(ufl.algorithms.extract_type(db, kind) for kind in steep):
        return product
    near, nearer = (
        ufl.replace(b * db, {u: ufl.conditional(u > 0, u * (1 - gap), tiny)})
        for gap, tiny in [(1e-9, 1e-60), (1e-12, 1e-120)]
    )
    limit = ufl.conditional(abs(near - nearer) < abs(near) / 100, nearer, 0)
    if drift is not None:
        limit = ufl.conditional(ufl.eq(drift, 0), 0, limit)
    at_root = ufl.conditional(u < 0, ufl.as_ufl(0), limit)
    # Just below 0, where a backend's error can lead, √u is not a number.
    elsewhere = ufl.conditional(ufl.And(u <= 0, ufl.ne(b, b)), limit, product)
    return ufl.conditional(ufl.eq(b, 0), at_root, elsewhere)
