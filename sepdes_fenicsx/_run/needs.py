"""Refuses a problem that lacks what a plugin declares that it needs."""

import numpy as np
import ufl

from .._contracts import Backend, Integrator
from .._discrete.model import Model
from .._equation.problem import derivative
from .._linalg import kernels
from .._registry import label


def check_needs(model: Model, integrator: Integrator, backend: Backend) -> None:
    if "whole-mesh" in backend.needs and model.comm.size > 1:
        raise ValueError(
            f"The backend {label(backend)!r} cannot work on a mesh that is split over MPI ranks. "
            "Use the backend 'auto', or build the mesh on MPI.COMM_SELF."
        )
    if "commuting-noise" in integrator.needs:
        _check_commuting(model, label(integrator))
    if "vanishing-noise" in integrator.needs:
        _check_vanishing(model, label(integrator))


def _check_commuting(model: Model, name: str) -> None:
    driver = model.problem._driver
    for i, mine in enumerate(model.terms):
        for j, other in enumerate(model.terms):
            independent = driver[j] is not None and driver[j] != driver[i]
            if independent and not isinstance(derivative(mine["b"], other["u"]), ufl.classes.Zero):
                raise ValueError(
                    f"The integrator {name!r} needs noise that commutes, but this noise does not "
                    f"commute: the noise_coefficient of {model.names[i]!r} depends on "
                    f"{model.names[j]!r}, which has an independent noise. Use an integrator "
                    "that `sepdes plugins` lists without this need."
                )


def _check_vanishing(model: Model, name: str) -> None:
    count = model.points.points.shape[1]
    others = np.tile([0.37, 2.9, -1.3], (count, 1))
    for i, (terms, equation) in enumerate(zip(model.terms, model.problem._equations, strict=True)):
        b = model.compile(terms["b"], "noise_coefficient", model.points)
        states = [others * (j != i) * (1 + j) for j in range(len(model.terms))]
        times = [0.0, *np.geomspace(1e-3, 1e3, 13)]
        largest = max(
            np.nanmax(abs(b(t, states, kernels.empty(count, 3))), initial=0) for t in times
        )
        argument = equation.of("noise_coefficient")
        if (largest := model.comm.allreduce(largest, max)) > 1e-14:
            raise ValueError(
                f"The integrator {name!r} needs b(0) = 0, but the {argument}"
                f" reaches {largest:g} where the solution is 0. Use a multiplicative noise such "
                "as lambda u: u, or another integrator."
            )
