"""Binds noise models to the mesh, and samples their increments ΔW for a block of paths."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from ... import _registry
from ..._contracts import Noise, Sampler, Space
from ..._errors import PluginError
from ..._linalg import Block, Matrix, kernels
from ..._mesh import Domain
from ..._parallel import Defer, at_once
from ..._problem import Data, datum
from ..._random import Brownian
from ..boundary.facet_points import FacetPoints
from ..space.evaluation_points import Nodes, WeightedPoints, sorting_order
from ..term_kernels.pointwise_kernel import finite_at_points

COPY_STRIDE = 2**16  # Field number j of noise k draws from the stream k + COPY_STRIDE j.


class WienerIncrements:
    """Samples the increments of all noises of a problem.

    An increment is a block of `rows`, with the fields of each noise in turn. A noise has one field
    at the points of `space`, or else an independent one on each of its `own_spaces`. `spaces` and
    `samplers` are those of each noise's first field.
    """

    def __init__(
        self, noises: Sequence[Noise], space: Space, own_spaces: Mapping[int, Sequence[Space]]
    ) -> None:
        self.spaces, self.samplers = list[Space](), list[Sampler]()
        self._streams: list[tuple[int, Sampler, int]] = []
        self.slices, rows = [list[slice]() for _ in noises], 0
        for k, noise in enumerate(noises):
            spaces = own_spaces.get(k, [space])
            samplers = {place: _bind(noise, place) for place in dict.fromkeys(spaces)}
            self.spaces.append(spaces[0])
            self.samplers.append(samplers[spaces[0]])
            for j, place in enumerate(spaces):
                count = len(place.weights)
                self._streams.append((k + COPY_STRIDE * j, samplers[place], count))
                self.slices[k].append(slice(rows, rows + count))
                rows += count
        self.variances = [functools.cache(sampler.variance) for sampler in self.samplers]
        self.streams = [stream for stream, _, _ in self._streams]
        self.rows = rows if noises else len(space.weights)

    def __call__(self, seed: int, paths: Sequence[int], draws: range, noise_dt: float) -> Block:
        """ΔW over the steps `draws` of the noise's grid."""
        if len(self._streams) != 1:
            return self.sample(self.motions(seed, paths, draws, noise_dt), len(paths))
        dW = self._streams[0][1].sample(Brownian(seed, 0, paths, draws, noise_dt))
        return kernels.checked(dW, self.rows, len(paths))

    def motions(
        self,
        seed: int,
        paths: Sequence[int],
        draws: range,
        noise_dt: float,
        draw: int = 0,
        node: int = 1,
    ) -> list[Brownian]:
        """The Brownian motions that drive each field."""
        return [Brownian(seed, k, paths, draws, noise_dt, draw, node) for k in self.streams]

    def sample(self, motions: Sequence[Brownian], paths: int) -> Block:
        pairs = zip(self._streams, motions, strict=True)
        parts = [
            kernels.checked(sampler.sample(motion), n, paths) for (_, sampler, n), motion in pairs
        ]
        return (
            parts[0] if len(parts) == 1 else np.concatenate(parts or [np.zeros((self.rows, paths))])
        )

    def parts(self, dW: Block, k: int) -> list[Block]:
        """The fields of noise number k in dW."""
        return [dW[rows] for rows in self.slices[k]]


def _bind(noise: Noise, space: Space) -> Sampler:
    if not isinstance(sampler := noise.bind(space), Sampler):
        raise PluginError(f"bind of the noise {_registry.label(noise)} must return a Sampler.")
    return sampler


def quadrature_space(
    domain: Domain,
    nodes: Nodes,
    points: WeightedPoints | FacetPoints,
    ids: np.ndarray,
    defer: Defer,
) -> Space:
    """A Space whose nodes are quadrature points, so that white noise is white in their measure."""
    comm = nodes.comm
    start, size = comm.exscan(len(ids)) or 0, comm.allreduce(len(ids))
    # On an axis of symmetry the weight is 0. The noise has no effect there, but must be finite.
    sizes, rows = np.where(points.weights > 0, points.weights, 1), np.arange(len(ids))
    mass = scipy.sparse.csr_array((sizes, (rows, start + rows)), shape=(len(ids), size))
    return dataclasses.replace(
        noise_space(domain, nodes, points, defer),
        nodes=points.x,
        mass=Matrix(mass, comm),
        interpolate=nodes.values,
        _ids=lambda: ids,
        _order=lambda: sorting_order(ids, comm),
    )


def noise_space(
    domain: Domain, nodes: Nodes, points: WeightedPoints | FacetPoints, defer: Defer = at_once
) -> Space:
    """The Space that noise models are bound to. Its mass and weights are the L² product's."""

    def evaluate(data: Data, name: str = "data") -> np.ndarray:
        return finite_at_points(datum(data, domain, name, [()]), name, points, None, nodes.comm)

    return Space(
        *(nodes.mesh, nodes.comm, points.x, points.weights, nodes.bounds, nodes.x),
        *(Matrix(nodes.mass), points.values, evaluate, lambda: nodes.ids, lambda: nodes.order),
        periods=domain.periodic_facets.periods.copy(),
        defer=defer,
    )
