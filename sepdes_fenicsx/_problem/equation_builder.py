"""Builds the `Equation` of one species, and checks that its keywords fit together."""

import inspect
import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import ufl

from .._errors import choice
from .._mesh import Domain
from .._parallel import warn
from .boundary_conditions import BoundaryPart, locate_conditions
from .data import user_functions
from .data.numpy_data import Shape
from .equations import Equation, argument_name
from .expressions import rewriting
from .expressions.symbols import (
    Data,
    Expr,
    ProblemSymbols,
    Symbols,
)
from .extra_forms import species_form
from .noise_terms import NoiseSymbols, NoiseTerm, build_noise_terms, build_noises
from .nonlocal_terms import allowing_nonlocal_terms
from .point_sources import locate_sources, recharge_load
from .processes import split_condition, split_source
from .species import Species
from .species_keywords import (
    SpeciesFlow,
    read_capacity,
    read_diffusivity,
    read_initial,
    read_shift,
    read_term,
)


def build_equation(
    name: str | None,
    given: Species,
    domain: Domain,
    names: ProblemSymbols,
    flow: SpeciesFlow,
    noises: Sequence[NoiseSymbols],
    calculus: str,
    has_coupled_flux: bool,
) -> Equation:
    def label(keyword: str) -> str:
        return argument_name(keyword, name)

    def state_term(value: Data, data: str) -> Expr | None:
        if user_functions.takes_species(value, symbols):
            return read_term(value, domain, data, symbols, 0)
        if user_functions.is_function(value):
            user_functions.warn_if_species_ignored(value, data, names.species, domain.mesh.comm)
        return None

    def rate(value: Data, source: str) -> Expr:
        if (term := state_term(value, source)) is not None:
            return term
        known = {key: symbol for key, symbol in names.data.items() if key != "x"}
        return read_term(_as_function_of_t(value, known), domain, source, known, 0)

    def read(value: Data, name: str, default: int, shapes: Sequence[Shape] = ((),)) -> Expr:
        with allowing_nonlocal_terms(domain, u.ufl_function_space()):
            return read_term(value, domain, name, symbols, default, shapes)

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
    D = None if absent else read_diffusivity(D, domain, label("diffusivity"), names)
    advection = choice(given.advection, label("advection"), ("convective", "conservative"))
    parts, held_regions = locate_conditions(
        given.boundary, domain, names, label("boundary"), state_term
    )
    diffuses = not absent or has_coupled_flux or given.flux is not None
    for part in parts:
        _check_condition(part, diffuses, q is not None, in_system=name is not None)
    if (capacity := given.capacity) is not None:
        capacity = read_capacity(capacity, domain, label("capacity"), names)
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
        shift=read_shift(given.garding_shift, label("garding_shift")),
        drift=read(given.drift, label("drift"), 0),
        noise_terms=noise_terms,
        stratonovich=choice(calculus, "calculus", ("ito", "stratonovich")) != "ito",
        initial=read_initial(given.initial, domain, name, names.data),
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
