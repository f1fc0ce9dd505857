"""How many threads can run at once. In a container, torch counts all the cores of the host."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import torch


def num_threads() -> int:
    """Torch's number of threads, capped at the cores that are available."""
    wanted = torch.get_num_threads()
    return wanted if wanted == 1 else min(wanted, available())


def available() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, quota(Path("/proc/self"))))


@functools.cache
def quota(process: Path) -> float:
    """The cgroup CPU limit, in cores, of the process with this folder in /proc."""
    least = math.inf
    # Other systems have no such files, and a group with no limit says "max" or -1.
    with contextlib.suppress(OSError, ValueError):
        for group in _control_groups(process):
            for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
                with contextlib.suppress(OSError, ValueError):
                    text = " ".join((group / name).read_text() for name in names)
                    time, period = map(int, text.split())
                    least = min(least, time / period) if time > 0 and period > 0 else least
    return least


def _control_groups(process: Path) -> Iterator[Path]:
    """The folders of the process's cgroup and of its ancestors, under cgroup v1 and v2."""
    own = {}
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        if (group := own.get(system.partition(" ")[0])) is not None:
            root, folder = mount.split()[3:5]
            # A container may be shown only its own part of the tree.
            below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(folder, each) for each in (below, *below.parents))
