"""The cache of compiled code, safe for processes that compile at once or get killed.

An entry is the folder <key>/<compiler>-<checksum>. It is built under another name and appears
whole, and it is used only while its files match the checksum. So nothing rests on a lock.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import platform
import secrets
import shlex
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

_SUFFIXES = (".so", ".c", ".cached")
_SCRATCH = "partial-"
_ABANDONED_AFTER = 24 * 3600  # Seconds, after which a build is taken for killed.


class CompilerError(OSError):
    """The compiler is missing, or has failed."""


def compiler(default: str) -> list[str]:
    """The compiler's command as a list of words: that in CC, or the default."""
    return shlex.split(os.environ.get("CC", "")) or shlex.split(default)


def cached(
    root: Path,
    source: object,
    command: Sequence[str],
    flags: Sequence[str],
    build: Callable[[Path], None],
) -> Path:
    """The folder with the compiled `source`, which is identified by its repr.

    If there is none, `build` fills an empty one with the compiler's `command` and these `flags`.
    """
    flags = [*(word for word in command if word.startswith("-")), *flags]
    processor = _processor() if any("native" in flag for flag in flags) else platform.machine()
    folder = root.absolute() / _digest((source, flags, processor, _c_library()))
    compiler_id = _identity(tuple(command), os.environ.get("PATH"))
    if compiler_id and (entry := _find(folder, compiler_id)):
        return entry
    try:
        if not compiler_id:
            raise CompilerError(
                f"No C compiler: {command[0]!r} is not on PATH, and the cache '{root}' lacks code "
                "that this call needs. Install gcc or clang, or set CC. A cache that is filled and "
                "used with SEPDES_CFLAGS=-march=... holds the kernels for any number of paths."
            )
        with _build_lock(folder):
            return _find(folder, compiler_id) or _build_entry(folder, compiler_id, build)
    except OSError as error:
        # Where nothing can be compiled, another compiler's code for this very system serves.
        if (error.errno or not compiler_id) and (entry := _find(folder, "*")):
            return entry
        if error.errno is None:  # Our own errors already name a remedy.
            raise
        raise OSError(
            error.errno,
            f"Cannot write compiled code to '{root}': {error.strerror}. Set XDG_CACHE_HOME to a "
            "writable folder with free space.",
        ) from error


def _find(folder: Path, compiler_id: str) -> Path | None:
    with contextlib.suppress(OSError):
        return next(filter(_is_intact, sorted(folder.glob(f"{compiler_id}-*"))), None)
    return None


def _is_intact(entry: Path) -> bool:
    try:
        return entry.name.endswith(f"-{_checksum(entry)}")
    except OSError:
        return False


@contextlib.contextmanager
def _build_lock(folder: Path) -> Iterator[None]:
    """Keeps two processes from building the same entry, if the file system has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _build_entry(folder: Path, compiler_id: str, build: Callable[[Path], None]) -> Path:
    if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
        raise OSError(
            f"Compiled code cannot run from '{folder.parent}', which is mounted with noexec. Set "
            "XDG_CACHE_HOME to a folder on another disk."
        )
    for other in folder.glob(f"{_SCRATCH}*"):
        with contextlib.suppress(OSError):
            if time.time() - other.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(other)
    scratch = folder / f"{_SCRATCH}{secrets.token_hex(6)}"
    scratch.mkdir()  # Unlike tempfile's, it is open to an image's other users.
    try:
        build(scratch)
        entry = folder / f"{compiler_id}-{_checksum(scratch)}"
        try:
            scratch.rename(entry)
        except OSError:
            # An intact entry stays: on NFS, replacing a library crashes those who have loaded it.
            for file in [] if _is_intact(entry) else _files(scratch):
                file.replace(entry / file.name)
        return entry
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _files(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.suffix in _SUFFIXES)


def _checksum(folder: Path) -> str:
    return _digest([(f.name, hashlib.sha256(f.read_bytes()).digest()) for f in _files(folder)])


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]


@functools.cache
def _identity(command: tuple[str, ...], path: str | None) -> str | None:
    """A digest of the compiler's path and version, or None if it is missing."""
    if not (program := shutil.which(command[0], path=path)):
        return None
    try:
        version = subprocess.run(
            [*command, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=os.environ | {"LC_ALL": "C"},
        )
    except OSError:
        return None
    return _digest((os.path.realpath(program), command[1:], version.stdout))


@functools.cache
def _c_library() -> tuple[str, str]:
    return platform.libc_ver()


@functools.cache
def _processor() -> str:
    """Identifies the instruction set: nodes of a cluster differ, yet share a home folder."""
    try:
        if platform.system() == "Darwin":  # A Mac's host name changes with its network.
            query = ["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"]
            return subprocess.run(query, capture_output=True, text=True).stdout or platform.node()
        with open("/proc/cpuinfo") as lines:
            return next((x for x in lines if x.startswith(("flags", "Features"))), platform.node())
    except OSError:
        return platform.node()
