"""How many photons this machine can take."""

import os
import re
import sys
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..runtime import thread_count

# The index numbers its photons with 32 bits.
MAX_PHOTONS = 4_000_000_000
INDEX_BYTES_PER_PHOTON = 21
# A photon that another input may repeat has a key and a row, which are joined and sorted.
KEY_BYTES_PER_PHOTON = 24
# An occupied cell takes most while the cells become points.
POINT_BYTES = 64
# Address space that threads reserve: each one's stacks, in the core and in Python, and glibc's arenas.
THREAD_BYTES, ARENA_BYTES, ARENAS = 10 << 20, 64 << 20, 3
CGROUP_ROOT, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_M_ARENA_MAX = -8
# The files with a group's limit and its use, in versions 2 and 1 of Linux's control groups.
_CGROUP_FILES = (("memory.max", "memory.current"), ("memory.limit_in_bytes", "memory.usage_in_bytes"))


def available_memory() -> int:
    """The bytes still to be had: the least that the machine, its cgroups and ulimit allow."""
    machine = _figures(Path("/proc/meminfo")).get("MemAvailable")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if machine is None else 1024 * machine]
    limits += _cgroup_room()
    for name, ceiling in _ulimits().items():
        used = 1024 * _figures(Path("/proc/self/status")).get(name, 0)
        # The first arena is the heap itself, and an empty one is no data.
        reserved = THREAD_BYTES * thread_count() + (name == "VmSize") * (ARENAS - 1) * ARENA_BYTES
        limits.append(ceiling - used - reserved)
    return max(min(limits), 0)


def share_arenas() -> None:
    """Under ``ulimit -v``, keep glibc from reserving an arena for every thread. Call it before any starts."""
    if "VmSize" in _ulimits():
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_M_ARENA_MAX, ARENAS)


def _ulimits() -> dict[str, int]:
    """Those of ``ulimit -v`` and ``-d`` that are set, by the name of the figure that each limits."""
    if sys.platform != "linux":
        return {}
    import resource

    kinds = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    ceilings = {name: resource.getrlimit(kind)[0] for name, kind in kinds.items()}
    return {name: ceiling for name, ceiling in ceilings.items() if ceiling != resource.RLIM_INFINITY}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _figures(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value in re.findall(r"^(\w+):?\s+(\d+)", _text(path), re.MULTILINE)}


def _cgroup_room() -> list[int]:
    """The room left in each group that holds this process. Batch systems limit a parent group."""
    folders = {CGROUP_ROOT, CGROUP_ROOT / "memory"}
    for controllers, name in re.findall(r"^\d+:([^:]*):/(.*)$", _text(OWN_CGROUPS), re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            root = CGROUP_ROOT / "memory" if controllers else CGROUP_ROOT
            folders |= {root / part for part in (Path(name), *Path(name).parents)}
    room = []
    for folder in folders:
        for limit, used in ((_text(folder / a), _text(folder / b)) for a, b in _CGROUP_FILES):
            if limit.isdigit() and used.isdigit():
                # Cached files count as used, but give way on demand.
                stat = _figures(folder / "memory.stat")
                cached = sum(
                    stat.get(f"total_{key}", stat.get(key, 0)) for key in ("active_file", "inactive_file")
                )
                room.append(int(limit) - max(int(used) - cached, 0))
    return room


def rounded_up(energy: float) -> float:
    """To two digits."""
    step = 10.0 ** np.floor(np.log10(energy) - 1)
    return float(np.ceil(energy / step - 1e-9) * step)


def too_many(expected: float, capacity: int, bytes_per_photon: int, energies: np.ndarray) -> InputError:
    """The refusal of a job that is too large, with the lower energy limit that would fit.

    `energies` is a sample of the photons that pass the present cuts.
    """
    if capacity >= MAX_PHOTONS:
        cause = f"the limit is {MAX_PHOTONS:,}"
    else:
        need, have = (count * bytes_per_photon / 1e9 for count in (expected, capacity))
        cause = f"they need {need:.3g} GB of memory where {have:.3g} GB is free"
    energy = float(np.quantile(energies, 1 - 0.8 * capacity / expected))
    return InputError(
        f"about {expected:,.0f} photons pass the cuts, and {cause}; --emin {rounded_up(energy):g} "
        "would fit, or keep less with --tmin and --tmax, or --coverage"
    )
