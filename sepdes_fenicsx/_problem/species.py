"""The keywords that state one field of a system."""

from dataclasses import dataclass

from .boundary_conditions import Boundary, Noises
from .equations import ExtraForm
from .expressions.symbols import Data
from .point_sources import Rates


@dataclass(frozen=True, kw_only=True, eq=False)
class Species:
    """One field of a system, with the keywords of a scalar `Problem`.

    Its functions take the species by name, and `u` is the species itself.

    Args:
        shares_noise_with: The species whose noises drive this one too, with this one's own
            `noise_coefficient`. Otherwise its `noise` is independent of the others'.
        algebraic: If true, it has no time derivative: at every moment a(u, v) = ∫ f v, where f may
            depend on the species that evolve.
        calculus: "ito" or "stratonovich". By default, that of the `Problem`.
        diffusivity, velocity, advection, capacity, drift, flux, noise: As for `Problem`.
        noise_coefficient, noise_flux, sources, boundary, initial: As for `Problem`.
        garding_shift, extra_form: As for `Problem`, which checks them all.

    Example:
        >>> species = {
        ...     "a": sx.Species(diffusivity=0.1, drift=lambda a, b: b - a, initial=1.0),
        ...     "b": sx.Species(drift=lambda a, b: a - b),
        ... }
        >>> problem = sx.Problem(sx.box(1.0, 8), species=species)
    """

    diffusivity: Data = None
    velocity: Data = None
    advection: str = "convective"
    drift: Data = None
    noise: Noises = None
    noise_coefficient: Data = None
    boundary: Boundary = None
    initial: Data = None
    garding_shift: float | str = 0.0
    calculus: str | None = None
    extra_form: ExtraForm | None = None
    shares_noise_with: str | None = None
    flux: Data = None
    noise_flux: Data = None
    algebraic: bool = False
    sources: Rates = None
    capacity: Data = None
