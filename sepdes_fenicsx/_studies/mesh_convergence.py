"""Strong convergence in the mesh width."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._contracts import Integrator
from .._discretization import DiscreteModel, ModalUnknowns
from .._errors import multiple, positive
from .._linalg import Block
from .._problem import Function, Parameter, Problem, quantiles
from .._simulation import Settings
from .arguments import Integrators, check_shareable, labelled, several
from .convergence_result import ConvergenceResult, mesh_width
from .exact_reference import ExactSolution
from .strong_errors import study


def mesh_convergence(
    problems: Iterable[Problem],
    T: float,
    dt: float,
    *,
    integrators: Integrators = None,
    paths: int,
    seed: int | None = None,
    reference: Function | None = None,
    progress: bool | None = None,
    **keywords: Any,
) -> ConvergenceResult:
    """Measures the root mean square L² errors at time T, and their orders in the mesh width.

    Args:
        problems: one equation on three or more meshes of one domain, which need not be nested.
            With an exact solution, two are enough. The noise must be `mesh_independent`.
        T: the final time.
        dt: the time step on all meshes.
        integrators: names or instances, or a dict of them by label. The default is "setdm1".
        paths: the number of paths to average over. All meshes get the same ones.
        seed: fixes the paths. Without one, a new one is taken and reported.
        reference: an exact solution, as for `convergence`. By default the finest mesh is the
            reference, and the result holds the others.
        progress: whether to show a bar. By default, long work shows one.
        keywords: those of `Simulation`.

    Returns:
        A `ConvergenceResult`, which prints as a table.

    Raises:
        ValueError: if the problems differ in more than their meshes, or two have the same width.
        BlowUpError: if a path blows up.

    Example:
        >>> def problem(cells):
        ...     rod = sx.box(1.0, cells)
        ...     return sx.Problem(rod, diffusivity=0.1, initial=lambda x: np.cos(np.pi * x[0]))
        >>> problems = [problem(8), problem(16), problem(128)]
        >>> study = sx.mesh_convergence(problems, T=1.0, dt=0.1, paths=1, seed=1)
        >>> round(study.orders["setdm1"], 1)
        2.0
    """
    named = labelled(integrators, keywords)
    multiple(T, "T", positive(dt, "dt"), "dt")
    if reference is not None and (isinstance(reference, Integrator) or not callable(reference)):
        raise TypeError(
            f"reference must be a function that gives the exact solution, but is {reference!r}. "
            "Leave it out to compare with the finest mesh."
        )
    exact = None if reference is None else ExactSolution(reference, T)
    problems = several(problems, "problems", 2 if exact else 3)
    _check_alike(problems)
    widths = [mesh_width(problem.domain.mesh) for problem in problems]
    if (np.diff(np.log(sorted(widths))) < 1e-6).any():
        raise ValueError(
            f"Two of problems have the same mesh width (the largest cell diameter): {widths}. "
            "Refine each mesh everywhere."
        )

    settings = Settings(next(iter(named.values())), **keywords)
    schemes = {h: settings.scheme(problem, dt) for h, problem in zip(widths, problems, strict=True)}
    fine = schemes[min(widths)]
    # Whatever the reference, meshes of different domains are refused here.
    moves = {
        s.model: _Transfer(s.model, fine.model, h) for h, s in schemes.items() if s is not fine
    }
    coarse = [(scheme, dt) for scheme in schemes.values() if exact or scheme is not fine]
    truth = exact or named.values()
    words = "the exact solution" if exact else f"the mesh of width {min(widths):.4g}"
    return study(settings, named, coarse, (fine, dt), truth, words, moves, T, paths, seed, progress)


class _Transfer:
    """Interpolates blocks from a coarse model, of the given mesh width, to a fine one."""

    def __init__(self, coarse: DiscreteModel, fine: DiscreteModel, width: float) -> None:
        self._coarse, self._fine = coarse.unknowns, fine.unknowns
        source, target = coarse.unknowns.nodes, fine.unknowns.nodes
        self._sources = [fem.Function(source.V) for _ in coarse.unknowns.names]
        self._target = fem.Function(target.V)
        self._cells = np.arange(len(target.V.dofmap.list), dtype=np.int32)
        # A coarse polygon misses a rim of a curved domain, and is extrapolated there.
        rim = width / 4
        self._points = fem.create_interpolation_data(target.V, source.V, self._cells, padding=rim)
        uncovered = target.comm.allreduce((np.asarray(self._points.src_owner) < 0).any(), MPI.LOR)
        if uncovered or np.abs(source.bounds - target.bounds).max() > rim:
            raise ValueError(
                f"The mesh of width {width:.4g} and the finest one cover different domains. "
                "Give problems on meshes of one domain."
            )

    def __call__(self, u: Block) -> Block:
        if isinstance(self._coarse, ModalUnknowns):
            return self._coarse.interpolated(u, self._fine)
        out = np.empty((self._fine.rows, u.shape[1]))
        for path in range(u.shape[1]):
            self._coarse.assign(self._sources, u[:, path])
            for source, part in zip(self._sources, self._fine.split(out), strict=True):
                self._target.interpolate_nonmatching(source, self._cells, self._points)
                part[:, path] = self._target.x.array[self._fine.nodes.periodic_map.kept]
        return out


def _check_alike(problems: Sequence[Problem]) -> None:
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


def _traits(problem: Problem) -> dict[str, object]:
    mesh = problem.domain.mesh
    return {
        "dimensions": (mesh.topology.dim, mesh.geometry.dim),
        "periods": [
            [float(f"{x:.4g}") for x in row] for row in problem.domain.periodic_facets.periods
        ],
        "numbers of ranks": mesh.comm.size,
        "species": [equation.name for equation in problem.equations.species],
        "noisy species": problem.equations.noise_indices,
        "noise": _described([w.model for w in problem.equations.noises]),
        "parameters": {p.name: _law(p) for p in problem.equations.parameters},
    }


def _law(parameter: Parameter) -> object:
    if parameter.distribution is not None:
        quartiles = quantiles(parameter.distribution, np.array([0.25, 0.5, 0.75]))
        return f"quartiles {quartiles.tolist()}"
    if parameter.process:
        return _described(parameter.noise), parameter.deviation, parameter.process.correlation_time
    given = f" given {parameter.measurements.by_point}" if parameter.measurements else ""
    return _described(parameter.noise or parameter.nominal) + given


def _described(value: object) -> str:
    """Equal functions that were made separately differ by their addresses."""
    return re.sub(r" at 0x\w+", "", repr(value))
