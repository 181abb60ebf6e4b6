"""One sample of a noise model, as a random field for the data."""

import secrets

import dolfinx.mesh

from .. import _registry
from .._contracts import Noise
from .._diagnostics import check_noise_periodicity
from .._discretization import FieldSampler
from .._errors import integer
from .._mesh import Domain, as_domain
from .._problem import MeasuredValues, ResultFunction, locate_measurements
from .._random import FIELD_STREAM

PATHS = 2**32  # The generator counts them in 32 bits.


class RandomField(ResultFunction):
    """A Function that was drawn from a noise model with this `seed`."""

    seed: int

    def __reduce__(self) -> tuple[object, ...]:  # type: ignore[override]
        return *super().__reduce__(), {"seed": self.seed}


def draw(
    noise: Noise | str,
    domain: Domain | dolfinx.mesh.Mesh,
    seed: int | None = None,
    path: int = 0,
    *,
    given: MeasuredValues | None = None,
) -> RandomField:
    """Draws a Gaussian random field, to use as data. Collective.

    Args:
        noise: a noise model or its name. The field has mean 0, and the model's covariance per
            unit time.
        domain: a Domain or a DOLFINx mesh.
        seed: fixes the field. Without one a new one is taken, which the field's `seed` tells.
        path: each path of a seed is an independent field, and all are independent of the noise
            of any run.
        given: {point: value}, measurements to condition on. The field takes these values, and its
            mean and variance elsewhere are those of simple kriging.

    Returns:
        A Function of degree 1.

    Raises:
        ValueError: if `seed` or `path` is negative, or `path` is 2³² or more. Also if a point
            lies outside the mesh, or no field of the model takes all the values that are given.

    Example:
        >>> field = sx.draw(sx.noise("matern", length=0.3), sx.box(1.0, 8), seed=1)
        >>> diffusivity = 0.1 * ufl.exp(field)
        >>> field.seed, field.x.array.shape
        (1, (9,))
        >>> field = sx.draw("matern", sx.box(1.0, 8), given={0.0: 1.5, 1.0: 1.5})
        >>> print(field.x.array[0].round(9))
        1.5
    """
    model, domain = _registry.resolve("noise", noise), as_domain(domain)
    seed = domain.mesh.comm.bcast(secrets.randbits(48)) if seed is None else seed
    seed, path = integer(seed, "seed", 0), integer(path, "path", 0)
    if path >= PATHS:
        raise ValueError(f"path must be below {PATHS}, but is {path}. Use another seed instead.")
    sampler = FieldSampler(model, domain, locate_measurements(given, domain, "given"))
    check_noise_periodicity(model, domain, sampler.space)
    field = RandomField(sampler.nodes.V, name="field")
    field.seed, field.x.array[:] = seed, sampler.values(seed, FIELD_STREAM, path)
    return field
