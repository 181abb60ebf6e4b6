"""The set-up, the memory and the product of `sx.convolve` on about 50,000 nodes, on one thread."""

import time
import tracemalloc

import numpy as np

from sepdes_fenicsx._discretization.terms.kernel_compression import compressed, entries

PATHS = 16


def gaussian(width):
    return lambda x, y: np.exp(-np.sum((x - y) ** 2, axis=0) / (2 * width**2))


def exponential(width):
    return lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0) / width)


def grid(dim):
    axes = [np.linspace(0, 1, round(50_000 ** (1 / dim)))] * dim + [np.zeros(1)] * (3 - dim)
    return np.array(np.meshgrid(*axes)).reshape(3, -1)


def measure(shape, dim, width):
    x, kernel, rng = grid(dim), shape(width), np.random.default_rng(0)
    tracemalloc.start()
    start = time.process_time()
    product = compressed(kernel, x, x, np.zeros((1, 3)))
    setup, memory = time.process_time() - start, tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    v, rows = rng.random((x.shape[1], PATHS)), rng.integers(x.shape[1], size=40)
    start = time.process_time()
    found = product(v)
    each = (time.process_time() - start) / PATHS
    exact = entries(kernel, x[:, rows], x) @ v
    error = abs(found[rows] - exact).max() / abs(exact).max()
    print(
        f"{shape.__name__}, {dim}D, width {width}: set-up {setup:.1f} s, {memory / 1e6:.0f} MB, ",
        end="",
    )
    print(f"{each * 1e3:.1f} ms a path, error {error:.0e}")


if __name__ == "__main__":
    for case in [(2, 0.3), (2, 0.05), (2, 0.02), (2, 0.007), (3, 0.3)]:
        measure(gaussian, *case)
    for case in [(1, 0.01), (2, 0.02)]:
        measure(exponential, *case)
