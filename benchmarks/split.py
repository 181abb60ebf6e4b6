"""Where a step's time goes, and how near its linear algebra comes to the memory's bandwidth.

This one reaches into the package, to time its parts and count the bytes that they move.
"""

import collections
import time

import numpy as np

from cases import CASES, per_step, row, seconds, simulation, table
from sepdes_fenicsx._discrete.increments import Increments
from sepdes_fenicsx._discrete.system import BlockSystem as System
from sepdes_fenicsx._linalg import kernels

spent, moved, inside = collections.Counter(), collections.Counter(), []


def timed(part, function):
    def wrapper(*arguments):
        inside.append(part)
        start = time.perf_counter()
        result = function(*arguments)
        spent[inside.pop()] += time.perf_counter() - start
        return result

    return wrapper


def counted(function, size):
    def wrapper(*arguments, **keywords):
        moved[inside[-1] if inside else None] += size(*arguments, **keywords)
        return function(*arguments, **keywords)

    return wrapper


def combined(rows, paths, matrix, x, scale, terms, out):
    """Each distinct block is read once, and the result written."""
    return 8 * rows * paths * (len({x, *(b.ctypes.data for _, b in terms)} - {None}) + 1)


def stored(*parts):
    return sum(array.nbytes for part in parts for array in part._arrays)


Increments.__call__ = timed("noise", Increments.__call__)
for method in ("exponential", "resolvent"):
    bind = getattr(System, method)
    setattr(System, method, lambda *a, bind=bind: timed("algebra", bind(*a)))
kernels._combine = counted(kernels._combine, combined)
kernels.dots = counted(kernels.dots, lambda blocks, y: y.nbytes * (len(blocks) + 1))
kernels.Sparse.multiply = counted(kernels.Sparse.multiply, lambda self, *_: stored(self))
# A solve reads and writes the block in each of two sweeps.
kernels.Factors.__call__ = counted(
    kernels.Factors.__call__,
    lambda self, b, *_, **__: stored(self._lower, self._upper) + 4 * b.nbytes,
)


def bandwidth(rows):
    """GB/s of a triad on one thread."""
    a, b, c = (kernels.empty(rows, 16) for _ in range(3))
    a[:] = b[:] = c[:] = np.pi
    return 3e-9 * a.nbytes / seconds(lambda: kernels.combine([(1, a), (2, b)], c), 10)


memory, cache = bandwidth(4_000_000), bandwidth(22_500)
print(f"Triad: {memory:.0f} GB/s from memory, {cache:.0f} GB/s on blocks of 22,500 × 16.\n")
table("Case", "ms", "Noise", "Pointwise and rest", "Linear algebra", "Its GB/s", "Of memory's")
for name, (problem, keywords, steps) in CASES.items():
    sim = simulation(problem(), **keywords)
    per_step(sim, keywords["dt"], 1, repeats=1)
    spent.clear()
    moved.clear()
    total = per_step(sim, keywords["dt"], steps, repeats=1)
    noise, algebra = (1e3 * spent[part] / (32 * steps * total) for part in ("noise", "algebra"))
    rate = 1e-9 * moved["algebra"] / spent["algebra"]
    shares = (f"{share:.0%}" for share in (noise, 1 - noise - algebra, algebra))
    row(name, total, *shares, rate, f"{rate / memory:.0%}")
