"""Rates at which mass moves in the discrete equation, from which fluxes are found.

Let M be `time_mass`. The equation M u' = −K u + load + M f does not hold in the rows of Dirichlet
nodes, and its residual there is the mass that those nodes take out.
"""

from collections.abc import Sequence

import numpy as np

from ..._linalg import Block, kernels
from ..._problem import HeldRegion
from ..boundary.boundary_data import fixed_dofs
from ..model import DiscreteModel
from ..space.evaluation_points import EvaluationPoints, Nodes
from ..term_kernels.pointwise_kernel import PointwiseKernel
from .dirichlet_rates import DirichletRates


class MassRate:
    """wᵀ(−K u + load + M f − M u') + mᵀu' for species number i. A call gives this rank's share.

    w is a weight on the Dirichlet nodes, and m has the mass of each node in some region, if any.
    """

    def __init__(
        self, model: DiscreteModel, i: int, w: np.ndarray, m: np.ndarray | float = 0.0
    ) -> None:
        self._model, self._i, self._data = model, i, model.linear.boundary[i]
        linear, nodes, fixed = model.linear, model.unknowns.nodes, self._data.fixed
        e, time_mass = model.equations.species[i], model.assembled[i].time_mass

        # u' on the free nodes is known from their own rows, which turns w and m into a test
        # function.
        test, load = np.zeros((2, model.unknowns.rows, 1))
        split = model.unknowns.split
        split(test)[i][:, 0], split(load)[i][:, 0] = w, m
        if not e.algebraic:
            test += linear.solve_free(load - linear.M @ test)
        species_test = split(test)[i]
        self._test, self._weights = species_test[:, 0], -np.array(split(linear.K.T @ test))[..., 0]
        self._drift_weights = (time_mass @ species_test)[:, 0]
        if not (linear.coupled or e.algebraic):  # The free rows lack their mass at these nodes.
            dropped_mass = time_mass @ np.where(fixed[:, None], 0.0, 1.0)
            own = fixed * (time_mass @ w[:, None])[:, 0] + w * dropped_mass[:, 0]
            self._drift_weights = own + ~fixed * m
        self._rate_weights, self._projection_weights = self._drift_weights - fixed * m, None
        if (points := model.points) is not nodes:
            capacity, values = model.terms.capacities[i], points.values(species_test)
            self._drift_weights = points.weights * capacity.at(points) * values[:, 0]
            if model.settings["discretization"] != "fem":
                # With a lumped mass, projecting spreads the nodal parts of F to Dirichlet nodes.
                projected = capacity.load(points, values, np.empty_like(species_test))
                self._projection_weights = (projected - time_mass @ species_test)[:, 0]
                self._weights[i] += linear.shifts[i] * self._projection_weights
        self._drift = model.terms.reaction(i)
        self._dirichlet_rates = (
            DirichletRates(model, i) if self._data.timed and not e.algebraic else None
        )

    def __call__(self, t: float, u: Block) -> np.ndarray:
        model, i = self._model, self._i
        species = model.terms.state(t, u)
        rate = self._weights.ravel() @ u + self._test @ model.linear.point_sources[i].at(t)
        if not self._data.homogeneous:
            rate += self._test @ self._data.at(t)[1]
        if self._dirichlet_rates:
            rate -= self._rate_weights @ self._dirichlet_rates(t)
        if self._drift:
            rate += weighted_sum(self._drift, model.points, self._drift_weights, t, species)
        if load_terms := model.terms.load_terms:
            rate += self._test @ load_terms.load(i, t, u)
            if self._projection_weights is not None and i in load_terms.F:
                rate += self._projection_weights @ load_terms.inputs(t, u)(load_terms.F[i])
        return rate


def weighted_sum(
    term: PointwiseKernel,
    points: EvaluationPoints,
    weights: np.ndarray,
    t: float,
    species: list[Block],
) -> np.ndarray:
    values = kernels.empty(len(weights), species[0].shape[1])
    term(t, lambda j: points.values(species[j]), values)
    used = np.flatnonzero(weights)  # Elsewhere, the term need not be finite.
    return weights[used] @ values[used]


def count_holders(regions: Sequence[HeldRegion], nodes: Nodes) -> np.ndarray:
    """How many of these regions hold each node. Collective."""
    count = np.zeros(nodes.count)
    for region in regions:
        is_held = np.zeros(nodes.dofs.count)
        is_held[fixed_dofs(region, nodes)] = 1
        count += nodes.periodic_map.fold(is_held) > 0
    return count
