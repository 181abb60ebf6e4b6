"""Preconditions solves with I − γ(A + J) by factors of c − A, which all paths share."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..._linalg import Block, FusedMap, kernels
from ..._parallel import global_sum
from .jacobian import Entries, Jacobian
from .linear_part import LinearPart


class JacobianPreconditioner:
    """Rewrites x − γ(A + J)x = v as x + R E x = R v/(γc), with R = (I − A/c)⁻¹ and a pointwise E.

    The rate c of each group is near the mean of 1/γ − J, and is a power of 2 over `step`.
    `factors(group, 1/c)` gives R. An error is about `gain` times its residual, or less.
    """

    def __init__(
        self,
        linear: LinearPart,
        entries: Entries,
        gamma: np.ndarray,
        step: float,
        factors: Callable[[int, float], FusedMap],
    ) -> None:
        self._linear, self._gamma = linear, gamma
        nodes, count, paths = linear.unknowns.nodes, len(linear.pencils), len(gamma)
        sums, highest, lowest = np.zeros((3, count, paths))
        for i in (i for i, j in entries if i == j):
            sums[i] = nodes.weights @ (entry := entries[i, i])
            highest[i] = entry.max(axis=0, initial=-np.inf)
            lowest[i] = entry.min(axis=0, initial=np.inf)
        means = global_sum(nodes.comm, sums) / global_sum(nodes.comm, nodes.weights.sum())
        highest = global_sum(nodes.comm, highest, MPI.MAX)
        lowest = global_sum(nodes.comm, lowest, MPI.MIN)
        logs = np.log2(step * (1 / gamma - np.minimum(means, 0)))
        self._c, solves = np.full(count, 1 / step), []
        for k, group in enumerate(linear.groups):
            shared = step / 2 ** np.round(logs[group.species].mean())
            self._c[group.species] = 1 / shared
            solves.append(factors(k, shared))
        self._R = linear.by_groups(solves)

        c, self._evolving = self._c, [i for group in linear.groups for i in group.species]
        self._E = {(i, j): kernels.combine([(-1 / c[i], e)]) for (i, j), e in entries.items()}
        for i in self._evolving:
            self._E.setdefault((i, i), np.zeros((nodes.count, paths)))
            self._E[i, i] += 1 / (gamma * c[i]) - 1
        coupled = any(i != j for i, j in entries)
        slowest = np.maximum(
            1 / gamma - (np.maximum(highest, 0) if coupled else highest), 0.1 / gamma
        )
        self.gain = 2 * np.maximum(c[:, None] / slowest, 1)[self._evolving].max(axis=0)

        # W solves for the reactions at each node, where they are faster than the transport.
        self._transport_rates = [np.abs(p.K.diagonal() / p.M.diagonal()) for p in linear.pencils]
        if linear.unknowns.is_modal:  # Each node takes part in all modes.
            self._transport_rates = [np.full(len(r), r.mean()) for r in self._transport_rates]
        transport = global_sum(
            nodes.comm, [rates.min(initial=np.inf) for rates in self._transport_rates], MPI.MIN
        )
        uneven = ((highest - lowest).max(axis=1) > 2 * (c + transport)).any()
        self.W = self._pointwise_inverse().__matmul__ if coupled or uneven else None

    def right_side(self, v: Block) -> Block:
        out = kernels.empty(*v.shape)
        for c, part, target in zip(
            self._c, *map(self._linear.unknowns.split, (v, out)), strict=True
        ):
            kernels.combine([(1 / (self._gamma * c), part)], target)
        return self._R(out, out=out)

    def rest(self, x: Block) -> Block:
        """R E x."""
        return self._R(Jacobian(self._linear, self._E) @ x)

    def rest_after_W(self, z: Block) -> Block:
        """The same for x = W z, which makes the equation z + (this) = R v/(γc)."""
        if self.W is None:
            return self.rest(z)
        x = self.W(z)
        return kernels.combine([(1, self.rest(x)), (1, x), (-1, z)])

    def _pointwise_inverse(self) -> Jacobian:
        """(I + E/(1 + a/c))⁻¹ for the diagonal a of −A, by Gauss–Jordan with positive pivots."""
        shares = [
            1 / (1 + rates[:, None] / c)
            for rates, c in zip(self._transport_rates, self._c, strict=True)
        ]
        W = {(i, j): shares[i] * entry + (i == j) for (i, j), entry in self._E.items()}
        for k in self._evolving:
            lowest = 1 - shares[k] + shares[k] * 0.5 / (self._gamma * self._c[k])
            inverse = 1 / np.maximum(W.pop((k, k)), lowest)
            row = {j: inverse * W.pop((i, j)) for i, j in list(W) if i == k} | {k: inverse}
            column = {i: W.pop((i, j)) for i, j in list(W) if j == k}
            for j, entry in row.items():
                W[k, j] = entry
                for i, factor in column.items():
                    W[i, j] = W.get((i, j), 0) - factor * entry
        return Jacobian(self._linear, W)
