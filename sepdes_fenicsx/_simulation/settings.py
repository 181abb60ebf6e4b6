"""Builds the scheme and the worker pool from the keywords of a Simulation, and chooses seeds."""

import contextlib
import math
import secrets
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field

from mpi4py import MPI

from .. import _registry
from .._contracts import Backend, Integrator
from .._diagnostics import check_model
from .._discretization import DiscreteModel, ModelVariants, discretize
from .._errors import integer
from .._parallel import background, collective_call, cores_and_memory, warn
from .._problem import Problem
from .._stepping import (
    Scheme,
    Steps,
    TimeGrid,
    WorkerPool,
    block_width,
    one_blas_thread,
    separate_width,
)

SHARED_VALUES = 4_000_000  # Of a round, if its paths share matrices that change with the steps.
COUNTER_LIMIT = 2**32  # The generator counts paths and steps in 32 bits each.


@dataclass(frozen=True)
class Settings:
    """The keywords of a Simulation, which the studies take too."""

    integrator: Integrator | str = "setdm1"
    backend: Backend | str = "auto"
    discretization: str = "fem"
    degree: int = 1
    projection: str = "nodal"
    noise_dt: float | None = None
    threads: int | None = None
    block_size: int | None = None
    paths_comm: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_WORLD)

    def scheme(self, problem: Problem, dt: Steps) -> Scheme:
        steps = TimeGrid.of(dt, self.noise_dt).settings()
        integrator = _registry.resolve("integrator", self.integrator)
        backend = _registry.resolve("backend", self.backend)
        with self.discretizing(problem) as model:
            return Scheme(model, integrator, backend, **steps)

    @contextlib.contextmanager
    def discretizing(self, problem: Problem) -> Iterator[DiscreteModel]:
        """The model. The set-up of its noise may go on in threads until the block ends."""
        for name, count in [("threads", self.threads), ("block_size", self.block_size)]:
            integer(1 if count is None else count, name)
        one_thread = self.threads == 1 or MPI.COMM_WORLD.size > 1
        # Anything but a Problem is refused in `discretize`.
        comm = problem.domain.mesh.comm if isinstance(problem, Problem) else MPI.COMM_SELF
        blas = one_blas_thread if one_thread else contextlib.nullcontext
        with (
            collective_call(comm),
            blas(),
            background(self.threads or cores_and_memory.cores()) as defer,
        ):
            model = discretize(problem, self.discretization, self.degree, self.projection, defer)
            with model.inputs.loaded():
                check_model(model)
            yield model

    def pool(self, scheme: Scheme, alone: bool = False, in_memory: int = 0) -> WorkerPool:
        """The workers for one call. With `alone`, other groups of ranks take no part.

        `in_memory` is the number of paths, if they are all kept at once.
        """
        variants, width = ModelVariants(scheme.model), None
        if in_memory and (variants.per_path() or scheme.has_matrices_per_path):
            width = in_memory  # A block keeps only as many matrices as fit.
        elif scheme.has_matrices_per_path:
            width = separate_width(scheme)
        return self.workers(scheme.model, scheme.backend, alone, width)

    def workers(
        self, model: DiscreteModel, backend: Backend, alone: bool, width: int | None = None
    ) -> WorkerPool:
        mesh, rows = model.unknowns.comm, model.unknowns.total
        threads = 1 if "one-thread" in backend.needs else self.threads
        shares = mesh.size if model.linear.is_gathered else 1
        usual = shares * block_width(math.ceil(shares * rows / mesh.size))
        variants, width = ModelVariants(model), self.block_size or width
        all_ranks = mesh if alone else self.paths_comm
        shared = 16 * min(SHARED_VALUES // (16 * rows), 16)
        # Each round repeats the set-up of every step. So it is wide, but its blocks fit the cache.
        if not width and variants.change_with_steps and shared > usual:
            return WorkerPool(mesh, all_ranks, threads, shared, (usual, variants.kept_steps))
        return WorkerPool(mesh, all_ranks, threads, int(width or usual))


def check_counts(*counts: int) -> None:
    if max(counts) > COUNTER_LIMIT:
        raise ValueError(f"At most {COUNTER_LIMIT} paths and steps of noise_dt are possible.")


def choose_seed(
    seed: int | None, pool: WorkerPool, model: DiscreteModel, paths: range = range(COUNTER_LIMIT)
) -> int:
    """The user's seed, or a fresh one that all ranks share. It is printed if it matters."""
    if seed is not None:
        seed = integer(seed, "seed", minimum=0)
        used = (p for s, p in model.equations.history if s == seed and model.equations.noises)
        if any(p.start < paths.stop and paths.start < p.stop for p in used):
            message = (
                f"initial comes from a run with seed={seed}. Time starts at 0 again, so this one "
                "repeats the same noise. Use another seed."
            )
            warn(pool.all_ranks, message)
        return seed
    seed = pool.all_ranks.bcast(secrets.randbits(48))
    if pool.is_root and model.equations.random:
        print(f"No seed was given. Repeat this with seed={seed}.", file=sys.stderr)
    return seed
