"""The discrete equation du = (A u + F(u)) dt + B(u) dW as an integrator sees it."""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from .._contracts import Backend, Propagator
from .._equation import functions
from .._errors import ToleranceError
from .._linalg import kernels
from .._linalg.kernels import Block
from .._linalg.matrix import block_matrix
from .._linalg.operator import Operator, PerPathOperator
from .._parallel import total
from .forcing import Forcing
from .model import Model


class Jacobian:
    """J = ∂f/∂u at the nodes, across all species, for each path of a block. Use it as `J @ v`."""

    def __init__(self, model: Model, entries: dict[tuple[int, int], Block]) -> None:
        self._model, self._entries = model, entries

    def __matmul__(self, v: Block) -> Block:
        out = np.zeros_like(v)
        sources, targets = self._model.species(v), self._model.species(out)
        for (i, j), entry in self._entries.items():
            targets[i] += entry * sources[j]
        return out

    def _operator(self, path: int) -> Operator:
        """A + J of one path, as matrices."""
        fixed, one = self._model.operator, self._model.nodes.mass
        count = range(len(self._model.names))
        zero = np.zeros(self._model.size)
        diagonals = {key: entry[:, path] for key, entry in self._entries.items()}
        J = block_matrix(
            [
                [one._like(one._from_diagonal(diagonals.get((i, j), zero))) for j in count]
                for i in count
            ]
        )
        product = fixed.mass._times(J).csr
        remainder = fixed._remainder or fixed.stiffness
        return Operator(
            fixed.mass, *(J._like(K.csr - product) for K in (fixed.stiffness, remainder))
        )


class System:
    """One block of paths' view of the equation. All methods take blocks and return new ones.

    Attributes:
        state: where a scheme keeps what it remembers between steps, so that checkpoints save it:
            blocks of the shape of u, or arrays with one number per path. It starts empty.
    """

    def __init__(
        self, model: Model, backend: Backend, propagators: dict, dt: float, paths: int
    ) -> None:
        self._model, self._backend, self._propagators = model, backend, propagators
        self._forcing = Forcing(model, dt, paths)
        self._drift = self.pointwise(lambda f: f, "drift")
        self._noise = self.pointwise(lambda b, dW: b * dW, "noise_coefficient")
        self.state: dict[str, np.ndarray] = {}

    def drift(self, t: float, u: Block) -> Block:
        """F = P_h f(t, u)."""
        return self._drift(t, u)

    def noise(self, t: float, u: Block, dW: Block) -> Block:
        """G = P_h (b(t, u) ΔW)."""
        return self._noise(t, u, dW)

    def pointwise(self, term: Callable[..., Any], name: str = "term") -> Callable[..., Block]:
        """Compiles P_h of a pointwise term to a function of (t, u), or of (t, u, dW).

        `term` returns UFL, and takes by name any of u, x, t, f, b, their derivatives df and db
        by u, b_db (b ∂b/∂u, summed over the species that share a noise), dW, and c(x). With
        `plus=v` the function gives v + the term, which saves a pass over memory.
        """
        model = self._model
        names = functions.parameters(term, name, model.terms[0])
        compiled = [
            model.compile(functions.call(term, names, s), name, model.points) for s in model.terms
        ]

        def evaluate(
            t: float, u: Block, dW: Block | None = None, *, plus: Block | None = None
        ) -> Block:
            if dW is None and "dW" in names:
                raise TypeError(f"This {name} depends on dW, so call it with (t, u, dW).")
            return model.evaluate(compiled, t, u, dW, plus)

        return evaluate

    def exponential(self, dt: float, jacobian: Jacobian | None = None) -> Propagator:
        """The function (v0, v1, ...) ↦ Σ φ_k(dt A) v_k; with a Jacobian J, that of A + J."""
        model = self._model
        if jacobian is not None and jacobian._entries:
            linear, response, product = self._linearised(dt, jacobian), None, jacobian.__matmul__
        else:
            if dt not in self._propagators:
                linear = self._backend.bind(model.operator, dt)
                self._propagators[dt] = linear, self._forcing.response(linear, dt)
                # What a backend puts off until its first call, threads would each compute.
                linear(np.zeros((model.rows, 1)))
            (linear, response), product = self._propagators[dt], None

        def propagate(*vectors: Block) -> Block:
            blocks = [kernels.checked(v, model.rows + model.tail) for v in vectors]
            try:
                if model.tail:
                    return self._forcing.propagate(linear, response, dt, blocks, product)
                return linear(*blocks)
            except ToleranceError:
                # A path that has blown up is no fault of the backend, and is reported as such.
                blown = np.zeros(blocks[0].shape[1])
                for block in blocks:
                    blown[kernels.blown_up(block)] = 1
                blown = total(model.comm, blown, MPI.MAX)
                if not blown.any():
                    raise
                return np.where(blown, np.nan, np.zeros_like(blocks[0]))

        return propagate

    def resolvent(self, dt: float) -> Callable[[Block], Block]:
        """The function v ↦ (I − dt A)⁻¹ v."""
        solve = self._model.operator.resolvent(dt)
        return functools.partial(self._forcing.solve, solve, dt) if self._model.tail else solve

    def apply(self, u: Block) -> Block:
        """A u."""
        return self._forcing.apply(u) if self._model.tail else self._model.operator.apply(u)

    def jacobian(self, t: float, u: Block) -> Jacobian:
        """The derivative of the drift at u."""
        model, entries = self._model, {}
        for (i, j), term in model.derivatives.items():
            entries[i, j] = term(t, model.species(u), kernels.empty(model.size, u.shape[1]))
            entries[i, j][model.boundary[i].fixed] = 0
        return Jacobian(model, entries)

    def norm(self, u: Block) -> np.ndarray:
        """The L² norm of each path."""
        return self._model.operator.norm(u[: self._model.rows])

    def _linearised(self, dt: float, jacobian: Jacobian) -> Propagator:
        if self._backend.matrix_free:
            return self._backend.bind(
                PerPathOperator(self._model.operator, jacobian.__matmul__), dt
            )

        def path_by_path(*vectors: Block) -> Block:
            out = np.empty_like(vectors[0])
            for p in range(out.shape[1]):
                propagate = self._backend.bind(jacobian._operator(p), dt)
                out[:, [p]] = propagate(*(np.ascontiguousarray(v[:, [p]]) for v in vectors))
            return out

        return path_by_path
