"""An exact solution as the reference of a study."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._discrete.model import Model
from .._equation import functions
from .._linalg.kernels import Block
from .._parallel import together
from .._run.brownian import Brownian
from .._run.paths import Scheme
from .._run.team import Team
from .coupled import Ladder


class Exact:
    """X(T) from a NumPy function of any of x, t, W and steps.

    It is called for each path, or for each block of paths if it takes `steps`.
    """

    def __init__(self, function: Callable[..., Any], T: float) -> None:
        self._function, self._T = function, T
        self._parameters = functions.parameters(function, "reference", ("x", "t", "W", "steps"))

    def rehearse(self, team: Team, scheme: Scheme, draws: int) -> None:
        """Evaluates it after one step, so that a mistake shows before the work and not after."""
        with together(team.across):
            ladder = Ladder([scheme], 0, range(3), draws, 1)
            ladder.advance_to(1)
            self._evaluate(ladder, draws * scheme.noise_dt)

    def state(self, ladder: Ladder) -> Block:
        """Its interpolant on the ladder's model; for projection="l2", its projection."""
        model = ladder.finest.model
        parts = self._evaluate(ladder, self._T)
        with together(model.comm):
            if not all(np.isfinite(part).all() for part in parts):
                raise ValueError("reference is not finite at some points. Correct the function.")
        return np.block([[model._project(column) for column in part.T] for part in parts])

    def _evaluate(self, ladder: Ladder, t: float) -> list[np.ndarray]:
        """For each species, points × paths."""
        model, paths = ladder.finest.model, len(ladder.numbers)
        count = model.points.points.shape[1]
        noises = np.split(ladder.W, max(len(model.samplers), 1))
        W = [np.zeros((count, paths)) if k is None else noises[k] for k in model.problem._driver]
        with together(model.comm):
            if "steps" in self._parameters:
                steps = [_steps(ladder, k) for k in model.problem._driver]
                return self._call(model, (count, paths), t, W=[w.copy() for w in W], steps=steps)
            columns = [
                self._call(model, (count,), t, W=[w[:, p].copy() for w in W]) for p in range(paths)
            ]
        return [np.column_stack(part) for part in zip(*columns, strict=True)]

    def _call(
        self, model: Model, shape: tuple[int, ...], t: float, **by_species: list
    ) -> list[np.ndarray]:
        arguments: dict[str, Any] = {"x": model.points.points.copy(), "t": t}
        for key, values in by_species.items():
            named = dict(zip(model.names, values, strict=True))
            arguments[key] = named.get(None, named)
        result = functions.call(self._function, self._parameters, arguments)
        if model.names == [None]:
            result = {None: result}
        elif not isinstance(result, Mapping) or set(result) != set(model.names):
            raise ValueError(f"reference must return a dict with the species {model.names}.")
        return [_checked(result[name], shape) for name in model.names]


def _steps(ladder: Ladder, noise: int | None) -> list[Brownian]:
    if noise is None:
        return []
    draws, noise_dt = ladder.draws, ladder.finest.noise_dt
    return [
        Brownian(ladder.seed, noise, ladder.numbers, range(start, start + draws), noise_dt)
        for start in range(0, ladder.steps * draws, draws)
    ]


def _checked(values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.shape not in ((), shape):
        layout = "points × paths" if len(shape) == 2 else "one for each point"
        raise ValueError(
            f"reference must return real NumPy values of shape {shape} ({layout}), but returned "
            f"{type(values).__name__} of shape {array.shape}."
        )
    return np.broadcast_to(array.astype(float), shape)
