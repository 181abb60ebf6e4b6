"""The problem discretized in space: matrices, pointwise terms and noise, built once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import _registry, forms
from .._contracts import Noise, Sampler
from .._equation.data import expression
from .._equation.problem import Problem, derivative
from .._equation.sampled import Sampled
from .._equation.symbols import Expr
from .._errors import PluginError, choice, integer
from .._linalg import kernels
from .._linalg.kernels import Block
from .._linalg.matrix import Matrix, block_diagonal
from .._linalg.operator import Operator
from .._parallel import together
from . import finite_volume, galerkin
from .assembly import Linear, assemble, eliminated, lumped
from .boundary_data import BoundaryData
from .pointwise import Pointwise, at_points
from .space import QuadratureSpace, Space


class Model:
    """M du = (−K u + load) dt + M (F dt + G), for all species at once.

    A block holds the nodes of each species in turn, then `tail` rows that carry the boundary data
    (see forcing.py). Dirichlet nodes keep their rows, but nothing couples to them: A is zero
    there, and so are F and G.
    """

    def __init__(self, problem: Problem, discretization: str, degree: int, projection: str) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be an sx.Problem, but is {problem!r}.")
        kind = choice(discretization, "discretization", ("fem", "lumped", "upwind", "fv"))
        choice(projection, "projection", ("nodal", "l2"))
        if integer(degree, "degree", minimum=int(kind != "fv")) > 1 and kind != "fem":
            raise ValueError(f"degree={degree} needs discretization='fem', not {kind!r}.")
        self.problem, mesh = problem, problem.domain.mesh
        self.comm, self.names = mesh.comm, [e.name for e in problem._equations]
        self.settings = {"discretization": kind, "degree": int(degree), "projection": projection}
        self.V = V = fem.functionspace(mesh, ("DG", 0) if kind == "fv" else ("Lagrange", degree))
        mass = assemble([forms.mass(ufl.TrialFunction(V), ufl.TestFunction(V))], V)
        self._gram = mass
        mass = mass if kind == "fem" else lumped(mass)
        self.nodes = Space(problem.domain, V, mass)
        self.points = QuadratureSpace(problem.domain, V, mass) if projection == "l2" else self.nodes

        linear = [
            finite_volume.discretize(e, V) if kind == "fv" else galerkin.discretize(e, V, kind)
            for e in problem._equations
        ]
        self.boundary = [BoundaryData(one, self.nodes, problem._time) for one in linear]
        self.shifts = [
            _automatic_shift(one, mass, data.fixed, self.nodes) if e.shift is None else e.shift
            for e, one, data in zip(problem._equations, linear, self.boundary, strict=True)
        ]
        self.size = self.nodes._size
        self.rows = self.size * len(linear)
        self.tail = 0 if all(data.homogeneous for data in self.boundary) else 2
        fixed = np.concatenate([data.fixed for data in self.boundary])
        self.fixed = np.flatnonzero(fixed)

        self.mass = block_diagonal([mass] * len(linear))
        self.stiffness = block_diagonal([one.stiffness for one in linear])
        remainder = block_diagonal([one.remainder for one in linear])
        shift = self.mass._scale_rows(np.repeat(self.shifts, self.size)).csr
        self.operator = Operator(
            eliminated(self.mass, fixed, self.mass.diagonal()),
            eliminated(self.mass._like(self.stiffness.csr + shift), fixed),
            eliminated(remainder, fixed),
        )
        # Dropping the mass coupling to Dirichlet nodes costs O(h²), which only degree 1 can spare.
        self.coupled = projection == "l2" or (degree > 1 and self.comm.allreduce(fixed.sum()) > 0)

        self.samplers = [self._bind(noise) for noise in problem._noises]
        self._variances = {
            symbol: functools.cache(sampler.variance)
            for symbol, sampler in zip(problem._variances, self.samplers, strict=True)
        }
        self.terms = [problem._terms(i, shift) for i, shift in enumerate(self.shifts)]
        self._compiled: dict[Any, Pointwise] = {}
        self._initial = [
            e.initial if e.random else self._initial_values(e.initial) for e in problem._equations
        ]

    def compile(self, term: Any, name: str, space: Space) -> Pointwise:
        """A term in the symbols of `terms`, as a function of the species and the increments."""
        problem = self.problem
        if not isinstance(term, ufl.core.expr.Expr):
            term = ufl.as_ufl(term)
        if (term, space) not in self._compiled:
            if len(self._compiled) > 200:  # Terms with free indices differ at each binding.
                self._compiled.clear()
            blocks = [*(e.state for e in problem._equations), *problem._increments]
            fields = self._variances if space is self.points else self._nodal_variances
            self._compiled[term, space] = Pointwise(
                expression(term, problem.domain, name, [()]),
                name,
                space,
                problem._time,
                blocks,
                fields,
            )
        return self._compiled[term, space]

    @functools.cached_property
    def derivatives(self) -> dict[tuple[int, int], Pointwise]:
        """The entries ∂f_i/∂u_j that are not zero, at the nodes."""
        return {
            (i, j): self.compile(entry, "drift", self.nodes)
            for i, row in enumerate(self.terms)
            for j, column in enumerate(self.terms)
            if not isinstance(entry := derivative(row["f"], column["u"]), ufl.classes.Zero)
        }

    def species(self, block: Block) -> list[Block]:
        """Views of each species' rows."""
        return [block[i * self.size : (i + 1) * self.size] for i in range(len(self.names))]

    def evaluate(
        self, terms: Sequence[Pointwise], t: float, u: Block, dW: Block | None, plus: Block | None
    ) -> Block:
        """P_h of one compiled term for each species, added to `plus` if that is given."""
        u = kernels.checked(u, self.rows + self.tail)
        count, paths = self.points.points.shape[1], u.shape[1]
        blocks: list[Any] = [self.points.interpolate(part) for part in self.species(u)]
        if dW is not None:
            dW = kernels.checked(dW, count * max(len(self.samplers), 1), paths)
        for k in range(len(self.samplers)):
            blocks.append(None if dW is None else dW[k * count : (k + 1) * count])
        out = kernels.empty(*u.shape)
        plus = None if plus is None else kernels.checked(plus, *u.shape)
        if plus is not None and not self.coupled:
            for term, part, base in zip(terms, self.species(out), self.species(plus), strict=True):
                term(t, blocks, part, base)
            out[self.fixed], out[self.rows :] = plus[self.fixed], plus[self.rows :]
            return out
        for term, part in zip(terms, self.species(out), strict=True):
            if isinstance(self.points, QuadratureSpace):
                self.points._load.multiply(term(t, blocks, kernels.empty(count, paths)), out=part)
            else:
                term(t, blocks, part)
        if self.coupled:
            nodal = out[: self.rows]
            self._solve_free(self.mass @ nodal if self.points is self.nodes else nodal, nodal)
        out[self.fixed] = out[self.rows :] = 0
        return out if plus is None else np.add(out, plus, out=out)

    def increments(self, brownian: Callable[[int], Any], paths: int) -> Block:
        """ΔW of each noise in turn, at the points. `brownian(k)` drives noise k."""
        count = self.points.points.shape[1]
        parts = [
            kernels.checked(sampler.sample(brownian(k)), count, paths)
            for k, sampler in enumerate(self.samplers)
        ]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts) if parts else np.zeros((count, paths))

    def initial(self, generator: Callable[[int, int], Any], paths: int) -> Block:
        """The initial block, but for its boundary rows. `generator(column, species)` is an rng."""
        u = kernels.empty(self.rows + self.tail, paths)
        for i, (part, initial) in enumerate(zip(self.species(u), self._initial, strict=True)):
            if isinstance(initial, Sampled):
                for column in range(paths):
                    part[:, column] = self._random(initial, generator(column, i))
            else:
                part[:] = initial
        if self.points is not self.nodes and self.comm.allreduce(len(self.fixed)):
            # From the projection on all nodes to the one on functions with the Dirichlet values.
            nodal = u[: self.rows]
            values = np.concatenate([data.at(0.0)[0] for data in self.boundary])
            self._solve_free(self.mass @ (nodal - values[:, None]), nodal)
        return u

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """A Function of its own, with these values at this rank's nodes."""
        function = fem.Function(self.V, name=name)
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function

    def squared_norms(self, block: Block) -> np.ndarray:
        """The exact ∫ u² of each path, summed over the species."""
        squares = [kernels.dots([part], self._gram @ part)[0] for part in self.species(block)]
        return self.comm.allreduce(np.sum(squares, axis=0))

    @functools.cached_property
    def _nodal_variances(self) -> dict[Expr, Callable[[], np.ndarray]]:
        def nodal(symbol: Expr) -> np.ndarray:
            return self._project(self._variances[symbol]())[:, 0]

        return {symbol: functools.partial(nodal, symbol) for symbol in self._variances}

    @functools.cached_property
    def _solve_species_mass(self) -> Callable[[Block], Block]:
        return self.nodes.mass.solver()

    def _solve_free(self, load: Block, out: Block) -> None:
        load[self.fixed] = 0
        out[:] = self.operator._solve_mass(load)

    def _project(self, values: np.ndarray) -> Block:
        """One species from values at the points, whatever its Dirichlet nodes."""
        if isinstance(self.points, QuadratureSpace):
            return self._solve_species_mass(self.points._load @ values[:, None])
        return values[:, None]

    def _initial_values(self, initial: Expr | Sampled | None) -> Any:
        if initial is None:
            return 0.0
        at = at_points(initial, "initial", self.points, self.problem._time)
        with together(self.comm):
            values = at(0.0)
            if not np.isfinite(values).all():
                raise ValueError("initial is not finite at some nodes. Correct it.")
        return self._project(values)

    def _random(self, initial: Sampled, rng: np.random.Generator) -> np.ndarray:
        x, mine = self._all_nodes
        return initial(x.copy(), rng=rng)[mine]

    @functools.cached_property
    def _all_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """All nodes in one order, so that draws by node do not depend on the ranks."""
        ids = np.concatenate(self.comm.allgather(self.nodes.node_ids))
        order = np.argsort(ids)
        x = np.concatenate(self.comm.allgather(self.nodes.nodes), axis=1)
        return x[:, order], np.searchsorted(ids[order], self.nodes.node_ids)

    def _bind(self, noise: Noise) -> Sampler:
        sampler = noise.bind(self.points)
        if not isinstance(sampler, Sampler):
            raise PluginError(f"bind of the noise {_registry.label(noise)} must return a Sampler.")
        return sampler


def _automatic_shift(linear: Linear, mass: Matrix, fixed: np.ndarray, space: Space) -> float:
    """The least c₀ that makes the discrete form coercive, plus a margin."""
    rates = linear.stiffness.diagonal() / mass.diagonal()
    count, dim = mass.csr.shape[1], space.mesh.topology.dim
    # About the rate of the slowest mode that is not constant.
    slowest = space.comm.allreduce(np.abs(rates).sum()) / count ** (1 + 2 / dim) or 1.0
    operator = Operator(
        eliminated(mass, fixed, mass.diagonal()),
        eliminated(linear.stiffness, fixed, slowest * mass.diagonal()),
        eliminated(linear.remainder, fixed),
    )
    growth = operator._abscissa(1e-4 * slowest)
    return max(0.0, growth + 0.01 * max(growth, 0.1 * slowest))
