"""Compiles C for this processor, once, into a cache that processes can share."""

import ctypes
import functools
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from importlib.resources import files
from pathlib import Path
from types import ModuleType

import numpy as np

from .._cache import CompilerError, cached, compiler

# Tried in turn: not every compiler knows -march=native, and only glibc has vector mathematics.
_COMMON = ["-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
# GCC may pass two floats through an MMX register, which turns all later long doubles into NaN.
_COMMON += ["-mno-mmx"] if platform.machine() == "x86_64" else []
_VECTOR_MATH = ["-DVECTOR_MATH", "-lmvec"]


@functools.cache
def load(source: str) -> ctypes.CDLL:
    """The library that `source` compiles to. Its functions release the GIL."""
    return ctypes.CDLL(str(_built(source)))


def entry(library: ctypes.CDLL, name: str) -> int:
    """The address of a function, as `calls` takes it. A library is never unloaded."""
    return ctypes.c_void_p.from_buffer(getattr(library, name)).value or 0


@functools.cache
def calls() -> ModuleType:
    """The extension module calls.c. FFCx needs Python's headers too."""
    folders = [*map(sysconfig.get_path, ("include", "platinclude")), np.get_include()]
    versions = f"/* Python {sys.version}{sys.abiflags}, NumPy {np.__version__} */\n"
    library = _built(versions + read("calls"), *(f"-I{folder}" for folder in folders))
    spec = importlib.util.spec_from_file_location("calls", library)
    assert spec
    return importlib.util.module_from_spec(spec)


def read(name: str) -> str:
    """The source in one of this package's C files."""
    return (files(__package__) / f"{name}.c").read_text()


def _built(source: str, *includes: str) -> Path:
    command, flags = compiler("cc"), shlex.split(os.environ.get("SEPDES_CFLAGS", ""))
    # Code for a processor that the user names serves on others than this one.
    tuning = [] if any(f.startswith(("-march=", "-mcpu=")) for f in flags) else ["-march=native"]

    def build(folder: Path) -> None:
        code = folder / "code.c"
        code.write_text(source)
        start = [*command, str(code), "-o", str(folder / "code.so"), *_COMMON, *includes]
        for attempt in (tuning + _VECTOR_MATH, tuning, []):
            words = [*start, *attempt, *flags, "-lm"]
            result = subprocess.run(words, capture_output=True, text=True)
            if result.returncode == 0:
                return code.unlink()
        raise CompilerError(f"The C compiler failed. Check CC and SEPDES_CFLAGS.\n{result.stderr}")

    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sepdes_fenicsx"
    return cached(root, source, command, _COMMON + tuning + flags, build) / "code.so"
