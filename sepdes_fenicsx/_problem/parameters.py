"""Checks the `parameters` of a problem and what is `given` of them, and makes their symbols."""

import keyword
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import _registry
from .._contracts import Noise
from .._errors import number
from .._mesh import Domain
from .expressions.symbols import Expr, FieldParameter, NumberParameter, ProcessValue
from .measurements import Measurements, locate_measurements
from .processes import OrnsteinUhlenbeck

RESERVED = ("u", "v", "x", "t", "rng", "velocity")


@dataclass(frozen=True, eq=False)
class Parameter:
    """A named value. It is drawn from a `distribution` or a `noise` model, or else is `nominal`.

    A distribution's nominal value is its median. A field may be conditioned on `measurements`.
    A `process` changes in time, and has the nominal value 0. Terms take it by the symbol
    `in_terms`, so that they need not be set up again for each step.
    """

    name: str
    symbol: Expr
    nominal: float
    distribution: Any = None
    noise: Noise | None = None
    measurements: Measurements | None = None
    process: OrnsteinUhlenbeck | None = None
    in_terms: Expr | None = None
    deviation: float = 1.0  # Of a process that is the same everywhere.

    @property
    def is_random(self) -> bool:
        return any(law is not None for law in (self.distribution, self.noise, self.process))


def build_parameters(
    declared: object,
    measured: object,
    domain: Domain,
    species: Collection[str | None],
    V: ufl.FunctionSpace,
) -> list[Parameter]:
    """From the user's `parameters`, which are `declared`, and `given`, which is `measured`.

    V is the space of the symbols in terms.
    """
    if not isinstance(declared, Mapping | None):
        raise TypeError(f"parameters must be a dict such as {{'k': 2.0}}, but is {declared!r}.")
    for name in declared or {}:
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name in RESERVED or name in species:
            raise ValueError(
                f"A parameter cannot be called {name!r}. Functions take it by its name, so use one "
                f"that suits Python, and is no species and none of {', '.join(RESERVED)}."
            )
    parameters = [
        _parameter(name, value, domain.mesh, V) for name, value in (declared or {}).items()
    ]
    return _with_measurements(parameters, {} if measured is None else measured, domain)


def quantiles(distribution: Any, shares: np.ndarray | float) -> np.ndarray:
    """SciPy's frozen distributions call this `ppf`, and its newer random variables `icdf`."""
    inverse = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    return np.asarray(inverse(shares), float)


def _with_measurements(
    parameters: list[Parameter], given: object, domain: Domain
) -> list[Parameter]:
    example = "{'Y': {(0.5, 2.0): 1.3}}"
    if not isinstance(given, Mapping):
        raise TypeError(f"given must be a dict such as {example}, but is {given!r}.")
    fields = [p.name for p in parameters if p.noise and not p.process]
    for name in given:
        if name not in fields:
            raise ValueError(
                f"given has the key {name!r}, but the parameters that are steady random fields "
                f"are {fields}. Declare one with a noise model, as in "
                f"parameters={{'Y': 'matern'}}, and name it, as in given={example}."
            )
    return [
        replace(
            p, measurements=locate_measurements(given.get(p.name), domain, f"given[{p.name!r}]")
        )
        for p in parameters
    ]


def _parameter(name: str, value: object, mesh: Mesh, V: ufl.FunctionSpace) -> Parameter:
    label = f"parameters[{name!r}]"
    if isinstance(value, OrnsteinUhlenbeck):
        if isinstance(value.noise, Noise | str):
            at_a_moment = _parameter(name, value.noise, mesh, V)
        else:
            at_a_moment = replace(_parameter(name, 0.0, mesh, V), deviation=float(value.noise))
        return replace(at_a_moment, nominal=0.0, process=value, in_terms=ProcessValue(V))
    if isinstance(value, Noise | str):
        symbol = FieldParameter(fem.functionspace(mesh, ("Lagrange", 1)), name=name)
        return Parameter(name, symbol, np.nan, noise=_registry.resolve("noise", value))
    if isinstance(value, numbers.Real):
        return Parameter(name, NumberParameter(mesh, number(value, label)), float(value))
    # A family such as scipy.stats.norm is callable, and would be taken for the standard normal.
    if callable(value) or not (hasattr(value, "ppf") or hasattr(value, "icdf")):
        raise TypeError(
            f"{label} must be a number, a frozen SciPy distribution of one number such as "
            f"scipy.stats.lognorm(0.5), a noise model or an sx.OrnsteinUhlenbeck, but is "
            f"{value!r}. Values for each path go to the parameters= of ensemble."
        )
    median = quantiles(value, 0.5)
    if median.shape or not np.isfinite(median):
        raise ValueError(
            f"{label} must be the distribution of one finite number, but its median is {median}. "
            "Correct its arguments."
        )
    return Parameter(name, NumberParameter(mesh, float(median)), float(median), value)
