"""The largest problems that are accepted. They are checked before anything large is allocated."""

import contextlib
from pathlib import Path

import psutil

MAX_PIXELS = 2**31 - 1  # pixels are numbered in 32 bits
MAX_BINS = 4096  # the coupling matrix is dense, and is inverted
MAX_TAPERS = 4096  # each costs an FFT of every map
MAX_JOINT_MAPS = 36  # these have 666 spectra, and the covariance grows as the fourth power of their number
MAX_SUPPORT = 256  # pixels; the mask shrinks by every tap in turn

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_limit(what: str, value: int, limit: int, remedy: str) -> None:
    if value > limit:
        raise ValueError(f"{value:,} {what} is above the limit of {limit:,}; {remedy}.")


def memory_available() -> float:
    """Bytes that this process may still take: the least of the machine, its cgroup and its ulimits."""
    process = psutil.Process()
    used = process.memory_info()
    allowed = [psutil.virtual_memory().total - used.rss]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            allowed.append(int(Path(path).read_text()) - used.rss)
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
