"""Builds the `Equations` of all species, with the symbols and the noises that they share."""

import functools
import itertools
import numbers
from collections.abc import Mapping
from dataclasses import replace

import basix
import basix.ufl
import ufl

from .._mesh import Domain
from .checksums import checksums
from .data.numpy_data import DataInterpolant
from .equation_builder import build_equation
from .equations import Equation, Equations, ExtraForm, argument_name
from .expressions import rewriting
from .expressions.symbols import (
    Expr,
    FrozenTime,
    ProblemSymbols,
    ResultFunction,
    Time,
    Unknown,
)
from .extra_forms import SystemForm, blocks, has_flux
from .noise_terms import build_noises
from .parameters import build_parameters
from .species import Species
from .species_keywords import (
    SpeciesFlow,
    read_flow,
)


def build_equations(
    species: Mapping[str | None, Species],
    domain: Domain,
    calculus: str,
    form: SystemForm | None,
    given_parameters: object,
    measurements: object,
) -> Equations:
    """The equations of these species. A scalar problem has one, whose name is None."""
    mesh = domain.mesh
    # Of degree 2, or UFL would simplify derivatives to zero before they can be refused.
    V = ufl.FunctionSpace(mesh.ufl_domain(), basix.ufl.element("P", mesh.basix_cell(), 2))
    unknowns = {name or "u": Unknown(V) for name in species}
    parameters = build_parameters(given_parameters, measurements, domain, species, V)
    steady = {"x": ufl.SpatialCoordinate(mesh)} | {p.name: p.symbol for p in parameters}
    processes = {p.name: p.in_terms for p in parameters if p.process}
    symbols = ProblemSymbols(unknowns, steady, Time(mesh, 0.0), FrozenTime(mesh, 0.0), processes)
    flows = {
        name: read_flow(given.velocity, domain, name, symbols) for name, given in species.items()
    }
    symbols = _with_velocity(symbols, _only_velocity(species, flows))
    noises = {name: own for name in species if (own := build_noises(species[name].noise, V))}
    coupled = (
        {} if form is None else blocks(form, [*map(str, species)], V, domain, symbols.operator)
    )
    equations = []
    for i, (name, given) in enumerate(species.items()):
        shared = given.shares_noise_with
        if shared is not None and (name in noises or shared not in noises):
            raise ValueError(
                f"Species {name!r} has shares_noise_with={shared!r}, so it must have no noise of "
                f"its own and name a species that has one: {list(noises)}."
            )
        own_symbols = replace(symbols, species={"u": unknowns[name or "u"], **unknowns})
        has_coupled_flux = any(
            i == row and has_flux(block, V) for (row, _), block in coupled.items()
        )
        e = build_equation(
            name,
            given,
            domain,
            _with_velocity(own_symbols, flows[name].velocity),
            flows[name],
            noises.get(shared or name, []),
            given.calculus or calculus,
            has_coupled_flux,
        )
        if block := coupled.pop((i, i), None):
            e = replace(e, extra_form=functools.partial(_with_block, e, block))
        equations.append(e)
    # A noise's place in this list fixes its random numbers, so those of the boundary come last.
    listed = [noise for own in noises.values() for noise in own]
    listed += [term.noise for e in equations for term in e.noise_terms if term.noise.boundary]
    result = Equations(domain, symbols.time, equations, listed, coupled, parameters, symbols.steady)
    _check_system(result)
    return replace(result, checksums=checksums(result))


def _only_velocity(
    species: Mapping[str | None, Species], flows: Mapping[str | None, SpeciesFlow]
) -> Expr | None:
    """The velocity that all species share which have one."""
    moving = [name for name, given in species.items() if given.velocity is not None]
    given = [species[name].velocity for name in moving]
    is_number = [isinstance(q, tuple | numbers.Real) for q in given]
    if all(q is given[0] for q in given) or (all(is_number) and len({*map(repr, given)}) == 1):
        return flows[moving[0]].velocity if moving else None
    return None


def _with_velocity(symbols: ProblemSymbols, velocity: Expr | None) -> ProblemSymbols:
    if velocity is None or "velocity" in symbols.species:
        return symbols
    return replace(symbols, steady={**symbols.steady, "velocity": velocity})


def _with_block(e: Equation, block: ExtraForm, u: Expr, v: Expr) -> ufl.Form:
    return sum(e.extra(u, v), block(u, v))


def _check_system(equations: Equations) -> None:
    algebraic = [e for e in equations.species if e.algebraic]
    if len(algebraic) == len(equations.species):
        raise ValueError("All species are algebraic. At least one must evolve.")
    for e in algebraic:
        has_initial = e.initial is not None and not isinstance(
            e.initial, ResultFunction | DataInterpolant
        )
        if e.noise_terms or has_initial or e.shift != 0 or e.capacity is not None:
            raise ValueError(
                f"Species {e.name!r} is algebraic, so it follows the others at every moment. Give "
                "it no noise, initial, capacity or garding_shift."
            )
        if used := [o.name for o in algebraic if any(rewriting.depends(t, o.u) for t in e.terms)]:
            raise ValueError(
                f"The drift, flux or data of the algebraic species {e.name!r} depends on "
                f"{used[0]!r}, which is algebraic too. Put terms in such species into the "
                "Problem's extra_form."
            )
    for e, other in itertools.product(equations.species, algebraic):
        if e.diffusivity is not None and rewriting.depends(e.diffusivity, other.u):
            raise ValueError(
                f"The {argument_name('diffusivity', e.name)} depends on the algebraic species "
                f"{other.name!r}. Write it in the species that evolve, or move that part into flux."
            )
