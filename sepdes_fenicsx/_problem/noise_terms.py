"""The noises of a problem, and the terms b dW + ∇·(σ dW⃗) through which they drive a species."""

import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl

from .. import _registry
from .._contracts import Noise
from .boundary_conditions import BoundaryPart, Noises
from .data.conversion import PROCESS_HINT
from .data.numpy_data import Shape
from .data.user_functions import is_function
from .expressions.rewriting import gradients, nonlocal_values
from .expressions.symbols import Data, Expr, Unknown
from .processes import OrnsteinUhlenbeck

type TermReader = Callable[[Data, str, int, Sequence[Shape]], Expr]
"""From a user's term, its keyword, its default and its shapes to UFL."""


@dataclass(frozen=True, eq=False)
class NoiseSymbols:
    """One independent noise, with symbols for its increment and its local variance c(x).

    It acts on a part of the `boundary`, or else inside the domain.
    """

    model: Noise
    dW: Expr
    c: Expr
    boundary: BoundaryPart | None = None


@dataclass(frozen=True, eq=False)
class NoiseTerm:
    """b dW + ∇·(σ dW⃗) for one `noise`, with the `coefficient` b and the `flux` σ."""

    noise: NoiseSymbols
    coefficient: Expr
    flux: Expr | None = None

    @property
    def expressions(self) -> list[Expr]:
        return [self.coefficient] if self.flux is None else [self.coefficient, self.flux]

    @property
    def is_zero(self) -> bool:
        return self.flux is None and isinstance(self.coefficient, ufl.classes.Zero)

    @functools.cached_property
    def is_load(self) -> bool:
        """Whether it has no value at a node, and so must be integrated against the basis."""
        return bool(self.noise.boundary or self.flux is not None or gradients(self.coefficient))

    @property
    def is_pointwise(self) -> bool:
        """Whether its value at a point follows from the species at that point."""
        return not (self.is_load or nonlocal_values(self.coefficient))


def build_noises(
    given: Noises, V: ufl.FunctionSpace, boundary: BoundaryPart | None = None
) -> list[NoiseSymbols]:
    """The independent noises of one argument `noise`."""
    if given is None:
        return []
    models = given if isinstance(given, list | tuple) else [given]
    if any(isinstance(model, OrnsteinUhlenbeck) for model in models):
        raise TypeError(f"noise is white in time, but is given {given!r}.{PROCESS_HINT}")
    return [
        NoiseSymbols(_registry.resolve("noise", model), Unknown(V), Unknown(V), boundary)
        for model in models
    ]


def build_noise_terms(
    noises: Sequence[NoiseSymbols],
    coefficients: Data,
    fluxes: Data,
    read: TermReader,
    label: Callable[[str], str],
    dim: int,
) -> list[NoiseTerm]:
    """One term for each noise. `label` gives the name of a keyword in messages."""
    count, terms, is_one_function = len(noises), [], is_function(coefficients)
    coefficients = _one_for_each(coefficients, count, label("noise_coefficient"))
    fluxes = _one_for_each(fluxes, count, label("noise_flux"))
    for k, (noise, b, sigma) in enumerate(zip(noises, coefficients, fluxes, strict=True)):
        entry = f"[{k}]" if count > 1 else ""
        if count > 1 and isinstance(b, numbers.Real) and b == 0:
            b = ufl.zero()  # So that this noise is known to leave the species alone.
        if is_one_function and count > 1:  # It may return a list, with an entry for each noise.
            b = read(b, label("noise_coefficient"), 1, [(), (count,)])
            b = b[k] if b.ufl_shape else b
        else:
            b = read(b, label(f"noise_coefficient{entry}"), 1 if sigma is None else 0, [()])
        if sigma is not None:
            sigma = read(sigma, label(f"noise_flux{entry}"), 0, [(), (dim, dim)])
        terms.append(NoiseTerm(noise, b, None if isinstance(sigma, ufl.classes.Zero) else sigma))
    return terms


def _one_for_each(value: Data, count: int, name: str) -> list[Data]:
    """A list has an entry for each noise. Anything else, also a matrix, serves all of them."""
    if count > 1 and isinstance(value, np.ndarray) and value.ndim == 1:
        value = value.tolist()  # Such as a row of a Cholesky factor.
    if not isinstance(value, list | tuple) or _is_matrix(value):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{name} is a list of length {len(value)}, but the number of noises is {count}. Give "
            "one entry for each, as in noise=[a, b], noise_coefficient=[b1, b2]."
        )
    return list(value)


def _is_matrix(rows: Sequence[object]) -> bool:
    nested = (list, tuple, np.ndarray)
    first = rows[0] if rows else None
    return isinstance(first, nested) and not any(isinstance(entry, nested) for entry in first)
