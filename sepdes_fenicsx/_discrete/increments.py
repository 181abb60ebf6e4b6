"""From a seed, some paths and a stretch of time to ΔW."""

import functools
from collections.abc import Sequence

import numpy as np

from .. import _registry
from .._contracts import Noise, Sampler, Space
from .._equation import Data, datum
from .._errors import PluginError
from .._linalg import Block, Brownian, Matrix, kernels
from .._mesh import Domain
from .points import Nodes, Points
from .pointwise import finite_at_points


class Increments:
    """The noise models, bound to a space."""

    def __init__(self, noises: Sequence[Noise], space: Space) -> None:
        self.samplers, self._count = [noise.bind(space) for noise in noises], len(space.weights)
        for noise, sampler in zip(noises, self.samplers, strict=True):
            if not isinstance(sampler, Sampler):
                name = _registry.label(noise)
                raise PluginError(f"bind of the noise {name} must return a Sampler.")
        self.variances = [functools.cache(sampler.variance) for sampler in self.samplers]

    def __call__(self, seed: int, paths: range, draws: range, noise_dt: float) -> Block:
        """ΔW of each noise in turn, at the points, over the steps `draws` of the noise's grid."""
        shape = self._count, len(paths)
        parts = [
            kernels.checked(sampler.sample(Brownian(seed, k, paths, draws, noise_dt)), *shape)
            for k, sampler in enumerate(self.samplers)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.zeros(shape)])


def space(domain: Domain, nodes: Nodes, points: Points) -> Space:
    """What a noise model sees."""

    def evaluate(data: Data, name: str = "data") -> np.ndarray:
        return finite_at_points(datum(data, domain, name, [()]), name, points, None, nodes.comm)

    return Space(
        *(nodes.mesh, nodes.comm, points.x, points.weights, nodes.bounds, nodes.x),
        *(Matrix(nodes.mass), points.values, evaluate, lambda: nodes.ids, lambda: nodes.order),
        periods=domain.seams.periods.copy(),
    )
