"""A problem too large for this machine is refused before the work begins."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_HARMLESS_BYTES = 2**28  # bytes that are not worth asking about
_GIGABYTE = 1e9
_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# In versions 2 and 1 of Linux's control groups: the folder, the files with the limit and the usage,
# and the start of the lines in memory.stat that count cached files, which the kernel can drop.
_VERSION_2 = "", "memory.max", "memory.current", ""
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"


def _room_in_cgroups() -> Iterator[int]:
    """Yield the bytes left under each limit that Slurm, Docker or the like set for this process."""
    for line in _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, prefix = _VERSION_1 if controllers else _VERSION_2
        group = Path(path.lstrip("/"))
        for folder in (_CGROUPS / mount / part for part in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # a group without a limit says "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stat = folder / "memory.stat"
                counts = dict(
                    map(str.split, stat.read_text().splitlines() if stat.exists() else ())
                )
                cached = (counts.get(f"{prefix}{use}_file", 0) for use in ("active", "inactive"))
                yield max(room + sum(map(int, cached)), 0)


def available_bytes() -> int:
    """Return the memory that this process can still take."""
    import psutil  # rarely needed

    rooms, process = [psutil.virtual_memory().available, *_room_in_cgroups()], psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(max(limit - process.memory_info().vms, 0))  # as `ulimit -v` sets it
    return int(min(rooms))


def require(doubles: float, what: str, advice: str = "") -> None:
    """Raise MemoryError unless there is room for so many more numbers."""
    if (needed := 8 * doubles) > _HARMLESS_BYTES and needed > (free := available_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / _GIGABYTE:,.1f} GB of memory, but "
            f"{free / _GIGABYTE:,.1f} GB are free. {advice}".strip()
        )


def require_for_fit(doubles: float, shape: tuple[int, ...], *, is_dense: bool) -> None:
    """Do the same for the copies of X that a fit makes."""
    advice = "Pass a SciPy sparse matrix if most of X is zero." if is_dense else ""
    require(doubles, f"A fit to {shape[0]:,} rows and {shape[1]:,} columns", advice)
