"""Refuses a problem that lacks what a plugin declares that it needs."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._contracts import Backend, Integrator
from .._discretization import DiscreteModel
from .._linalg import kernels
from .._problem import Equation, Expr, NumpyEvaluator, Unknown, argument_name, rewriting, varies
from .._registry import label

TRIAL_STATES = 2048  # At which noises must commute.


def check_needs(model: DiscreteModel, integrator: Integrator, backend: Backend) -> None:
    if "whole-mesh" in backend.needs and model.unknowns.comm.size > 1:
        raise ValueError(
            f"The backend {label(backend)!r} cannot work on a mesh that is split over MPI ranks. "
            "Use the backend 'auto', or build the mesh on MPI.COMM_SELF."
        )
    for e in model.equations.species:
        if not integrator.stratonovich_noise and model.equations.lacks_ito_form(e):
            raise ValueError(
                f"The integrator {label(integrator)!r} needs the equation in Itô's sense, but "
                f"{argument_name('calculus', e.name)} is 'stratonovich' with a noise term that "
                "holds a gradient, a noise_flux, a nonlocal term or an algebraic species. Use the "
                "integrator 'heun', or state the equation with calculus='ito'."
            )
    if "commuting-noise" in integrator.needs:
        _check_commuting(model, label(integrator))
    if "vanishing-noise" in integrator.needs:
        _check_vanishing(model, label(integrator))


def _check_commuting(model: DiscreteModel, name: str) -> None:
    """Each noise must change the coefficient of another just as that one changes its own."""
    equations = replace(model.equations, species=[*map(_per_capacity, model.equations.species)])
    for e, pair in itertools.product(
        equations.species, itertools.combinations(equations.noises, 2)
    ):
        slopes = [
            [equations.noise_slopes(term, other) for term in e.noise_terms if term.noise is noise]
            for noise, other in (pair, pair[::-1])
        ]
        first, second = (found[0] if found else [] for found in slopes)
        if first is None or second is None or not _have_equal_sums(first, second, model):
            used = [
                repr(other.name or "u")
                for other in equations.species
                if any(rewriting.depends(b, other.u) for b in e.noise_expressions)
            ]
            raise ValueError(
                f"The integrator {name!r} needs noise that commutes, but this noise does not "
                f"commute: the {argument_name('noise_coefficient', e.name)} depends on "
                f"{' and '.join(used)}, which an independent noise drives too. Use 'setdm1', or "
                "another integrator that `sepdes plugins` lists without this need."
            )


def _per_capacity(e: Equation) -> Equation:
    theta = 1 if e.capacity is None else e.capacity
    terms = [replace(term, coefficient=term.coefficient / theta) for term in e.noise_terms]
    return replace(e, noise_terms=terms)


def _have_equal_sums(first: list[Expr], second: list[Expr], model: DiscreteModel) -> bool:
    """Tries arbitrary values of all magnitudes for the species, the data and the parameters."""
    if not (first and second):
        return all(isinstance(term, ufl.classes.Zero) for term in first + second)
    rng, (low, high) = np.random.default_rng(0), model.unknowns.nodes.bounds
    x = rng.uniform(low, high, (TRIAL_STATES, len(low))).T
    V, symbols = model.equations.species[0].u.ufl_function_space(), dict[Expr, Expr]()
    values = dict[Expr, Any]()

    def arbitrary(node: Expr) -> Expr:
        is_varying = isinstance(node, fem.Constant) and varies(node)
        if (is_varying or isinstance(node, ufl.Coefficient)) and node not in symbols:
            entries = np.empty(node.ufl_shape, object)
            for index in np.ndindex(node.ufl_shape):
                entries[index] = Unknown(V)
                sizes = 10 ** (3 * rng.standard_normal(TRIAL_STATES) * rng.random(TRIAL_STATES))
                values[entries[index]] = rng.choice([-1, 1, 1, 1], TRIAL_STATES) * sizes
            symbols[node] = ufl.as_tensor(entries.tolist()) if node.ufl_shape else entries.item()
        return symbols.get(node, node)

    def evaluated(term: Expr) -> np.ndarray:
        term = rewriting.rewritten(term, arbitrary)
        return NumpyEvaluator(term, model.equations.domain.mesh)({"x": x}, np.zeros(1), values)

    with np.errstate(all="ignore"):
        summands = np.array([*map(evaluated, first), *(-evaluated(term) for term in second)])
        gap, size = abs(summands.sum(axis=0)), abs(summands).sum(axis=0)
        return bool(np.isfinite(size).any() and not (gap > 1e-9 * size).any())


def _check_vanishing(model: DiscreteModel, name: str) -> None:
    equations = model.equations
    for e in equations.species:
        if equations.correction(e) is None or not all(t.is_pointwise for t in e.noise_terms):
            raise ValueError(
                f"The integrator {name!r} needs a noise term that is pointwise, but this one has "
                "a gradient, a noise_flux, a nonlocal term or an algebraic species in it, or acts "
                "on the boundary. Use 'setdm1'."
            )
    for i, e in enumerate(species := equations.species):
        if not _largest_noise(model, i, [float(j != i) for j in range(len(species))]).any():
            continue
        # What is left may be rounding, as in sin(π(1 + u)): compare it with b at the start.
        parts = model.unknowns.split(model.initial(0, range(1)))
        sizes = [model.unknowns.comm.allreduce(abs(p).max(initial=0), max) for p in parts]
        at_zero = _largest_noise(model, i, [(j != i) * (s or 1) for j, s in enumerate(sizes)])
        if (wrong := at_zero > 1e-14 * _largest_noise(model, i, sizes)).any():
            raise ValueError(
                f"The integrator {name!r} needs b(0) = 0, but the "
                f"{argument_name('noise_coefficient', e.name)} reaches {at_zero[wrong][0]:g} where "
                "the solution is 0. Use a multiplicative noise such as lambda u: u, or another "
                "integrator."
            )


def _largest_noise(model: DiscreteModel, index: int, sizes: list[float]) -> np.ndarray:
    """max |b| of one species at times of all magnitudes, with the species near these sizes."""
    count, e = len(model.points.weights), model.equations.species[index]
    size_of_b = sum(abs(term.coefficient) for term in e.noise_terms)
    b = model.terms.compile(size_of_b, "noise_coefficient")
    states = [
        np.tile([0.37, 2.9, -1.3], (count, 1)) * size * 1.1**j for j, size in enumerate(sizes)
    ]
    times = [0.0, *np.geomspace(1e-15, 1e15, 61)]
    with model.sampler.with_trial_processes().running(model.unknowns.nodes).current():
        values = (b(t, states.__getitem__, kernels.empty(count, 3)) for t in times)
        largest = [np.nanmax(abs(each), initial=0) for each in values]
    return np.max(model.unknowns.comm.allgather(largest), axis=0)
