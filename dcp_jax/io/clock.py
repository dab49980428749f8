"""A limit on the CPU time of work that may move between threads, or use several at once."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Clock:
    """A thread's time counts from its first call of `left`."""

    def __init__(self, seconds: float | None = None, cancelled: threading.Event | None = None):
        self.seconds = math.inf if seconds is None else seconds
        self._cancelled = cancelled or threading.Event()
        self._last: dict[int, float] = {}
        self._lock = threading.Lock()

    def left(self) -> float:
        """Seconds. Raises `KeyboardInterrupt` once the work has been cancelled."""
        if self._cancelled.is_set():
            raise KeyboardInterrupt
        thread, now = threading.get_ident(), time.thread_time()
        with self._lock:
            self.seconds -= now - self._last.get(thread, now)
            self._last[thread] = now
        return self.seconds

    def is_up(self) -> bool:
        """For another library's callback, which must not raise."""
        return self._cancelled.is_set() or self.left() <= 0

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Around a thread's share of the work, if that thread does other work too."""
        was_counted = threading.get_ident() in self._last
        self.left()
        try:
            yield
        finally:
            self.left()
            if not was_counted:
                del self._last[threading.get_ident()]
