"""How much more memory this process may take."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_FILES = {  # by controller: the folder, the limit, the usage, and the part of it that can be freed
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def available_memory() -> int:
    """In bytes: the least that the machine, the container and the process's limits leave."""
    return max(min(psutil.virtual_memory().available, *_container(), *_process(), 2**62), 0)


def _process() -> Iterator[int]:
    process = psutil.Process()
    for name, usage in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name):
            limit = process.rlimit(getattr(psutil, name))[0]
            if limit != psutil.RLIM_INFINITY:
                yield limit - getattr(process.memory_info(), usage, 0)


def _container() -> Iterator[int]:
    """The limits of the process's control group, and of each group above it."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    for _, controller, path in (line.split(":", 2) for line in lines):
        if controller not in _FILES:
            continue
        top, limit, usage, cache = _FILES[controller]
        own = Path(path.lstrip("/"))
        for folder in (_GROUPS / top / part for part in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                yield left + _statistic(folder, cache)


def _statistic(folder: Path, name: str) -> int:
    path = folder / "memory.stat"
    rows = map(str.split, path.read_text().splitlines() if path.exists() else [])
    return next((int(row[1]) for row in rows if row[0] == name), 0)
