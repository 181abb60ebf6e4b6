"""Checks the mesh of a call against elements of a higher degree, or against more modes."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np

from .._discretization import DiscreteModel, ObservableSet, Observe, SetupCache, discretize
from .._problem import Problem, is_random
from .._stepping import Scheme
from .error_check import TOO_LARGE, CheckedCall, Findings
from .paired_differences import MEAN
from .refinement_comparison import Comparison, compare, on_each_group

MAX_UNKNOWNS = 3_000_000  # Of the elements of higher degree.


class _Version(NamedTuple):
    """A scheme, with the call's observables on its elements."""

    scheme: Scheme
    observables: ObservableSet


def check_mesh(call: CheckedCall, problem: Problem, observe: Observe, paths: int) -> Findings:
    """Compares so many whole pilot paths, at the call's own steps. Collective."""
    model = call.scheme.model
    if not all(noise.model.mesh_independent for noise in model.equations.noises):
        return Findings.skipped(
            "mesh", "this noise model cannot give the same noise on other elements"
        )
    if any(is_random(e.initial) for e in model.equations.species):
        return Findings.skipped("mesh", "a random initial state is not the same on other elements")
    highest = _reference_degrees(model)[-1]
    growth = (highest / _degree(model)) ** problem.domain.mesh.topology.dim
    if growth * model.unknowns.total > MAX_UNKNOWNS:
        finer = "twice the modes" if model.unknowns.is_modal else f"elements of degree {highest}"
        return Findings.skipped("mesh", f"{finer} would have too many unknowns")
    return call.attempt("mesh", lambda: _compare_degrees(call, problem, observe, paths))


def _compare_degrees(call: CheckedCall, problem: Problem, observe: Observe, paths: int) -> Findings:
    model, window = call.scheme.model, call.window(range(call.steps[-1]), paths)

    def of_degree(degree: int) -> _Version:
        with warnings.catch_warnings(action="ignore"):  # The Simulation has given them.
            projection = str(model.settings["projection"])
            if model.unknowns.is_modal:
                finer = discretize(problem, "spectral", sampler=model.sampler, doubled=True)
            else:
                finer = discretize(problem, "fem", degree, projection, sampler=model.sampler)
            scheme = dataclasses.replace(call.scheme, model=finer, shared=SetupCache())
            observables = ObservableSet(
                observe, finer, checked=False, over_time=call.observables.over_time
            )
            return _Version(scheme, observables)

    def errors_of(coarse: _Version, fine: _Version) -> Comparison:
        observables = [coarse.observables, fine.observables]
        return compare(coarse.scheme, fine.scheme, window, observables, call.pool)

    degrees = _reference_degrees(model)
    references = [on_each_group(call.pool, of_degree, degree) for degree in degrees]
    found = errors_of(_Version(call.scheme, call.observables), references[-1])
    if found.backend_may_cause(TOO_LARGE):
        return _compare_degrees(call.with_tight_backend(), problem, observe, paths)
    if len(references) == 2:
        doubt = _final_field_errors(errors_of(references[0], references[1]))
        rounding = 1e-9 * found.scale[: found.species, MEAN]
        if (doubt > _final_field_errors(found) / 2 + rounding).any():
            return Findings.skipped(
                "mesh", "elements of degree 2 and 3 disagree too much to judge it"
            )
    error = call.judge(found, window, found.scale)
    messages = []
    if error.is_large:
        remedy = f"Refine the mesh, or use discretization='fem' with degree={degrees[0]}"
        remedy = "Use more cells" if model.unknowns.is_modal else remedy
        messages.append(
            f"The mesh is too coarse: with discretization={model.settings['discretization']!r}, "
            f"{call.describe(found, error)}. {remedy}."
        )
    notes = [f"The mesh was checked: {call.verdict(error)}.", *error.chaos_notes("mesh")]
    return Findings(window.frames, mesh=found, notes=notes, warnings=messages)


def _reference_degrees(model: DiscreteModel) -> list[int]:
    """Where upwinding is needed, Galerkin's method may oscillate. Two degrees then disagree."""
    advects = any(e.velocity is not None or e.extra_form for e in model.equations.species)
    if advects and model.settings["discretization"] in ("upwind", "fv"):
        return [2, 3]
    return [_degree(model) + 1]


def _degree(model: DiscreteModel) -> int:
    """Finite volumes have about as many unknowns as elements of degree 1."""
    return max(int(model.settings["degree"]), 1)


def _final_field_errors(found: Comparison) -> np.ndarray:
    """The typical error of one path at the last frame, for each species."""
    return found.of_paths(1)[-1, : found.species, MEAN]
