"""Draws Gaussian fields from a noise model, for `draw` and for random parameters."""

import numpy as np
import ufl
from dolfinx import fem

from ... import forms
from ..._contracts import Noise
from ..._linalg import Block
from ..._mesh import Domain, PeriodicDofMap
from ..._problem import Measurements
from ..._random import Brownian
from ..space.assembly import assemble
from ..space.evaluation_points import Nodes
from .conditioning import Conditioning
from .increments import WienerIncrements, noise_space


class FieldSampler:
    """Draws fields with the noise's covariance per unit time, which are linear on each cell.

    With `measurements`, they are conditioned on those.
    """

    def __init__(self, noise: Noise, domain: Domain, measurements: Measurements | None) -> None:
        V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        mass = assemble([forms.mass(ufl.TrialFunction(V), ufl.TestFunction(V))], V, domain.weight)
        self.nodes = Nodes(V, mass, PeriodicDofMap(V, domain.periodic_facets), domain.weight)
        self.space = noise_space(domain, self.nodes, self.nodes)
        self._increments = WienerIncrements([noise], self.space, {})
        self._conditioning = None
        if measurements:
            self._conditioning = Conditioning(self._increments, self.nodes, measurements)

    def values(self, seed: int, stream: int, path: int) -> np.ndarray:
        """The array of a Function on the space of the `nodes`, with its ghosts. Collective."""
        motions = Brownian(seed, stream, range(path, path + 1), range(1), 1.0)
        if self._conditioning:
            motions = self._conditioning.conditioned(motions)
        return self.nodes.function(self.sample(motions, 1)[:, 0]).x.array.copy()

    def sample(self, motions: Brownian, paths: int) -> Block:
        """The fields that these motions give at the `nodes`, whatever the measurements."""
        return self._increments.sample([motions], paths)
