"""Strong convergence in the mesh width."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._contracts import Integrator
from .._discrete.model import Model
from .._equation.problem import Problem
from .._errors import multiple, positive
from .._linalg.kernels import Block
from .._run.brownian import choose_seed
from .._run.simulation import Simulation
from .._run.team import one_blas_thread
from .arguments import Integrators, check_shareable, labelled, path_count, several
from .coupled import Comparison, Ladders, Schemes, measure
from .exact import Exact
from .result import ConvergenceResult, mesh_width, summarise


def mesh_convergence(
    problems: Iterable[Problem],
    T: float,
    dt: float,
    *,
    integrators: Integrators = None,
    paths: int,
    seed: int | None = None,
    reference: Callable[..., Any] | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> ConvergenceResult:
    """Root mean square L² errors at T, and their orders in the mesh width, on the same noise.

    Args:
        problems: one equation on several meshes of one domain. They need not be nested.
        reference: an exact solution, as for `convergence`. By default the finest mesh is the
            reference, and the result holds the others.

    The other arguments are those of `convergence`.
    """
    named = labelled(integrators, keywords)
    steps = multiple(T, "T", positive(dt, "dt"), "dt")
    if reference is not None and (isinstance(reference, Integrator) or not callable(reference)):
        raise TypeError(
            f"reference must be a function that gives the exact solution, but is {reference!r}. "
            "Leave it out to compare with the finest mesh."
        )
    exact = None if reference is None else Exact(reference, T)
    problems = several(problems, "problems", 2 if exact else 3)
    _check_alike(problems)
    widths = [mesh_width(problem) for problem in problems]
    if (np.diff(np.log(sorted(widths))) < 1e-6).any():
        raise ValueError(
            f"Two of problems have the same mesh width (the largest cell diameter): {widths}. "
            "Refine each mesh everywhere."
        )

    first = next(iter(named.values()))
    simulations = [Simulation(problem, dt, integrator=first, **keywords) for problem in problems]
    finest = simulations[int(np.argmin(widths))]
    fine, draws = finest._model, finest._scheme.draws
    paths = path_count(paths, fine.problem, steps * draws)
    schemes = {one._model: Schemes(one._scheme) for one in simulations}
    compared = {m: h for m, h in zip(schemes, widths, strict=True) if exact or m is not fine}
    # Whatever the reference, meshes of different domains are refused here.
    transfers = {m: _Transfer(m, fine, h) for m, h in compared.items() if m is not fine}
    with one_blas_thread():
        measured = [schemes[m].get(one, dt) for one in named.values() for m in compared]
        references = [] if exact else [schemes[fine].get(one, dt) for one in named.values()]

    def compare(ladders: Ladders) -> Comparison:
        states = [(one.model, ladders[one.model].state(one)) for one in measured]
        if exact:
            on = {model: exact.state(ladder) for model, ladder in ladders.items()}
            return [m.squared_norms(u - on[m]) for m, u in states], [on[fine]] * len(named)
        truths = [*map(ladders[fine].state, references)]
        errors = (transfers[m](u) - truths[i // len(compared)] for i, (m, u) in enumerate(states))
        return [fine.squared_norms(error) for error in errors], truths

    with finest._team() as team:
        seed = choose_seed(seed, team.everyone, fine.problem)
        if exact:
            exact.rehearse(team, measured[0], draws)
        measurement = measure(
            team,
            measured,
            references,
            compare,
            seed=seed,
            paths=paths,
            draws=draws,
            steps=steps,
            progress=progress,
        )
    description = "the exact solution" if exact else f"the mesh of width {min(widths):.4g}"
    dts, widths = [dt] * len(compared), list(compared.values())
    return summarise(list(named), dts, widths, measurement, fine, description, seed, team.is_root)


class _Transfer:
    """Interpolates blocks from a coarse model, of the given mesh width, to a fine one."""

    def __init__(self, coarse: Model, fine: Model, width: float) -> None:
        self._coarse, self._fine = coarse, fine
        self._source, self._target = fem.Function(coarse.V), fem.Function(fine.V)
        self._cells = np.arange(len(fine.V.dofmap.list), dtype=np.int32)
        # A coarse polygon misses a rim of a curved domain, and is extrapolated there.
        rim = width / 4
        self._points = fem.create_interpolation_data(fine.V, coarse.V, self._cells, padding=rim)
        uncovered = fine.comm.allreduce((np.asarray(self._points.src_owner) < 0).any(), MPI.LOR)
        if uncovered or np.abs(coarse.nodes.bounds - fine.nodes.bounds).max() > rim:
            raise ValueError(
                f"The mesh of width {width:.4g} and the finest one cover different domains. "
                "Give problems on meshes of one domain."
            )

    def __call__(self, u: Block) -> Block:
        coarse, fine = self._coarse, self._fine
        out = np.empty((fine.rows, u.shape[1]))
        for source, target in zip(coarse.species(u), fine.species(out), strict=True):
            for path in range(u.shape[1]):
                self._source.x.array[: coarse.size] = source[:, path]
                self._source.x.scatter_forward()
                self._target.interpolate_nonmatching(self._source, self._cells, self._points)
                target[:, path] = self._target.x.array[: fine.size]
        return out


def _check_alike(problems: Sequence[Any]) -> None:
    for problem in problems:
        check_shareable(problem, "Each of problems")
    first, *others = map(_traits, problems)
    for other in others:
        for trait, value in first.items():
            if other[trait] != value:
                raise ValueError(
                    f"problems differ in their {trait}: {value} and {other[trait]}. Build them "
                    "with one function that takes the mesh."
                )


def _traits(problem: Problem) -> dict[str, Any]:
    mesh = problem.domain.mesh
    return {
        "dimensions": (mesh.topology.dim, mesh.geometry.dim),
        "numbers of ranks": mesh.comm.size,
        "species": [equation.name for equation in problem._equations],
        "noisy species": problem._driver,
        # Equal functions that were made separately differ by their addresses.
        "noise": re.sub(r" at 0x\w+", "", repr(problem._noises)),
    }
