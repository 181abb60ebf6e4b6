"""How much memory this process can still get."""

import contextlib
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

# The files of each version of cgroups: its folder, the limit, the usage and the cache in that.
CGROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def share(comm: MPI.Intracomm) -> int:
    """The bytes that each of these ranks can take at once. Collective."""
    node = MPI.Get_processor_name()
    mine = available() // comm.allgather(node).count(node)
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        mine = min(mine, limit - 1024 * _entry(Path("/proc/self/status"), "VmSize"))
    return comm.allreduce(max(mine, 0), min)


def available(root: Path = Path("/")) -> int:
    """On this node, and within the limits of a container or a batch job."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([1024 * _entry(root / "proc/meminfo", "MemAvailable") or physical, *_allowed(root)])


def _allowed(root: Path) -> Iterator[int]:
    """By each cgroup that the process is in, and by their parents."""
    for controllers, group in re.findall(
        r"^\d+:(.*?):/(.*)$", _text(root / "proc/self/cgroup"), re.M
    ):
        for kind in CGROUPS.keys() & controllers.split(","):
            mount, limit, usage, cache = CGROUPS[kind]
            for part in [Path(group), *Path(group).parents]:
                folder = root / "sys/fs/cgroup" / mount / part
                with contextlib.suppress(ValueError):  # It has no limit.
                    used = int(_text(folder / usage)) - _entry(folder / "memory.stat", cache)
                    yield int(_text(folder / limit)) - used


def _entry(file: Path, key: str) -> int:
    found = re.search(rf"^{key}:?\s+(\d+)", _text(file), re.M)
    return int(found[1]) if found else 0


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
