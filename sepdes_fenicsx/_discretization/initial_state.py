"""The initial state of a block of paths, from fixed or random data."""

import functools
from collections.abc import Sequence

import numpy as np

from .._linalg import Block, kernels
from .._parallel import share_errors
from .._problem import Equations, Expr, NumpyData, is_random
from .._random import path_generator
from .operator.linear_part import LinearPart
from .space.evaluation_points import EvaluationPoints
from .terms.capacity import Capacity
from .varying.frozen_inputs import loaded_inputs


class InitialState:
    """Evaluates fixed initial data once, and draws random ones for each path."""

    def __init__(
        self,
        equations: Equations,
        points: EvaluationPoints,
        linear: LinearPart,
        capacities: Sequence[Capacity],
    ) -> None:
        self._linear, self._nodes = linear, linear.unknowns.nodes
        self._projected, self._inputs = points is not self._nodes, loaded_inputs()

        def prepared(
            data: Expr | NumpyData | None, capacity: Capacity
        ) -> Block | NumpyData | float:
            if data is None or is_random(data):
                return data or 0.0
            return capacity.project(data, "initial", points)

        self._initial_values = [*map(prepared, (e.initial for e in equations.species), capacities)]

    def __call__(self, seed: int, paths: Sequence[int]) -> Block:
        """The block of these paths. Its Dirichlet nodes and its tail are still to be set."""
        if any(isinstance(initial, NumpyData) for initial in self._initial_values):
            return self._computed(seed, paths)
        u = kernels.empty(len(self._common_state), len(paths))
        u[:] = self._common_state
        return u

    @functools.cached_property
    def _common_state(self) -> Block:
        """The column that all paths share, if the data are not random."""
        return self._computed(0, range(1))

    def _computed(self, seed: int, paths: Sequence[int]) -> Block:
        linear, unknowns = self._linear, self._linear.unknowns
        u = kernels.empty(unknowns.rows + unknowns.tail, len(paths))
        for i, (part, initial) in enumerate(
            zip(unknowns.split(u), self._initial_values, strict=True)
        ):
            if isinstance(initial, NumpyData):
                x, places = self._all_nodes, self._nodes.places
                with self._inputs.loaded(), share_errors(self._nodes.comm):
                    for column, path in enumerate(paths):
                        drawn = initial(x.copy(), rng=path_generator(seed, path, i))
                        part[:, column] = drawn[places]
            else:
                part[:] = initial
        if self._projected and unknowns.any_fixed:
            # Project further, in the product of `time_mass`, to functions with the Dirichlet data.
            nodal = u[: unknowns.rows]
            nodal[:] = linear.solve_free(linear.M @ (nodal - linear.data(0.0)[0]))
        return unknowns.from_nodal(u)

    @functools.cached_property
    def _all_nodes(self) -> np.ndarray:
        """The coordinates of all ranks' nodes, in an order that does not depend on the ranks."""
        nodes = self._nodes
        return np.concatenate(nodes.comm.allgather(nodes.x), axis=1)[:, nodes.order]
