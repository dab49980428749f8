"""Tasks for worker processes, apart from their tests, whose imports a worker would wait for."""

import os
import signal
import time
from pathlib import Path


def scaled(factor, task):
    if task == "raise":
        raise RuntimeError("no luck")
    if task == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if task == "hang":
        time.sleep(600)
    if task == "pid":
        return os.getpid()
    os.write(1, b"solver chatter\n")
    return factor * task


def report_and_hang(path):
    Path(f"{path}.new").write_text(str(os.getpid()))
    Path(f"{path}.new").rename(path)
    time.sleep(600)


def eventually(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.1)
    return False
