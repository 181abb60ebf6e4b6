"""The values of the processes that compiled terms read, each time that they are called.

All blocks share those terms, so each thread says whose values count, by `RunningValues.current`.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar

import numpy as np
import ufl

from ..._errors import PluginError
from ..._linalg import Block
from ..._problem import Expr, ProcessValue


class RunningValues:
    """The processes of some paths. `at_nodes` gives the block of a symbol, and is called once.

    Without it each process is 0, as in the checks of a problem.
    """

    def __init__(self, at_nodes: Callable[[Expr], Block] | None = None) -> None:
        self._at_nodes, self._blocks = at_nodes, dict[Expr, Block]()

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        token = _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    def block(self, symbol: Expr, paths: int) -> Block | None:
        """A process at the nodes, for a call on so many paths. None stands for 0. Collective."""
        if not self._at_nodes:
            return None
        if symbol not in self._blocks:
            self._blocks[symbol] = self._at_nodes(symbol)
        block = self._blocks[symbol]
        if block.shape[1] not in (1, paths):
            raise PluginError(
                f"A term has parameters for {block.shape[1]} paths, but was called on {paths}. "
                "An integrator that picks out or stacks paths needs block_size=1."
            )
        return block if block.shape[1] == paths else np.repeat(block, paths, axis=1)

    def halves(self, columns: Sequence[int]) -> Sequence["RunningValues"]:
        """The values of some of the paths in each half of the step."""
        return [self, self]


_CURRENT = ContextVar("running values", default=RunningValues())  # noqa: B039


def running_values() -> RunningValues:
    """Those that are current in this thread."""
    return _CURRENT.get()


def processes_in(*expressions: Expr) -> list[Expr]:
    """The symbols of the processes in them, in an order that all ranks share."""
    found = [ufl.algorithms.extract_type(ufl.as_ufl(e), ProcessValue) for e in expressions]
    return sorted(set().union(*found), key=ProcessValue.count)
