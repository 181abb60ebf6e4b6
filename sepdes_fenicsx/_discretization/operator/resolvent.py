"""Solves with I − γ(A + J) on the nodes, where the Jacobian J and γ differ by path."""

import functools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..._errors import PluginError, ToleranceError, positive
from ..._linalg import (
    BandedSolver,
    Block,
    Map,
    WeightedBlocks,
    choose_solver,
    gmres,
    kernels,
)
from ..._parallel import global_sum
from .jacobian import Jacobian
from .linear_part import LinearPart
from .preconditioner import JacobianPreconditioner

CYCLES = 8  # Of restarted GMRES.

type Attempt = tuple[Block, np.ndarray]
"""A solution, and which of its paths meet the tolerance."""


class ResolventSetup:
    """What all solves with I − γ(A + J) share: the matrices, the solver and its factors."""

    def __init__(self, linear: LinearPart, step: float) -> None:
        groups, self.step, self.radius = linear.groups, step, linear.radius(step)
        self.factors = functools.lru_cache(6 * len(groups))(
            lambda k, gamma: groups[k].pencil.factorise(gamma)
        )
        self.M, self.S = linear.evolving_mass, linear.evolving_stiffness()
        pattern, fields = abs(self.M) + abs(self.S.K), len(linear.evolving)
        is_dense = self.S.terms or linear.unknowns.is_modal
        name = choose_solver(pattern, "per path, dense" if is_dense else "per path", fields)
        linear.solver_log.add(name)
        self.band = BandedSolver(self.M, self.S.K, fields) if name == "banded LU" else None


class JacobianResolvent:
    """(I − γ(A + J))⁻¹ by banded LU or GMRES. Paths on which those fail get sparse factors.

    The L² error of each species is at most `tol` times its norm, or what rounding leaves.
    """

    def __init__(
        self,
        linear: LinearPart,
        setup: ResolventSetup,
        J: Jacobian | None,
        dt: float | np.ndarray,
        tol: float,
    ) -> None:
        if not isinstance(J, Jacobian):
            raise PluginError(
                "system.resolvent takes a number dt, or a dt and J = system.jacobian(t, u), but "
                f"got a {type(J).__name__} for J."
            )
        if np.shape(dt) not in [(), (J.paths,)] or not np.all(np.isfinite(dt) & (np.array(dt) > 0)):
            raise PluginError(
                f"system.resolvent with J needs a dt above 0, or one for each path, but got {dt!r}."
            )
        gamma = np.full(J.paths, dt, dtype=float)
        self._linear, self._setup, self._J = linear, setup, J.finite()
        self._gamma, self._tol = gamma, positive(tol, "tol")
        self._comm, self._one_species = linear.M.comm, len(linear.pencils) == 1
        place = linear.evolving.index
        self._entries = {(place(i), place(j)): e for (i, j), e in self._J.entries.items()}
        self._factors: dict[int, Map] = {}

    def __call__(
        self, v: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        v = kernels.checked(v, self._linear.unknowns.rows, len(self._gamma))
        blown = np.zeros(v.shape[1])
        blown[kernels.blown_up(v)] = 1
        # A path that has blown up stays NaN, for the caller to report.
        if (blown := global_sum(self._comm, blown, MPI.MAX)).any():
            v = np.where(blown, 0, v)
        with np.errstate(all="ignore"):
            if self._J.loads:  # The faster solvers take only a pointwise J.
                x, met = v, np.zeros(v.shape[1], bool)
            elif self._setup.band:
                x, met = self._refined(self._banded, v)
            else:
                x, met = self._iterated(v)
            if not met.all():
                direct = functools.partial(self._sparse, np.flatnonzero(~met).tolist())
                exact, met_now = self._refined(direct, np.where(met, 0, v))
                if not met_now.all():
                    raise ToleranceError(
                        f"I − dt(A + J) is too near to singular for a tolerance of {self._tol:g}: "
                        "a mode grows at a rate of about 1/dt. Use a smaller dt."
                    )
                x = np.where(met, x, exact)
        return kernels.combine([(np.where(blown, np.nan, scale), x), *plus], out)

    def _iterated(self, v: Block) -> Attempt:
        P, nodes = self._preconditioner, self._linear.unknowns.nodes
        residual = b = P.right_side(v)
        x, stalled = np.zeros_like(b), np.zeros(b.shape[1], bool)
        errors = self._norms(b)
        sizes = errors if self._one_species else self._J.sizes([b], self._gamma)
        met, goals = ~errors.any(axis=0), self._tol / P.gain * sizes / 2
        for cycle in range(CYCLES):
            inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-140)
            weights = np.concatenate([np.outer(nodes.weights, row**2) for row in inverse])
            wanted = np.where(inverse > 0, goals * inverse, np.inf).min(axis=0)
            reduction = np.clip(wanted / np.linalg.norm(errors * inverse, axis=0), 1e-7, 0.1)
            z, remaining = gmres(
                P.rest_after_W, residual, weights, reduction + met + stalled, self._comm
            )
            x += P.W(z) if P.W else z
            norms = self._norms(x)
            goals = self._tol / P.gain * norms
            # For a modest reduction, the residual that GMRES reports can be trusted.
            modest = self._one_species and cycle == 0 and reduction.min() > 1e-6
            if modest and (remaining * errors <= goals).all():
                return x, np.ones_like(met)
            residual = kernels.combine([(1, b), (-1, x), (-1, P.rest(x))])
            errors = self._norms(residual)
            if not self._one_species and (errors > goals).any():
                goals += 1e-15 / P.gain * self._J.sizes([x], self._gamma)
            met = (errors <= goals).all(axis=0)
            stalled |= ~met & ~(remaining < 0.2)
            if (met | stalled).all():
                break
            sizes, goals = np.maximum(norms, errors), goals / 2
        return x, met

    def _refined(self, solve: Map, v: Block) -> Attempt:
        x, A, gamma = solve(v), self._linear.apply, self._gamma
        floor = 1e-15 * (500 + gamma * self._setup.radius)
        if self._one_species:  # Factors are backward stable, so only a large result can be far off.
            sizes, given = self._norms(x)[0], self._norms(v)[0]
            if (100 * floor * (sizes + given) <= self._tol * given).all():
                return x, np.ones(len(gamma), bool)
        for _ in range(4):
            residual = kernels.combine([(1, v), (-1, x), (gamma, A(x)), (gamma, self._J @ x)])
            x += (correction := solve(residual))
            errors, sizes = self._norms(correction), self._norms(x)
            if (met := (errors <= self._tol * sizes).all(axis=0)).all():
                return x, met
        if not self._one_species:
            rates = [
                gamma * abs(e).max(axis=0, initial=0) for (i, j), e in self._J.rates() if i == j
            ]
            floor += 1e-15 * global_sum(self._comm, sum(rates, 0 * gamma), MPI.MAX)
        allowed = self._tol * sizes + np.minimum(floor, 1e-3) * self._J.sizes([x], gamma)
        return x, (errors <= allowed).all(axis=0)

    def _banded(self, v: Block) -> Block:
        if self._one_species:
            return self._band(v)
        x = np.zeros_like(v)
        x[self._linear.evolving_rows] = self._band(v[self._linear.evolving_rows])
        return x

    def _sparse(self, paths: Sequence[int], v: Block) -> Block:
        x, M, S, rows = np.zeros_like(v), self._setup.M, self._setup.S, self._linear.evolving_rows
        for p in paths:
            if p not in self._factors:
                gamma, MJ = float(self._gamma[p]), self._J.weighted_matrix(p)
                self._factors[p] = (gamma * S + (M - gamma * MJ)).solver(1e-12, M)
            x[rows, p] = self._factors[p](v[rows, p : p + 1])[:, 0]
        return x

    def _norms(self, x: Block) -> np.ndarray:
        """The norms with the nodes' weights, species × paths."""
        unknowns = self._linear.unknowns
        squares = [unknowns.nodes.weights @ (part * part) for part in unknowns.split(x)]
        return np.sqrt(global_sum(self._comm, squares))

    @functools.cached_property
    def _band(self) -> Map:
        assert self._setup.band is not None
        return self._setup.band.factorise(self._gamma, self._entries)

    @functools.cached_property
    def _preconditioner(self) -> JacobianPreconditioner:
        entries, factors = self._J.entries, self._setup.factors
        return JacobianPreconditioner(self._linear, entries, self._gamma, self._setup.step, factors)
