"""Refuses a problem that lacks what a plugin declares that it needs."""

import itertools

import numpy as np
import ufl

from .._contracts import Backend, Integrator
from .._discrete import Model
from .._equation import argument, derivative
from .._linalg import kernels
from .._registry import label


def check_needs(model: Model, integrator: Integrator, backend: Backend) -> None:
    if "whole-mesh" in backend.needs and model.unknowns.comm.size > 1:
        raise ValueError(
            f"The backend {label(backend)!r} cannot work on a mesh that is split over MPI ranks. "
            "Use the backend 'auto', or build the mesh on MPI.COMM_SELF."
        )
    if "commuting-noise" in integrator.needs:
        _check_commuting(model, label(integrator))
    if "vanishing-noise" in integrator.needs:
        _check_vanishing(model, label(integrator))


def _check_commuting(model: Model, name: str) -> None:
    for mine, other in itertools.product(model.equations.species, repeat=2):
        depends = not isinstance(derivative(mine.noise_coefficient, other.u), ufl.classes.Zero)
        if depends and other.noise not in (None, mine.noise):
            raise ValueError(
                f"The integrator {name!r} needs noise that commutes, but this noise does not "
                f"commute: the noise_coefficient of {mine.name!r} depends on {other.name!r}, which "
                "has an independent noise. Use an integrator that `sepdes plugins` lists without "
                "this need."
            )


def _check_vanishing(model: Model, name: str) -> None:
    count = len(model.points.weights)
    others = np.tile([0.37, 2.9, -1.3], (count, 1))
    for i, e in enumerate(species := model.equations.species):
        b = model.terms.compile(e.noise_coefficient, "noise_coefficient")
        states = [others * (j != i) * (1 + j) for j in range(len(species))]
        times = [0.0, *np.geomspace(1e-3, 1e3, 13)]
        largest = max(
            np.nanmax(abs(b(t, states, kernels.empty(count, 3))), initial=0) for t in times
        )
        if (largest := model.unknowns.comm.allreduce(largest, max)) > 1e-14:
            raise ValueError(
                f"The integrator {name!r} needs b(0) = 0, but the "
                f"{argument('noise_coefficient', e.name)} reaches {largest:g} where the solution "
                "is 0. Use a multiplicative noise such as lambda u: u, or another integrator."
            )
