"""Compiles C for this processor, once, into a cache that processes can share."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from importlib.resources import files
from pathlib import Path
from types import ModuleType

import numpy as np

# Tried in turn: not every compiler knows -march=native, and only glibc has vector mathematics.
_COMMON = ["-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math"]
_ATTEMPTS = [["-march=native", "-DVECTOR_MATH", "-lmvec"], ["-march=native"], []]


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
    flags = shlex.split(os.environ.get("SEPDES_CFLAGS", ""))
    key = hashlib.sha256(repr((source, flags, _COMMON, _processor())).encode()).hexdigest()[:32]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sepdes_fenicsx"
    library = cache / f"{key}.so"
    if not library.exists():
        try:
            cache.mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(dir=cache)
        except OSError as error:
            raise OSError(
                f"Cannot write compiled code to {cache}: {error}. "
                "Set XDG_CACHE_HOME to a writable folder."
            ) from error
        with scratch:
            # The rename is atomic, so ranks that compile at once never load half a file.
            os.replace(_compile(source, [*flags, *includes], Path(scratch.name)), library)
    return library


def _compile(source: str, flags: list[str], folder: Path) -> Path:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if shutil.which(compiler[0]) is None:
        raise OSError(
            f"No C compiler: {compiler[0]!r} is not on PATH. Install gcc or clang, or set CC."
        )
    code, library = folder / "code.c", folder / "code.so"
    code.write_text(source)
    for attempt in _ATTEMPTS:
        command = [*compiler, str(code), "-o", str(library), *_COMMON, *attempt, *flags, "-lm"]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode == 0:
            return library
    raise OSError(f"The C compiler failed. Check CC and SEPDES_CFLAGS.\n{result.stderr}")


@functools.cache
def _processor() -> str:
    """Identifies the instruction set: nodes of a cluster differ, yet share a home folder."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((x for x in lines if x.startswith(("flags", "Features"))), platform.node())
    except OSError:
        return platform.node()
