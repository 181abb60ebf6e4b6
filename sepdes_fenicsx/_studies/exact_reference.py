"""An exact solution as the reference of a study."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._discretization import DiscreteModel
from .._linalg import Block
from .._parallel import share_errors
from .._problem import Function, user_functions
from .._random import Brownian
from .._stepping import CoupledSteppers, Scheme


class ExactSolution:
    """X(T) from a NumPy function of any of x, t, W, steps and the parameters that are numbers.

    It is called for each path, or for each block of paths if it takes `steps`.
    """

    def __init__(self, function: Function, T: float) -> None:
        self._function, self._T = function, T

    def rehearse(self, scheme: Scheme, draws: int) -> None:
        """Evaluates it after one step, so that a mistake shows before the work and not after."""
        steppers = CoupledSteppers([scheme], 0, range(3), [draws])
        steppers.advance_to(draws)
        self._evaluate(steppers, scheme.model, draws, draws * steppers.noise_dt)

    def state(self, steppers: CoupledSteppers, model: DiscreteModel, draws: int) -> Block:
        """Its interpolant, or for projection="l2" its projection. A step takes `draws`."""
        parts = self._evaluate(steppers, model, draws, self._T)
        with share_errors(model.unknowns.comm):
            if not all(np.isfinite(part).all() for part in parts):
                raise ValueError("reference is not finite at some points. Correct the function.")
        return np.concatenate([model.points.project(part) for part in parts])

    def _evaluate(
        self, steppers: CoupledSteppers, model: DiscreteModel, draws: int, t: float
    ) -> list[np.ndarray]:
        """For each species, points × paths."""
        count, paths = len(model.points.weights), len(steppers.numbers)
        noise_indices, noises = (
            model.equations.noise_indices,
            steppers.increments[model][steppers.index],
        )
        fields = [[model.increments.parts(noises, k)[0] for k in own] for own in noise_indices]
        W = [np.array(_unpacked(own, np.zeros((count, paths)))) for own in fields]
        numbers = next(iter(steppers.blocks.values())).parameters.numbers
        known = ["x", "t", "W", "steps", *numbers]
        names = user_functions.parameters(self._function, "reference", known)
        by_species = model.unknowns.by_species

        def call(shape: tuple[int, ...], given: Mapping[str, object]) -> list[np.ndarray]:
            arguments = {"x": model.points.x.copy(), "t": t, **given}
            return _parts(user_functions.call(self._function, names, arguments), model, shape)

        def on_path(p: int) -> list[np.ndarray]:
            own = {name: values[p] for name, values in numbers.items()}
            return call((count,), {"W": by_species(w[..., p].copy() for w in W), **own})

        with share_errors(model.unknowns.comm):
            if "steps" in names:
                steps = [[_steps(steppers, k, draws) for k in own] for own in noise_indices]
                steps = [_unpacked(own, []) for own in steps]
                noise = {"W": by_species(w.copy() for w in W), "steps": by_species(steps)}
                return call((count, paths), {**noise, **numbers})
            columns = [*map(on_path, range(paths))]
        return [np.column_stack(part) for part in zip(*columns, strict=True)]


def _unpacked(of_noises: list[Any], default: object) -> Any:
    """A species' only noise stands alone, and several stay a list."""
    return of_noises[0] if len(of_noises) == 1 else of_noises or default


def _parts(result: object, model: DiscreteModel, shape: tuple[int, ...]) -> list[np.ndarray]:
    """What the user's function has returned, for each species."""
    names = model.unknowns.names
    if names == [None]:
        return [_checked(result, shape)]
    if not isinstance(result, Mapping) or set(result) != set(names):
        raise ValueError(f"reference must return a dict with the species {names}.")
    return [_checked(result[name], shape) for name in names]


def _steps(steppers: CoupledSteppers, noise: int, draws: int) -> list[Brownian]:
    spans = (range(start, start + draws) for start in range(0, steppers.index, draws))
    return [
        Brownian(steppers.seed, noise, steppers.numbers, span, steppers.noise_dt) for span in spans
    ]


def _checked(values: object, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.shape not in ((), shape):
        layout = "points × paths" if len(shape) == 2 else "one for each point"
        raise ValueError(
            f"reference must return real NumPy values of shape {shape} ({layout}), but returned "
            f"{type(values).__name__} of shape {array.shape}."
        )
    return np.broadcast_to(array.astype(float), shape)
