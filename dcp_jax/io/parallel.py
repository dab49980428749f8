"""Run independent tasks in local processes or on a Dask cluster.

Tasks and results travel by value, so workers need this package and no shared disk. Local workers
are fresh interpreters fed through pipes. The pools of `multiprocessing` would run an unguarded
user script again in each worker, and would lose every pending task to one crash in a solver.
"""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import IO, Any, TypeVar

from dcp_jax.errors import DcpError
from dcp_jax.io.machine import usable_cores

Task = TypeVar("Task")
Result = TypeVar("Result")

# Ctrl-C is for the parent, which then ends its workers.
_WORKER_PROGRAM = """
import json, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = json.loads(sys.argv[1])
from dcp_jax.io.parallel import _serve
_serve()
"""
# Workers share the cores. The user's own settings win.
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    "DCP_THREADS": "1",
}


@dataclass(frozen=True)
class Failure:
    """Stands for the result of a task that raised an error or killed its worker."""

    message: str


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[int, Result | Failure], None, None]:
    """Yield (position in `tasks`, result) as tasks finish. Closing the generator ends the rest.

    Args:
        function: anything callable that `pickle` can send; not defined in `__main__`.
        workers: local processes, on the CPU; None for one per core, 0 to work in this process.
        scheduler: address of a running Dask scheduler, to use in place of local processes.
    """
    if workers is not None and workers < 0:
        raise DcpError(f"workers must be at least 0, not {workers}")
    if not tasks:
        return
    if scheduler is not None:
        yield from _run_on_dask(function, tasks, scheduler)
    elif workers == 0:
        yield from ((index, _attempt(function, task)) for index, task in enumerate(tasks))
    else:
        yield from _run_locally(function, tasks, min(workers or usable_cores(), len(tasks)))


def _describe(error: BaseException) -> Failure:
    prefix = "" if isinstance(error, DcpError) else f"{type(error).__name__}: "
    return Failure(f"{prefix}{error}")


def _attempt(function: Callable[[Task], Result], task: Task) -> Result | Failure:
    try:
        return function(task)
    except Exception as error:
        return _describe(error)


@lru_cache(maxsize=1)
def _unpickle_once(function: bytes) -> Callable[[Any], Any]:
    """So that a callable object can keep its set-up from one task to the next."""
    return pickle.loads(function)


def _attempt_pickled(function: bytes, task: bytes) -> bytes:
    try:
        return pickle.dumps(_unpickle_once(function)(pickle.loads(task)))
    except Exception as error:
        return pickle.dumps(_describe(error))


def _send(stream: IO[bytes], message: Any) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _serve() -> None:
    """A worker's life: answer requests until standard input closes."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not mix with the replies
    requests: queue.SimpleQueue[tuple[bytes, bytes]] = queue.SimpleQueue()

    def listen() -> None:
        # The pipe closes however the parent ends, kill -9 included, and even in mid-task.
        try:
            with os.fdopen(os.dup(0), "rb") as stream:
                while True:
                    requests.put(pickle.load(stream))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        _send(replies, _attempt_pickled(*requests.get()))


def _start_worker() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER_PROGRAM, json.dumps([*map(str, sys.path)])],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # Each would open a context of its own on a GPU, and reserve its memory.
        env=_WORKER_ENVIRONMENT | dict(os.environ) | {"JAX_PLATFORMS": "cpu"},
    )


def _release(process: subprocess.Popen[bytes]) -> None:
    with suppress(OSError), process:  # leaving the block closes the pipes and waits
        process.kill()


def _run_locally(
    function: Callable[[Task], Result], tasks: Sequence[Task], count: int
) -> Generator[tuple[int, Result | Failure], None, None]:
    """Each thread feeds one process, which starts on first use and again after a crash."""
    pickled_function, lock, closed = pickle.dumps(function), threading.Lock(), False
    workers: dict[int, subprocess.Popen[bytes]] = {}

    def run(index: int) -> tuple[int, Result | Failure]:
        thread = threading.get_ident()
        with lock:
            if closed:
                return index, Failure("cancelled")
            process = workers[thread] = workers.get(thread) or _start_worker()
        assert process.stdin and process.stdout
        request = (pickled_function, pickle.dumps(tasks[index]))
        try:
            _send(process.stdin, request)
            return index, pickle.loads(pickle.load(process.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=5)  # let a dying worker report its own exit code
            with lock:
                _release(workers.pop(thread))
            return index, Failure(f"the worker process died with exit code {process.returncode}")

    with ThreadPoolExecutor(count) as threads:
        try:
            for future in as_completed([threads.submit(run, k) for k in range(len(tasks))]):
                yield future.result()
        finally:
            with lock:  # interrupt the tasks under way, and take no more
                closed = True
                for process in workers.values():
                    process.kill()
            threads.shutdown(cancel_futures=True)
            for process in workers.values():
                _release(process)


def _run_on_dask(
    function: Callable[[Task], Result], tasks: Sequence[Task], scheduler: str
) -> Generator[tuple[int, Result | Failure], None, None]:
    try:
        import distributed
    except ImportError as error:
        raise DcpError('a scheduler needs the "dask" extra: pip install distributed') from error
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DcpError(f"{scheduler}: cannot reach a Dask scheduler: {error}") from error

    def submit(index: int) -> distributed.Future:
        return client.submit(_attempt_pickled, shared, pickle.dumps(tasks[index]), pure=False)

    def outcome(future: distributed.Future) -> Result | Failure:
        try:
            return pickle.loads(future.result())
        except Exception as error:  # the task kept killing workers, or the cluster went away
            return _describe(error)

    try:
        # Bytes, because Dask rebuilds the dataclasses it finds in arguments. The function, which
        # may hold a whole grid, is a task of its own and so is sent once.
        shared = client.submit(bytes, pickle.dumps(function), pure=False)
        pending = {submit(index): index for index in range(len(tasks))}
        suspects = []
        for future in distributed.as_completed(list(pending), loop=client.loop):
            index = pending.pop(future)
            if future.status == "error":
                suspects.append(index)
            else:
                yield index, outcome(future)
        # Dask blames a crash on every task queued at the worker. Alone, only the culprit fails.
        for index in suspects:
            yield index, outcome(submit(index))
    finally:
        client.close()
