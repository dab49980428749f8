"""Work on threads whose results come in order, with only a few of them waiting."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

_AHEAD = 4  # tasks for each thread


def in_order(
    tasks: Iterable[Callable[[], list]], threads: int, cancelled: threading.Event
) -> Generator[Any, None, None]:
    """Each task returns a list of results and of further work, `HardRow`s, which take turns too.

    Such work is called with whether it is on the caller's thread. Elsewhere it may return None, to
    be called again there. `cancelled` is set when the iterator ends, for whatever reason.
    """
    if threads == 1:
        for task in tasks:
            yield from (part(True) if callable(part) else part for part in task())
        return
    pool, waiting = ThreadPoolExecutor(threads, "dispatch"), iter(tasks)

    def begin(task: Callable[[], list]) -> list[tuple[Any, Future | None]]:
        return [(part, pool.submit(part, False) if callable(part) else None) for part in task()]

    try:
        begun = deque(pool.submit(begin, task) for task in islice(waiting, _AHEAD * threads))
        while begun:
            for part, work in begun.popleft().result():
                yield part if work is None else work.result() or part(True)
            begun.extend(pool.submit(begin, task) for task in islice(waiting, 1))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
