"""Checks the keywords of each species, and builds its `Equation` from them."""

import functools
import inspect
import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import basix
import basix.ufl
import numpy as np
import ufl

from .._errors import choice, number
from .._function_checks import warn_if_random
from .._mesh import Domain, Where
from .._parallel import warn
from .._random import path_generator
from .boundary_conditions import BoundaryPart, locate_conditions
from .checksums import checksums
from .data import conversion, user_functions
from .data.numpy_data import DataInterpolant, NumpyData, Shape, trial_points
from .equations import Equation, Equations, ExtraForm, argument_name
from .expressions import rewriting
from .expressions.dependence import varies
from .expressions.symbols import (
    Data,
    Expr,
    FrozenTime,
    ProblemSymbols,
    ResultFunction,
    Symbols,
    Time,
    Unknown,
)
from .extra_forms import SystemForm, blocks, has_flux, species_form
from .noise_terms import NoiseSymbols, NoiseTerm, build_noise_terms, build_noises
from .nonlocal_terms import allowing_nonlocal_terms
from .parameters import build_parameters
from .point_sources import locate_sources, recharge_load
from .processes import split_condition, split_source
from .species import Species
from .water_sources import WaterSources, with_water_sources

DIFFUSIVITY_REMEDY = "Correct it, or leave it out for no diffusion."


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
    flows = {name: _flow(given.velocity, domain, name, symbols) for name, given in species.items()}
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
        e = _equation(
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


class _Flow(NamedTuple):
    velocity: Expr | None
    water: WaterSources


def _flow(given: Data, domain: Domain, species: str | None, symbols: ProblemSymbols) -> _Flow:
    name, shapes = argument_name("velocity", species), [(domain.mesh.geometry.dim,)]
    if isinstance(given, ufl.classes.Zero):
        message = (
            f"{name} is zero, as UFL makes the gradient of a Function that is constant on each "
            "cell. For a flow q from sx.darcy, pass velocity=q; for no flow, leave it out."
        )
        warn(domain.mesh.comm, message)
    if given is None:
        return _Flow(None, WaterSources())
    velocity = conversion.coefficient(given, domain, name, shapes, 2, symbols.operator)
    return _Flow(*with_water_sources(velocity, domain, name))


def _only_velocity(
    species: Mapping[str | None, Species], flows: Mapping[str | None, _Flow]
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


def _equation(
    name: str | None,
    given: Species,
    domain: Domain,
    names: ProblemSymbols,
    flow: _Flow,
    noises: Sequence[NoiseSymbols],
    calculus: str,
    has_coupled_flux: bool,
) -> Equation:
    def label(keyword: str) -> str:
        return argument_name(keyword, name)

    def state_term(value: Data, data: str) -> Expr | None:
        if user_functions.takes_species(value, symbols):
            return _term(value, domain, data, symbols, 0)
        if user_functions.is_function(value):
            user_functions.warn_if_species_ignored(value, data, names.species, domain.mesh.comm)
        return None

    def rate(value: Data, source: str) -> Expr:
        if (term := state_term(value, source)) is not None:
            return term
        known = {key: symbol for key, symbol in names.data.items() if key != "x"}
        return _term(_as_function_of_t(value, known), domain, source, known, 0)

    def read(value: Data, name: str, default: int, shapes: Sequence[Shape] = ((),)) -> Expr:
        with allowing_nonlocal_terms(domain, u.ufl_function_space()):
            return _term(value, domain, name, symbols, default, shapes)

    def terms_of(
        noises: Sequence[NoiseSymbols], b: Data, sigma: Data, label: Callable[[str], str]
    ) -> list[NoiseTerm]:
        if noises:
            return build_noise_terms(noises, b, sigma, read, label, dim)
        if sigma is not None:
            raise ValueError(
                f"{label('noise_flux')} has no noise to drive it. Pass noise=, such as 'white'."
            )
        if b is not None:
            message = f"{label('noise_coefficient')} has no effect without a noise. Pass noise=..."
            warn(domain.mesh.comm, message)
        return []

    symbols, (q, water) = names.terms, flow
    u, D = symbols[name or "u"], given.diffusivity
    absent = D is None or (name is not None and isinstance(D, numbers.Real) and D == 0)
    D = None if absent else _diffusivity(D, domain, label("diffusivity"), names)
    advection = choice(given.advection, label("advection"), ("convective", "conservative"))
    parts, held_regions = locate_conditions(
        given.boundary, domain, names, label("boundary"), state_term
    )
    diffuses = not absent or has_coupled_flux or given.flux is not None
    for part in parts:
        _check_condition(part, diffuses, q is not None, in_system=name is not None)
    if (capacity := given.capacity) is not None:
        capacity = _capacity(capacity, domain, label("capacity"), names)
    dim = domain.mesh.geometry.dim
    noise_terms = terms_of(noises, given.noise_coefficient, given.noise_flux, label)
    for part in parts:
        own = build_noises(part.noise, u.ufl_function_space(), part)
        noise_terms += terms_of(own, part.noise_coefficient, None, part.argument_name)
    g = None if given.flux is None else read(given.flux, label("flux"), 0, [(dim,)])
    if not isinstance(given.algebraic, bool | np.bool_):
        raise TypeError(f"{label('algebraic')} must be True or False, but is {given.algebraic!r}.")
    if (form := given.extra_form) is not None:
        form = species_form(
            form, u.ufl_function_space(), domain, label("extra_form"), names.operator
        )
    equation = Equation(
        name=name,
        u=u,
        diffusivity=D,
        velocity=q,
        # With the water's sources both forms are one equation, and this one keeps the bounds.
        conservative=advection == "conservative" and water.inflow is None,
        boundary=parts,
        extra_form=form,
        shift=_shift(given.garding_shift, label("garding_shift")),
        drift=read(given.drift, label("drift"), 0),
        noise_terms=noise_terms,
        stratonovich=choice(calculus, "calculus", ("ito", "stratonovich")) != "ito",
        initial=_initial(given.initial, domain, name, names.data),
        flux=None if isinstance(g, ufl.classes.Zero) else g,
        algebraic=bool(given.algebraic),
        sources=locate_sources(given.sources, domain, label("sources"), rate, water),
        capacity=capacity,
        weight=domain.weight,
        held_regions=held_regions or None,
        water_inflow=water.inflow,
        recharge_load=recharge_load(given.sources, domain, label("sources"), names.data, water),
    )
    if any(map(rewriting.gradients, equation.local_rates)):
        raise ValueError(
            f"The {label('boundary data and sources')} may depend on the species, but not on their "
            "gradients or those of an OrnsteinUhlenbeck. Add a Species(algebraic=True) for the "
            "derivative."
        )
    _check_boundary_noise(equation)
    sources = [s for source in equation.sources or () for s in split_source(source, domain.mesh)]
    boundary = [split_condition(part, q, names, domain.mesh) for part in parts]
    return replace(equation, boundary=boundary, sources=sources or None)


def _check_boundary_noise(e: Equation) -> None:
    for term in e.noise_terms:
        if (part := term.noise.boundary) is None:
            continue
        b, name = term.coefficient, part.argument_name("noise_coefficient")
        has_normal = ufl.algorithms.extract_type(b, ufl.classes.GeometricFacetQuantity)
        if has_normal or rewriting.gradients(b):
            raise ValueError(
                f"{name} may not hold the normal or a gradient. Write it in x, t and the species."
            )
        if e.stratonovich and e.u in ufl.algorithms.extract_coefficients(b):
            raise ValueError(
                f"{name} depends on the solution. In Stratonovich's sense that has no limit, since "
                "the correction grows like 1/(mesh width). Use calculus='ito'."
            )


def _as_function_of_t(rate: Data, symbols: Symbols) -> Data:
    """An object to call, such as a table, takes the time unless it names the problem's symbols."""
    if not user_functions.is_function(rate) or inspect.isfunction(rate):
        return rate
    names = user_functions.required_names(rate)
    return rate if names and set(names) <= symbols.keys() else lambda t: rate(t)


def _diffusivity(value: Data, domain: Domain, name: str, symbols: ProblemSymbols) -> Expr:
    dim, with_species = domain.mesh.geometry.dim, {**symbols.species, **symbols.operator}
    if user_functions.takes_species(value, with_species):
        return _term(value, domain, name, with_species, 0, [(), (dim, dim)])
    if user_functions.is_function(value):
        user_functions.warn_if_species_ignored(value, name, symbols.species, domain.mesh.comm, ())
    D = conversion.coefficient(value, domain, name, [(), (dim, dim)], 2, symbols.operator)
    if not varies(D):
        conversion.check_elliptic(D, domain, name, DIFFUSIVITY_REMEDY, semidefinite=True)
    return D


def _capacity(value: Data, domain: Domain, name: str, symbols: ProblemSymbols) -> Expr:
    for process in symbols.processes.keys() & user_functions.required_names(value):
        raise ValueError(
            f"{name} cannot change in time, but takes the OrnsteinUhlenbeck {process!r}. Make that "
            "a steady parameter, or divide the other terms by a capacity that is uniform in space."
        )
    changing = ["velocity", *symbols.processes]
    parameters = {k: v for k, v in symbols.steady.items() if k not in changing}
    capacity = conversion.coefficient(value, domain, name, [()], 2, parameters)
    if not varies(capacity):
        conversion.check_positive(capacity, domain, name)
    return capacity


def _check_condition(part: BoundaryPart, diffuses: bool, flows: bool, in_system: bool) -> None:
    g = part.g_of_state
    if g is not None and ufl.algorithms.extract_type(g, ufl.classes.GeometricFacetQuantity):
        raise ValueError(
            f"g of {part.name} depends on the species or on an OrnsteinUhlenbeck, so it is "
            "evaluated at the nodes, which have no normal. For a term in q·n use sx.TotalFlux or "
            "sx.Inflow, or give it as the alpha of sx.Robin."
        )
    if part.advective == "inflow" and not flows:
        raise ValueError(
            f"{part.name} is an Inflow, but there is no velocity to carry its value in. Give "
            "velocity=, or use a Dirichlet condition."
        )
    has_effect = diffuses or part.dirichlet or (part.advective and flows)
    if not has_effect and (part.has_data or part.alpha is not None):
        remedy = "Give a diffusivity, or use a Dirichlet condition."
        if in_system:
            remedy += (
                " In a system it belongs to the species whose equation has the Laplacian, such as "
                "a wave's velocity."
            )
        raise ValueError(f"{part.name} sets a diffusive flux, but there is no diffusion. {remedy}")


def _term(
    value: Data,
    domain: Domain,
    name: str,
    symbols: Symbols,
    default: int,
    shapes: Sequence[Shape] = ((),),
) -> Expr:
    """f, b or a flux as an expression in the symbols."""
    if value is None:
        return ufl.as_ufl(default)
    if isinstance(value, dict):
        masks = conversion.indicators(value, domain, name)
        pieces = [
            _term(v, domain, f"{name}[{k!r}]", symbols, default, shapes) for k, v in value.items()
        ]
        if len({piece.ufl_shape for piece in pieces}) > 1:  # Scalars among tensors.
            identity = ufl.Identity(domain.mesh.geometry.dim)
            pieces = [piece if piece.ufl_shape else piece * identity for piece in pieces]
        # A node between regions takes a share of each. Elsewhere a piece may be undefined.
        shares = [ufl.conditional(m > 0, m * p, 0 * p) for m, p in zip(masks, pieces, strict=True)]
        return sum(shares[1:], shares[0])
    if not user_functions.is_function(value):
        return conversion.expression(value, domain, name, shapes)
    names = user_functions.parameters(value, name, symbols)
    if set(names) <= {"x"}:
        return conversion.coefficient(value, domain, name, shapes, 2, symbols)
    user_functions.warn_if_species_ignored(value, name, symbols, domain.mesh.comm)
    try:
        result = user_functions.call(value, names, symbols)
        if user_functions.needs_numbers(value, names):
            raise TypeError("it uses `if`, ==, != or a NumPy function, which mistake symbols")
    except Exception as error:
        raise TypeError(
            f"{name} must be written in UFL, but it failed on UFL symbols ({error}). Use "
            "ufl.sin, ufl.exp, ufl.max_value, ... in place of np.sin, math.exp, max, ..., "
            "ufl.conditional and ufl.eq in place of `if` and ==, and sx.table for np.interp."
        ) from error
    trial = functools.partial(user_functions.call, value, names, symbols)
    warn_if_random(trial, name, conversion.RANDOM_DATA_REMEDY, domain.mesh.comm)
    return conversion.expression(result, domain, name, shapes)


def _initial(
    value: Data, domain: Domain, species: str | None, symbols: Symbols
) -> Expr | NumpyData | None:
    name = argument_name("initial", species)
    if hasattr(value, "mean") and hasattr(value, "observables"):
        raise TypeError(
            f"{name} is an ensemble, whose spread no single field holds. To go on with all its "
            "paths, give checkpoint= and call again with a later T; data that change may depend "
            "on t. To go on with one path, pass its .sample or the result of a run."
        )
    is_run, value = hasattr(value, "final"), getattr(value, "final", value)
    if isinstance(value, dict) and (is_run or _is_by_species(value, domain)):
        if species not in value:
            raise ValueError(
                f"{name} is the result of a system with the species {list(value)}. Pick one of "
                f"its fields, as in result.final[{next(iter(value))!r}]."
            )
        value = value[species]
    if user_functions.is_function(value):
        names = user_functions.parameters(value, name, [*symbols, "rng"])
        if "rng" in names:
            user_functions.warn_if_species_ignored(value, name, symbols, domain.mesh.comm)
            data, x = conversion.numpy_data(value, name, [()], names, symbols), trial_points(domain)
            remedy, comm = "Draw from rng alone.", domain.mesh.comm
            warn_if_random(lambda: data(x.copy(), rng=path_generator(0, 0, 0)), name, remedy, comm)
            return data
    return None if value is None else conversion.datum(value, domain, name, [()], symbols)


def _is_by_species(values: Mapping[Where, Data], domain: Domain) -> bool:
    """Whether these are the fields of a system's result, rather than data by region."""
    named = [isinstance(f, ResultFunction) and f.name == key for key, f in values.items()]
    return any(named) and all(named) and not values.keys() <= domain.regions.keys()


def _shift(value: float | str, name: str) -> float | None:
    if isinstance(value, str):
        choice(value, name, ["auto"])
        return None
    if number(value, name) < 0:
        raise ValueError(f"{name} = {value!r} is negative. Use 'auto', or a number from 0 up.")
    return float(value)
