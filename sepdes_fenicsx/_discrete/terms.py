"""The terms F and G, and any other of their kind: compiled, and evaluated as M⁻¹ Bᵀ D B."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import ufl

from .._equation import Equations, Expr, Function, derivative, expression, functions, just_after
from .._linalg import Block, Map, kernels
from .points import Points
from .pointwise import Pointwise
from .unknowns import Unknowns


class Terms:
    """`quantities` are f, b and the rest, for each species. All terms vanish at Dirichlet nodes.

    `variances` gives each noise's c(x) at the points. `solve` takes loads to nodal values; without
    it the points are the nodes, and M⁻¹ Bᵀ D B is D itself.
    """

    def __init__(
        self,
        equations: Equations,
        shifts: Sequence[float],
        unknowns: Unknowns,
        points: Points,
        variances: Mapping[Expr, Callable[[], np.ndarray]],
        solve: Map | None,
    ) -> None:
        self._equations, self._unknowns, self._points = equations, unknowns, points
        self._variances, self._solve = variances, solve
        self.quantities = [*map(equations.quantities, equations.species, shifts)]
        self._compiled: dict[tuple[Expr, Points], Pointwise] = {}

    def projected(self, term: Function, name: str) -> Callable[..., Block]:
        """P_h of a function of the quantities, as a function of (t, u, dW)."""
        names = functions.parameters(term, name, self.quantities[0])
        compiled = [self.compile(functions.call(term, names, q), name) for q in self.quantities]

        def evaluate(
            t: float, u: Block, dW: Block | None = None, *, plus: Block | None = None
        ) -> Block:
            if dW is None and "dW" in names:
                raise TypeError(f"This {name} depends on dW, so call it with (t, u, dW).")
            return self._evaluate(compiled, t, u, dW, plus)

        return evaluate

    def compile(self, term: Expr, name: str, points: Points | None = None) -> Pointwise:
        """D: a function of the time, the species and the increments at the points."""
        equations, points = self._equations, points or self._points
        key = (term if isinstance(term, ufl.core.expr.Expr) else ufl.as_ufl(term), points)
        if key not in self._compiled:
            if len(self._compiled) > 200:  # Terms with free indices differ at each binding.
                self._compiled.clear()
            blocks = [*(e.u for e in equations.species), *(w.dW for w in equations.noises)]
            fields = {c: functools.partial(self.variance, c, points) for c in self._variances}
            checked = just_after(expression(key[0], equations.domain, name, [()]), equations.time)
            self._compiled[key] = Pointwise(checked, name, points, equations.time, blocks, fields)
        return self._compiled[key]

    def variance(self, c: Expr, points: Points) -> np.ndarray:
        """The local variance with this symbol, at the points or at the nodes."""
        values = self._variances[c]()
        return values if points is self._points else self._points.project(values[:, None])[:, 0]

    def jacobian(self, t: float, u: Block) -> dict[tuple[int, int], Block]:
        """The entries ∂f_i/∂u_j that are not zero, at the nodes."""
        unknowns, entries = self._unknowns, {}
        species, fixed = unknowns.split(u), np.split(unknowns.is_fixed, len(unknowns.names))
        for (i, j), term in self._derivatives.items():
            entries[i, j] = term(t, species, kernels.empty(*species[i].shape))
            entries[i, j][fixed[i]] = 0
        return entries

    @functools.cached_property
    def _derivatives(self) -> dict[tuple[int, int], Pointwise]:
        return {
            (i, j): self.compile(entry, "drift", self._unknowns.nodes)
            for i, row in enumerate(self.quantities)
            for j, column in enumerate(self.quantities)
            if not isinstance(entry := derivative(row["f"], column["u"]), ufl.classes.Zero)
        }

    def _evaluate(
        self, terms: Sequence[Pointwise], t: float, u: Block, dW: Block | None, plus: Block | None
    ) -> Block:
        unknowns, points, noises = self._unknowns, self._points, len(self._variances)
        rows, fixed, split = unknowns.rows, unknowns.fixed, unknowns.split
        u = kernels.checked(u, rows + unknowns.tail)
        count, paths = len(points.weights), u.shape[1]
        blocks = [points.values(part) for part in split(u)]
        if dW is not None:
            dW = kernels.checked(dW, count * max(noises, 1), paths)
            blocks += [dW[k * count : (k + 1) * count] for k in range(noises)]
        out = kernels.empty(*u.shape)
        plus = None if plus is None else kernels.checked(plus, *u.shape)
        if self._solve:
            for term, part in zip(terms, split(out), strict=True):
                points.load(term(t, blocks, kernels.empty(count, paths)), part)
            self._solve(out[:rows])
        elif plus is None:
            for term, part in zip(terms, split(out), strict=True):
                term(t, blocks, part)
        else:
            for term, part, base in zip(terms, split(out), split(plus), strict=True):
                term(t, blocks, part, base)
            out[fixed], out[rows:] = plus[fixed], plus[rows:]
            return out
        out[fixed] = out[rows:] = 0
        return out if plus is None else np.add(out, plus, out=out)
