"""Reads the value of a single keyword of a species, and checks it."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import ufl

from .._errors import choice, number
from .._function_checks import warn_if_random
from .._mesh import Domain, Where
from .._parallel import warn
from .._random import path_generator
from .data import conversion, user_functions
from .data.numpy_data import NumpyData, Shape, trial_points
from .equations import argument_name
from .expressions.dependence import varies
from .expressions.symbols import (
    Data,
    Expr,
    ProblemSymbols,
    ResultFunction,
    Symbols,
)
from .water_sources import WaterSources, with_water_sources

DIFFUSIVITY_REMEDY = "Correct it, or leave it out for no diffusion."


def read_term(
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
            read_term(v, domain, f"{name}[{k!r}]", symbols, default, shapes)
            for k, v in value.items()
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


def read_diffusivity(value: Data, domain: Domain, name: str, symbols: ProblemSymbols) -> Expr:
    dim, with_species = domain.mesh.geometry.dim, {**symbols.species, **symbols.operator}
    if user_functions.takes_species(value, with_species):
        return read_term(value, domain, name, with_species, 0, [(), (dim, dim)])
    if user_functions.is_function(value):
        user_functions.warn_if_species_ignored(value, name, symbols.species, domain.mesh.comm, ())
    D = conversion.coefficient(value, domain, name, [(), (dim, dim)], 2, symbols.operator)
    if not varies(D):
        conversion.check_elliptic(D, domain, name, DIFFUSIVITY_REMEDY, semidefinite=True)
    return D


def read_capacity(value: Data, domain: Domain, name: str, symbols: ProblemSymbols) -> Expr:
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


class SpeciesFlow(NamedTuple):
    velocity: Expr | None
    water: WaterSources


def read_flow(
    given: Data, domain: Domain, species: str | None, symbols: ProblemSymbols
) -> SpeciesFlow:
    name, shapes = argument_name("velocity", species), [(domain.mesh.geometry.dim,)]
    if isinstance(given, ufl.classes.Zero):
        message = (
            f"{name} is zero, as UFL makes the gradient of a Function that is constant on each "
            "cell. For a flow q from sx.darcy, pass velocity=q; for no flow, leave it out."
        )
        warn(domain.mesh.comm, message)
    if given is None:
        return SpeciesFlow(None, WaterSources())
    velocity = conversion.coefficient(given, domain, name, shapes, 2, symbols.operator)
    return SpeciesFlow(*with_water_sources(velocity, domain, name))


def read_initial(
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


def read_shift(value: float | str, name: str) -> float | None:
    if isinstance(value, str):
        choice(value, name, ["auto"])
        return None
    if number(value, name) < 0:
        raise ValueError(f"{name} = {value!r} is negative. Use 'auto', or a number from 0 up.")
    return float(value)
