"""The cores and the memory that this process may use, which may be less than the machine has."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
ASSUMED_MEMORY = 16 * 10**9  # where the system does not say


def core_count() -> int:
    """Return how many cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    granted = variables("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
    return max(1, min([cores or 1, *_group_cores(), *granted]))


def spare_memory() -> int:
    """Return the bytes that a job may take: three quarters of the tightest limit."""
    granted = [megabytes * 2**20 for megabytes in variables("SLURM_MEM_PER_NODE") if megabytes]
    return min([_physical_memory(), *_group_memory(), *granted, *_address_space()]) * 3 // 4


def variables(*names: str) -> list[int]:
    """Return the values of those of these environment variables that hold a whole number."""
    return [int(text) for name in names if (text := os.environ.get(name, "")).isdecimal()]


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return ASSUMED_MEMORY


def _address_space() -> list[int]:
    """Return what `ulimit -v` leaves, after the libraries and all else that is mapped already."""
    with suppress(ImportError, OSError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            return [max(0, limit - pages * resource.getpagesize())]
    return []


@functools.cache
def _group_memory() -> list[int]:
    found = (_numbers(f, "memory.max", "memory.limit_in_bytes") for f in _group_folders())
    return [limit for limits in found for limit in limits]


@functools.cache
def _group_cores() -> list[int]:
    """Return the control groups' quotas of processor time, in cores."""
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    found = (_numbers(folder, *names) for folder in _group_folders())
    return [math.ceil(pair[0] / pair[1]) for pair in found if len(pair) == 2]


def _group_folders() -> Iterator[Path]:
    """Yield this process's control groups, of either version, and every group that holds them."""
    with suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            group = Path(path.lstrip("/"))
            yield from (GROUPS / controllers / each for each in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the whole numbers in these files, without "max" and -1, which mean no limit."""
    words = []
    for name in names:
        with suppress(OSError):
            words += (folder / name).read_text().split()
    return [int(word) for word in words if word.isdecimal()]
