"""The limits that Linux control groups, of version 1 or 2, put on this process.

Containers and batch systems set them, and the usual counts of cores and memory do not show them.
A limit on any ancestor of the process's group binds it too. See cgroups(7) and proc(5).
"""

import math
from pathlib import Path, PurePosixPath

_THIS_PROCESS = Path("/proc/self")
# Version 1 writes "no limit" as a number of bytes near 2**63.
_UNLIMITED_BYTES = 2**62


def cpu_quota(process: Path = _THIS_PROCESS) -> float:
    """How many cores the process may keep busy; infinite if there is no quota."""
    cores = math.inf
    for group in _groups("cpu", process):
        words = _read(group / "cpu.max").split()
        if not words:  # Version 1 has a file for each number.
            words = [_read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")]
        quota, period = _positive(words[0]), _positive(words[-1])
        if quota and period:
            cores = min(cores, quota / period)
    return cores


def memory_limit(process: Path = _THIS_PROCESS) -> tuple[float, float]:
    """The limit in bytes, and how much of it is to spare; both infinite if there is none.

    Cached files count as spare, because the system drops them on demand.
    """
    least_limit = least_spare = math.inf
    for group in _groups("memory", process):
        limit = _positive(_read(group / "memory.max") or _read(group / "memory.limit_in_bytes"))
        if limit and limit < _UNLIMITED_BYTES:
            least_limit = min(least_limit, limit)
            least_spare = min(least_spare, max(limit - _anonymous_bytes(group), 0))
    return least_limit, least_spare


def _anonymous_bytes(group: Path) -> int:
    """The memory that the group's processes use and that no file backs."""
    for line in _read(group / "memory.stat").splitlines():
        name, _, value = line.partition(" ")
        if name in ("anon", "total_rss"):  # The field's names in versions 2 and 1
            return _positive(value) or 0
    return 0


def _groups(controller: str, process: Path) -> list[Path]:
    """The directories of the process's group for this controller, and of its visible ancestors."""
    paths = {}
    for line in _read(process / "cgroup").splitlines():
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if not controllers:
            paths["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            paths["cgroup"] = PurePosixPath(path)

    groups = []
    for line in _read(process / "mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind, _, source_and_options = filesystem.partition(" ")
        options = source_and_options.rpartition(" ")[2].split(",")
        if kind not in paths or (kind == "cgroup" and controller not in options):
            continue
        # A container mounts only a part of the hierarchy, from `root` down.
        root, mount_point = mount.split()[3:5]
        groups.append(Path(mount_point))
        if paths[kind].is_relative_to(root):
            for name in paths[kind].relative_to(root).parts:
                groups.append(groups[-1] / name)
    return groups


def _read(path: Path) -> str:
    """The text of a file, or nothing if the system has no such file or hides it."""
    try:
        return path.read_text("utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""


def _positive(text: str) -> int | None:
    """The number in the text, or None for "max", "-1" and all else that sets no limit."""
    return int(text) if text.isdecimal() and int(text) > 0 else None
