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
from pathlib import Path
from types import ModuleType

import numpy as np

from .cache import CompilerError, cached, compiler

_COMMON = ["-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
_VECTOR_MATH = ["-DVECTOR_MATH", "-lmvec"]


@functools.cache
def load(source: str) -> ctypes.CDLL:
    """The library that `source` compiles to. Its functions release the GIL."""
    return ctypes.CDLL(str(_built(source)))


def entry(library: ctypes.CDLL, name: str) -> int:
    """The address of a function, as `calls` takes it. A library is never unloaded."""
    return ctypes.c_void_p.from_buffer(getattr(library, name)).value or 0


def extension(name: str, source: str) -> ModuleType:
    """The extension module that `source` compiles to. FFCx needs Python's headers too."""
    folders = [*map(sysconfig.get_path, ("include", "platinclude")), np.get_include()]
    versions = f"/* Python {sys.version}{sys.abiflags}, NumPy {np.__version__} */\n"
    # Python's functions are found on loading, which Apple's linker must be told.
    linking = ["-undefined", "dynamic_lookup"] if platform.system() == "Darwin" else []
    library = _built(versions + source, *(f"-I{folder}" for folder in folders), *linking)
    spec = importlib.util.spec_from_file_location(name, library)
    assert spec
    return importlib.util.module_from_spec(spec)


def is_for_named_processor() -> bool:
    """Whether the user names the processor, so that the code serves on others than this one."""
    return any(flag.startswith(("-march=", "-mcpu=")) for flag in _user_flags())


def _user_flags() -> list[str]:
    return shlex.split(os.environ.get("SEPDES_CFLAGS", ""))


def _built(source: str, *options: str) -> Path:
    command, flags = compiler("cc"), _user_flags()
    mac, machine = platform.system() == "Darwin", platform.machine()
    # Under Rosetta, Python's architecture need not be the compiler's.
    common = _COMMON + (["-arch", machine] if mac else [])
    # GCC may pass two floats through an MMX register, which turns all later long doubles into NaN.
    common += ["-mno-mmx"] if machine == "x86_64" else []
    # On Apple silicon, compilers tune for it by default.
    tuning = [] if is_for_named_processor() or (mac and machine == "arm64") else ["-march=native"]
    # Not every compiler knows -march=native, and only glibc has vector mathematics.
    attempts = [tuning, []] if mac else [tuning + _VECTOR_MATH, tuning, []]

    def build(folder: Path) -> None:
        code = folder / "code.c"
        code.write_text(source)
        start = [*command, str(code), "-o", str(folder / "code.so"), *common, *options]
        for attempt in attempts:
            words = [*start, *attempt, *flags, "-lm"]
            result = subprocess.run(words, capture_output=True, text=True)
            if result.returncode == 0:
                return code.unlink()
        raise CompilerError(f"The C compiler failed. Check CC and SEPDES_CFLAGS.\n{result.stderr}")

    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sepdes_fenicsx"
    return cached(root, source, command, common + tuning + flags, build) / "code.so"
