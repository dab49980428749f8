"""Ctrl-C inside a library that catches it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise at the end of the block what the handler of Ctrl-C raised within it."""
    handler, raised = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def remembering(*arguments: object) -> None:
        try:
            handler(*arguments)  # type: ignore[arg-type]
        except BaseException as error:
            raised.append(error)
            raise

    signal.signal(signal.SIGINT, remembering)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0]
