"""Warns of data that the mesh or the time step does not resolve.

Pilot paths cannot replace this: a narrow source or a short pulse may fall between the nodes or the
steps of both of their schemes, or between their windows, and they check the mesh only on request.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl

from .._discretization import BoxNodes, CellPoints, DiscreteModel
from .._mesh import midpoint, owned_cells
from .._parallel import global_max, global_sum
from .._problem import (
    Equation,
    Expr,
    NumpyData,
    NumpyEvaluator,
    TerminalValues,
    argument_name,
    is_random,
)
from .._stepping import TimeGrid
from .cell_sampling import SamplingRule, sample_cells, scattered_points
from .form_quadrature import check_weights
from .integral_comparison import (
    TOLERANCE,
    check_coefficient,
    compare_integrals,
    warn_unresolved,
    worst_error_in_space,
)
from .process_steps import check_process_steps
from .table_range import check_reach, check_table_covers_mesh

type SpeciesValues = dict[Expr, float]

MAX_VALUES = 2**20  # Of one datum over time. Longer runs are checked at their start alone.
MAX_CALLS = 2**11  # Of a NumPy function, unless that leaves under four for each step.
MAX_MODE_SUMS = 2**16  # Of a noise, times the cells that are looked at.
GOLDEN_RATIO = 0.618033989
AFTER_START = 1e-9  # A step sees the time just after its start.


@dataclass(frozen=True)
class CheckedDatum:
    """An argument of the problem, how it is discretized, and its facets if it has any."""

    name: str
    values: NumpyEvaluator
    rule: SamplingRule
    entities: np.ndarray | None = None


class ResolutionCheck:
    """Warns of unresolved data: of steady ones at once, of others once for each length of run."""

    def __init__(self, model: DiscreteModel, grid: TimeGrid) -> None:
        self._model, self._grid, self._mesh = model, grid, model.equations.domain.mesh
        self._is_fv = model.settings["discretization"] == "fv"
        degree = self._degree = 0 if self._is_fv else int(model.settings["degree"])
        self._rule = SamplingRule(
            degree, 2 * degree + 2 if model.settings["projection"] == "l2" else None
        )
        self._timed: list[CheckedDatum] = []
        self._checked_lengths: set[int] = set()
        self._are_steps_chosen = False
        self._fluxes = {
            argument_name(keyword, e.name): NumpyEvaluator(flux, self._mesh)
            for e in model.equations.species
            for keyword, flux in [("flux", e.flux), *(("noise_flux", s) for s in e.noise_fluxes)]
            if flux is not None
        }
        for name, flux in self._fluxes.items():
            check_table_covers_mesh(flux, name)
        for e in model.equations.species:
            if e.diffusivity is not None:
                gradients = 2 * (degree - self._mesh.ufl_cell().is_simplex)
                rule = SamplingRule(
                    0, None if self._is_fv else _quadrature_degree(e.diffusivity, gradients)
                )
                check_coefficient(
                    e.diffusivity, self._mesh, argument_name("diffusivity", e.name), rule
                )
                check_table_covers_mesh(
                    NumpyEvaluator(e.diffusivity, self._mesh), argument_name("diffusivity", e.name)
                )
            if e.initial is not None and not is_random(e.initial):
                initial = NumpyEvaluator(e.initial, self._mesh)
                self._check_in_space(
                    CheckedDatum(argument_name("initial", e.name), initial, self._rule), np.zeros(1)
                )
            V = model.unknowns.nodes.V
            for form in e.extra(*(symbols := (ufl.TrialFunction(V), ufl.TestFunction(V)))):
                check_weights(form, symbols, self._mesh, argument_name("extra_form", e.name))
            for datum in self._data(e):
                if datum.values.timed:
                    self._timed.append(datum)
                else:
                    self._check_in_space(datum, np.zeros(1))
        for k in range(len(model.equations.noises)):
            self._check_noise(k)

    def use_chosen_steps(self, grid: TimeGrid) -> None:
        """Such steps follow all data that depend on the time alone."""
        self._grid, self._checked_lengths, self._are_steps_chosen = grid, set(), True

    def check_run(self, steps: int) -> None:
        if steps not in self._checked_lengths:
            self.check_tables_until(self._grid.time(steps))
            check_process_steps(self._model, self._grid, steps)
            for datum in self._timed:
                if datum.values.spatial or not self._are_steps_chosen:
                    self._check_in_space(datum, self._check_in_time(datum, steps))
            self._checked_lengths.add(steps)

    def check_tables_until(self, end: float) -> None:
        """Warns if a run until the time `end` goes beyond a table."""
        equations = self._model.equations
        data = [*((datum.name, datum.values) for datum in self._timed), *self._fluxes.items()]
        for source in (item for e in equations.species for item in e.sources or []):
            data.append((f"rate of {source.name}", NumpyEvaluator(source.rate, self._mesh)))
        for name, values in data:
            check_reach(values, name, equations.time, end)

    def _data(self, e: Equation) -> Iterator[CheckedDatum]:
        mesh, degree = self._mesh, self._degree

        def in_form(data: Expr | NumpyData) -> SamplingRule:
            if isinstance(data, NumpyData):
                return SamplingRule(max(degree, 1))
            return SamplingRule(1, 4 if self._is_fv else max(_quadrature_degree(data, degree), 2))

        yield CheckedDatum(
            argument_name("drift", e.name), NumpyEvaluator(e.drift, mesh), self._rule
        )
        for term in e.noise_terms:
            b, part = NumpyEvaluator(term.coefficient, mesh), term.noise.boundary
            if part:
                name = part.argument_name("noise_coefficient")
                yield CheckedDatum(name, b, in_form(term.coefficient), part.entities)
            else:
                yield CheckedDatum(argument_name("noise_coefficient", e.name), b, self._rule)
        if (q := e.velocity) is not None and NumpyEvaluator(q, mesh).spatial:
            speed = NumpyEvaluator(ufl.sqrt(ufl.dot(q, q)), mesh)
            yield CheckedDatum(
                f"speed of the {argument_name('velocity', e.name)}", speed, in_form(q)
            )
        for part in e.boundary:
            for keyword, data in [("g", part.g), ("alpha", part.alpha)]:
                if data is not None:
                    rule = SamplingRule(degree) if part.dirichlet and degree else in_form(data)
                    name = f"{keyword} of {part.name}"
                    yield CheckedDatum(name, NumpyEvaluator(data, mesh), rule, part.entities)

    def _check_in_space(self, datum: CheckedDatum, times: np.ndarray) -> None:
        data = datum.values
        check_table_covers_mesh(data, datum.name)
        if not data.spatial or (datum.entities is not None and self._mesh.topology.dim == 1):
            return
        found = worst_error_in_space(data, datum.rule, datum.entities, times, self._states(data))
        if found and not self._modes_resolve(data, times):
            worst, t = found[0], self._grid.time(self._grid.nearest_index(found[1]))
            figures = f"at t = {t:.6g}, {worst}" if data.timed else str(worst)
            remedy = "Refine the mesh where it varies, or spread it over several cells."
            warn_unresolved(self._mesh, "The mesh", datum.name, figures, remedy)

    def _modes_resolve(self, data: NumpyEvaluator, times: np.ndarray) -> bool:
        """Whether a spectral model holds data that its nodes, joined by lines, would miss."""
        nodes, mesh, cells = self._model.unknowns.nodes, self._mesh, owned_cells(self._mesh)
        if not isinstance(nodes, BoxNodes):
            return False
        inside = scattered_points(mesh.basix_cell(), 4)
        points = CellPoints(nodes.grid, mesh, cells, inside, np.ones(len(inside)))
        at_nodes = data.leaves(cells, nodes.V.element.interpolation_points)
        between, misfit, variation = data.leaves(cells, inside, original=True), 0.0, 0.0
        for t, state in itertools.product(times[:, None], self._states(data)):
            values = nodes.average(data(at_nodes, t, state).reshape(len(cells), -1))
            misfit += nodes.misfit(values, points, data(between, t, state)[0])
            variation += np.ptp(values)
        return misfit < TOLERANCE / 2 * variation

    def _check_in_time(self, datum: CheckedDatum, steps: int) -> np.ndarray:
        """Compares the steps with finer times at a few points. Returns times to check in space."""
        data, grid, states = datum.values, self._grid, self._states(datum.values)
        comm, leaves = self._mesh.comm, self._probe_points(datum, grid.time(steps) / 2, states[-1])
        keys = np.concatenate(comm.allgather(self._random_keys(leaves["x"])))
        distinct = np.unique(keys, return_index=True)[1]

        def at_probes(times: np.ndarray, state: SpeciesValues) -> np.ndarray:
            """Each rank evaluates its own points. All get all values, and so decide alike."""
            return np.concatenate(comm.allgather(data(leaves, times, state).T))[distinct]

        count, spaced = len(distinct), np.floor(steps * (np.arange(4) * GOLDEN_RATIO % 1))
        if not count:
            return np.zeros(1)
        budget = MAX_CALLS if isinstance(data.data, NumpyData) else MAX_VALUES // 4 // count
        per_step = int(np.clip(budget // steps, 4, 512))
        steps = min(steps, MAX_VALUES // (per_step * count))
        starts = grid.times(np.append(np.arange(steps) + AFTER_START, steps - AFTER_START))
        shifts = (np.arange(steps)[:, None] + 1) * GOLDEN_RATIO % 1
        fine = grid.times(
            (np.arange(steps)[:, None] + (np.arange(per_step) + shifts) / per_step).ravel()
        )
        weights = np.repeat(np.diff(grid.times(np.arange(steps + 1))), per_step) / per_step
        for state in states:
            errors = []
            for ends, true in zip(at_probes(starts, state), at_probes(fine, state), strict=True):
                # What the start and the end of the run cut off is a plain error of first order.
                excused = [(grid.dt(0) / 2, ends[1]), (grid.dt(steps - 1), ends[-1])]
                discrete = np.repeat(ends[:-1], per_step)
                errors.append(compare_integrals(discrete, true, weights, excused=excused))
            if sum(g.error for g in errors) > TOLERANCE * sum(g.variation for g in errors):
                worst = max(errors, key=lambda g: g.error)
                where = " at one point" if count > 1 else ""
                figures = f"over 0 < t < {grid.time(steps):.6g}{where}, {worst}"
                remedy = "Use a dt that puts several steps into each pulse or period."
                warn_unresolved(self._mesh, str(grid), datum.name, figures, remedy)
                break
        # A source may be on for a short while alone: that is when some part of it is largest.
        parts = data.parts(leaves, starts[:-1], states[-1])[::-1]
        sizes = (np.nan_to_num(abs(1.0 * part)).max(axis=1, initial=0) for part in parts)
        peaks = [int(np.argmax(global_sum(comm, size, MPI.MAX))) for size in sizes]
        return grid.times(np.array([*dict.fromkeys([*spaced, *peaks])][:10]) + AFTER_START)

    def _probe_points(self, datum: CheckedDatum, t: float, state: SpeciesValues) -> TerminalValues:
        """This rank's share of a few points of the datum: scattered, and where its parts peak."""
        data, comm = datum.values, self._mesh.comm
        found = sample_cells(self._mesh, datum.rule, 0, datum.entities)
        every = [data.leaves(p.cells, p.coarse) for p in found]
        leaves = {k: np.concatenate([item[k] for item in every], axis=-1) for k in every[0]}
        key = self._random_keys(leaves["x"])
        scores = [key]
        if data.spatial or len(leaves) > 1:
            parts = data.parts(leaves, np.array([t]), state)[::-1][:24]
            scores += [key * 7**k % 1 for k in range(1, 8)] + [abs(1.0 * p[0]) for p in parts]
        best = []
        for score in map(np.nan_to_num, scores):
            tied = score == global_max(comm, score)
            best += [*np.flatnonzero(tied & (key == global_max(comm, key[tied])))[:1]]
        chosen = np.unique(np.array(best, dtype=int))
        return {name: values[..., chosen] for name, values in leaves.items()}

    def _check_noise(self, k: int) -> None:
        """Warns if noise k varies within a cell, since each point stands for its whole cell."""
        model, mesh = self._model, self._mesh
        sampler, equations = model.increments.samplers[k], model.equations
        covariance = sampler.covariance
        driven = [
            e for e, own in zip(equations.species, equations.noise_indices, strict=True) if k in own
        ]
        if covariance is None or all(e.diffusivity is None for e in driven):
            return
        # A sum over many modes is costly, and much the same in any cell.
        modes = sampler.report.get("modes")
        count = min(
            16, MAX_MODE_SUMS // max(math.prod(modes), 1) if isinstance(modes, list) else 16
        )
        if not count:
            return
        where = NumpyEvaluator(ufl.as_ufl(0), mesh)
        (p,) = sample_cells(mesh, self._rule, 32 * mesh.comm.allreduce(len(owned_cells(mesh))))
        # Large cells are the likelier to be chosen.
        keys = self._random_keys(where.leaves(p.cells, midpoint(mesh))["x"]) / p.weights
        last = np.sort(np.concatenate(mesh.comm.allgather(np.sort(keys)[:count])))[:count][-1]
        cells, points = p.cells[keys <= last][:count], np.vstack([p.coarse, p.fine])
        y, sums = where.leaves(cells, points)["x"], np.zeros(3)
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # No run needs it.
            values = covariance(np.repeat(y[:, :: len(points)], len(points), axis=1), y)
            coarse, fine = np.hsplit(np.reshape(values, (len(cells), -1)), [len(p.coarse)])
            sums[:] = np.sum(coarse @ p.to_fine.T), fine.sum(), fine.size
        discrete, true, volume = global_sum(mesh.comm, sums)
        # A constant on each cell is far from the covariance well before the variance suffers.
        if discrete > (2 if self._is_fv else 1.5) * abs(true):
            figures = (
                f"its mean covariance within a cell comes out as {discrete / volume:.3g}, but is "
                f"about {true / volume:.3g}, which inflates the variance of the solution"
            )
            remedy = "Refine the mesh until its cells are shorter than the correlation length."
            warn_unresolved(
                mesh, "The mesh", argument_name("noise", driven[0].name), figures, remedy
            )

    def _random_keys(self, x: np.ndarray) -> np.ndarray:
        """A number in [0, 1) for each point, which looks random and is free of units and ranks."""
        low, high = self._model.unknowns.nodes.bounds
        grid = np.rint((x[: len(low)].T - low) * (np.pi * 2**16 / np.max(high - low)))
        return np.sum(grid * np.sqrt([2, 3, 5])[: len(low)], axis=1) ** 2 % np.pi / np.pi

    def _states(self, data: NumpyEvaluator) -> list[SpeciesValues]:
        """Values of the species to check a term at: 0 shows sources, a typical state rates."""
        return [{}, self._typical_state] if data.unknowns else [{}]

    @functools.cached_property
    def _typical_state(self) -> SpeciesValues:
        mesh, state = self._mesh, {}
        for i, e in enumerate(self._model.equations.species):
            data = NumpyEvaluator(ufl.as_ufl(0) if e.initial is None else e.initial, mesh)
            values = data(data.leaves(owned_cells(mesh), midpoint(mesh)), np.zeros(1))
            state[e.u] = GOLDEN_RATIO ** (i + 1) * (
                global_max(mesh.comm, np.nan_to_num(abs(values))) or 1.0
            )
        return state


def _quadrature_degree(data: Expr, others: int) -> int:
    """Of the quadrature in a form, where the data multiply a polynomial of degree `others`."""
    return int(min(ufl.algorithms.estimate_total_polynomial_degree(data) + others, 30))
