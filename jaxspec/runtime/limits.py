"""The largest problems that are accepted, and what the machine allows. They are checked before any long work."""

import contextlib
import functools
import math
import os
from pathlib import Path

import psutil

MAX_PIXELS = 2**31 - 1  # pixels are numbered in 32 bits
MAX_BINS = 4096  # the coupling matrix is dense, and is inverted
MAX_TAPERS = 4096  # each costs an FFT of every map
MAX_JOINT_MAPS = 36  # these have 666 spectra, and the covariance grows as the fourth power of their number
MAX_SUPPORT = 256  # pixels; the mask shrinks by every tap in turn


def _group_limits(controller: str, names: tuple[str, ...], root: Path) -> list[list[int]]:
    """The numbers in these files, for the process's control group and each one above it that sets them.

    A batch job has its own group far down the tree. In a container, the tree may begin at that group.
    """
    found = []
    own = root / "proc/self/cgroup"
    for line in own.read_text().splitlines() if own.exists() else []:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):  # the file is absent, or says "max"
                    place = root / "sys/fs/cgroup" / controllers / folder.relative_to("/")
                    found.append([int(word) for name in names for word in (place / name).read_text().split()])
    return found


def group_memory(root: Path = Path("/")) -> float:
    """The bytes that control groups of either version allow."""
    limits = [own for name in ("memory.max", "memory.limit_in_bytes") for own in _group_limits("memory", (name,), root)]
    return min((size for (size,) in limits), default=math.inf)


@functools.cache
def group_cores(root: Path = Path("/")) -> float:
    """The same for the number of cores."""
    files = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    limits = [own for names in files for own in _group_limits("cpu", names, root)]
    return min((math.ceil(quota / period) for quota, period in limits if quota > 0), default=math.inf)


def cores() -> int:
    """The number that this process may use."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(min(allowed, group_cores()))


def check_limit(what: str, value: int, limit: int, remedy: str) -> None:
    if value > limit:
        raise ValueError(f"{value:,} {what} is above the limit of {limit:,}; {remedy}.")


def memory_available() -> float:
    """Bytes that this process may still take: the least of the machine, its cgroup and its ulimits."""
    process = psutil.Process()
    used = process.memory_info()
    allowed = [min(psutil.virtual_memory().total, group_memory()) - used.rss]
    if hasattr(process, "rlimit"):
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, getattr(used, "data", 0))):
            cap = process.rlimit(resource)[0]
            if cap != psutil.RLIM_INFINITY:
                allowed.append(cap - taken)
    return max(min(allowed), 0)


def check_memory(what: str, size: float, remedy: str) -> None:
    """Refuse work that needs about `size` bytes if they cannot be had."""
    if size > 2**26 and size > (available := memory_available()):
        raise MemoryError(
            f"{what} needs about {size / 2**30:.1f} GiB of memory, and {available / 2**30:.1f} GiB "
            f"is available; {remedy}."
        )
