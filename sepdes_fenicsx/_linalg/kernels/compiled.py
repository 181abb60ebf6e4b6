"""Reads this folder's C files, and compiles each kernel when it is first needed.

All of them together take seconds to compile, and a run needs few.
"""

import ctypes
import functools
from importlib.resources import files
from types import ModuleType

import numpy as np

from ..._codegen import c_compiler

RUNS = (1, 2, 4, 8, 16)  # As in runs.c.

_int, _double, _address = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p

# The files of the kernels that have an instance for each length of a run of paths.
TEMPLATES = {
    "combine": ("block_algebra_template",),
    "stage": ("block_algebra_template",),
    "dots": ("block_algebra_template",),
    "solve": ("panel_layout", "triangular_solve_template"),
}
# The files of the other kernels that are compiled one by one.
SINGLE_KERNELS = {
    "tiled": "tiled_product",
    "by_diagonals": "tiled_product",
    "horner_of_one_path": "tiled_product",
    "normals": "philox_normals",
    "combine_rows": "row_weights",
}


def read(*names: str) -> str:
    """The sources in these C files, one after the other."""
    return "".join((files(__package__) / f"{name}.c").read_text() for name in names)


@functools.cache
def calls() -> ModuleType:
    """The extension module in python_bindings.c."""
    if c_compiler.is_for_named_processor():
        # Such a cache may serve without a compiler, and with other numbers of paths and threads.
        compile_all()
    return c_compiler.extension("calls", read("python_bindings"))


@functools.cache
def block_library() -> ctypes.CDLL:
    """The small kernels, and those that hand runs of paths to the instances of a template."""
    library = c_compiler.load(
        read("simd", "runs", "block_algebra", "panel_layout", "triangular_solve")
        + read("recorded_operations")
    )
    i, d, p = _int, _double, _address
    library.dots.argtypes = [i, i, i, p, p, p]
    library.pack.argtypes = [i, p, p, p, p, p, p, p, d]
    return library


@functools.cache
def library_for(paths: int, *templates: str) -> ctypes.CDLL:
    """The block library, with the instances of these templates that so many paths need."""
    library, longest = block_library(), RUNS[-1]
    for template in templates:
        table = (_address * len(RUNS)).in_dll(library, f"{template}_runs")
        for k, run in enumerate(RUNS):
            is_needed = paths >= run if run == longest else paths & run
            if is_needed:
                source = f"#define PATHS {run}\n" + read("simd", "runs", *TEMPLATES[template])
                table[k] = _compile_alone(template, source)
    return library


@functools.cache
def kernel_address(kernel: str) -> int:
    if kernel in SINGLE_KERNELS:
        return _compile_alone(kernel, read("simd", SINGLE_KERNELS[kernel]))
    return c_compiler.entry(block_library(), kernel)


@functools.cache
def bound_kernel(
    function: str, kernel: str, *arguments: object
) -> functools.partial[np.ndarray | None]:
    """A function of python_bindings.c, bound to a kernel and to its first arguments."""
    return functools.partial(getattr(calls(), function), kernel_address(kernel), *arguments)


def compile_all() -> None:
    library_for(sum(RUNS), *TEMPLATES)
    for kernel in SINGLE_KERNELS:
        kernel_address(kernel)


def _compile_alone(kernel: str, source: str) -> int:
    """The address of a static function. The compiler skips the others, which nothing uses."""
    library = c_compiler.load(f"{source}void *const kernel = {kernel};\n")
    return _address.in_dll(library, "kernel").value or 0
