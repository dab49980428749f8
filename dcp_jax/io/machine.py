"""What this process may use of its machine: cores, memory and a folder for caches."""

import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from dcp_jax.errors import DcpError

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@cache
def _quota(controller: str, *files: str) -> float:
    """The least limit on this process's control groups: a number, or the ratio of two."""
    limits = [math.inf]
    with suppress(OSError):
        for _, controllers, group in (x.split(":", 2) for x in _MEMBERSHIP.read_text().split()):
            if not controllers or controller in controllers.split(","):
                for level in (own := Path(group.lstrip("/")), *own.parents):
                    folder = _GROUPS / controllers / level
                    with suppress(OSError, ValueError):  # no such file, or the word "max"
                        text = " ".join((folder / name).read_text() for name in files)
                        amount, period, *_ = *map(int, text.split()), 1
                        limits.append(amount / period if amount > 0 else math.inf)
    return min(limits)


def usable_cores() -> int:
    """Those that the affinity, a container's quota and DCP_THREADS all allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = min(_quota("cpu", "cpu.max"), _quota("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
    if not (wanted := os.environ.get("DCP_THREADS") or str(cores or 1)).isdecimal():
        raise DcpError(f"DCP_THREADS must be a whole number, not {wanted!r}")
    return max(1, math.ceil(min(cores or 1, quota, int(wanted))))


def usable_memory() -> float:
    """Bytes; inf if that is unknown."""
    quota = min(_quota("memory", "memory.max"), _quota("memory", "memory.limit_in_bytes"))
    if not hasattr(os, "sysconf"):
        return quota
    return min(quota, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))


def cache_home() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home).absolute() / "dcp_jax"


def map_threads(function: Callable, items: Sequence, threads: int | None = None) -> list[Any]:
    """function(item) for each, on this thread and on others. An error or Ctrl-C ends them all."""
    results, todo = [None] * len(items), deque(enumerate(items))

    def work() -> None:
        try:
            while task := _next(todo):
                results[task[0]] = function(task[1])
        finally:
            todo.clear()

    others = range(min(threads or usable_cores(), len(items)) - 1)
    helpers = [_pool(os.getpid()).submit(work) for _ in others]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def _next(todo: deque) -> Any:
    with suppress(IndexError):  # another thread may have taken the last
        return todo.popleft()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept, and with them their scratch memory. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "dcp")
