"""Products with the small matrix of a transform, whose modes are each even or odd.

Such a mode needs only the sum or the difference of the values at two mirrored points, which halves
the work. The C code is written out for the matrix's shape, so that all sums stay in registers.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._codegen import c_compiler
from ..._linalg import Matrix, kernels

LARGEST = 32  # Points or modes. Longer code would take long to compile.
NARROWEST = 16  # Columns. Fewer gain too little, and might not fill a vector.

_SOURCE = """
#define ROW(block, i) (*(wide *)(block + (i) * w + p))
void product(int64_t count, int64_t w, const double *a, const double *x, double *out) {{
  for (; count--; x += {columns} * w, out += {rows} * w)
    for (int64_t next = 0; next < w; next += LANES) {{
      const int64_t p = next + LANES <= w ? next : w - LANES; /* The last vector may overlap. */
      {statements}
    }}
}}
"""


def mirrored_product(matrix: np.ndarray, to_points: bool) -> Callable[[np.ndarray], np.ndarray]:
    """The product with a block or a stack of them. The matrix leads to the points, or from them."""
    plain, entries = Matrix(matrix).__matmul__, np.ascontiguousarray(matrix)
    (rows, columns), modes = matrix.shape, matrix if to_points else matrix.T
    if max(rows, columns) > LARGEST or not (symmetry := _symmetry(modes)):
        return plain

    @functools.cache
    def kernel() -> kernels.CKernel:
        lines = _to_points(*symmetry) if to_points else _to_modes(*symmetry, modes.any(axis=1))
        source = _SOURCE.format(rows=rows, columns=columns, statements="\n".join(lines))
        library = c_compiler.load(kernels.read("simd") + source)
        return kernels.CKernel(c_compiler.entry(library, "product"), "iippo")

    def product(x: np.ndarray) -> np.ndarray:
        if x.shape[-1] < NARROWEST:
            return plain(x)
        *stack, _, width = x.shape
        count = math.prod(stack)
        out = kernels.empty(count * rows, width)
        kernel()(count, width, entries, kernels.checked(x.reshape(-1, width), count * columns), out)
        return out.reshape(*stack, rows, width)

    if c_compiler.is_for_named_processor():  # Such a cache may serve without a compiler.
        kernel()
    return product


def _symmetry(modes: np.ndarray) -> tuple[list[int], list[bool]] | None:
    """The mirror image of each point, and which modes are odd, unless some are neither."""
    points, rounding = np.arange(len(modes)), 1e-13 * abs(modes).max()
    for images in (points[::-1], -points % len(points)):
        is_odd = (abs(modes - modes[images]) > rounding).any(axis=0)
        if (abs(modes + modes[images]) <= rounding)[:, is_odd].all():
            return images.tolist(), is_odd.tolist()
    return None


def _to_points(images: Sequence[int], is_odd: Sequence[bool]) -> list[str]:
    lines = [f"const wide x{k} = ROW(x, {k});" for k in range(len(is_odd))]
    for i, image in enumerate(images):
        terms = [(f"a[{i * len(is_odd) + k}] * x{k}", odd) for k, odd in enumerate(is_odd)]
        even = _sum([term for term, odd in terms if not odd])
        odd = _sum([term for term, odd in terms if odd])
        if i == image:
            lines.append(f"ROW(out, {i}) = {even};")
        elif i < image:
            lines.append(f"const wide even{i} = {even}, odd{i} = {odd};")
            lines.append(f"ROW(out, {i}) = even{i} + odd{i}, ROW(out, {image}) = even{i} - odd{i};")
    return lines


def _to_modes(images: Sequence[int], is_odd: Sequence[bool], is_read: np.ndarray) -> list[str]:
    """A point where all modes vanish is not read, since a term need not be finite there."""
    pairs = [i for i, image in enumerate(images) if i < image and is_read[i]]
    single = [i for i, image in enumerate(images) if i == image and is_read[i]]
    lines = [f"const wide even{i} = ROW(x, {i});" for i in single]
    for i in pairs:
        left, right = f"ROW(x, {i})", f"ROW(x, {images[i]})"
        lines.append(f"const wide even{i} = {left} + {right}, odd{i} = {left} - {right};")
    for k, odd in enumerate(is_odd):
        name, points = ("odd", pairs) if odd else ("even", single + pairs)
        terms = [f"a[{k * len(images) + i}] * {name}{i}" for i in points]
        lines.append(f"ROW(out, {k}) = {_sum(terms)};")
    return lines


def _sum(terms: Sequence[str]) -> str:
    return " + ".join(terms) or "(wide){0}"
