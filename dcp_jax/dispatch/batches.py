"""Work on a batch of instances chunk by chunk, on every core when that pays."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from typing import Any, TypeVar

import jax

from dcp_jax.dispatch.result import Record
from dcp_jax.errors import DcpError, require_range
from dcp_jax.io.parallel import Failure, run_tasks
from dcp_jax.io.progress import progress_bar

Result = TypeVar("Result", bound=Record)

# Work is counted in buses times instances, of which a core does some 25,000 a second.
_WORTH_WORKERS = 150_000  # each worker first spends seconds on imports and compilation
_WORTH_A_BAR = 10_000
_PER_CHUNK, _MOST_INSTANCES = 20_000, 64


def map_chunks(
    function: Callable[..., Iterable[Result]],
    batch: tuple,
    lost: Result,
    what: str,
    workers: int | None,
    progress: bool,
) -> Result:
    """The results of all instances as one batch; `function(*chunk)` yields them one by one.

    Args:
        batch: pytrees with the instances first in every array; the first is (instances, buses).
        lost: stands for the results of a worker that crashed.
        workers: processes; 0 for this one alone, and None to choose.
    """
    if not isinstance(workers, int | None):
        raise DcpError(f"workers must be a whole number, not {workers!r}")
    require_range("workers", workers, 0)
    count, buses = batch[0].shape
    if count == 0:
        return lost.stack([lost]).take([])  # no rows, but each field keeps its shape and type
    if count == 1:
        return lost.stack(list(function(*batch)))
    if workers is None and count * buses <= _WORTH_WORKERS:
        workers = 0
    size = max(1, min(_PER_CHUNK // buses, _MOST_INSTANCES, -(-count // (workers or 1))))
    chunks = [jax.tree.map(lambda x, k=k: x[k : k + size], batch) for k in range(0, count, size)]
    results = [lost] * count
    with progress_bar(
        what, count, progress and count * buses > _WORTH_A_BAR, unit="instance"
    ) as bar:
        if workers == 0:
            for k, result in enumerate(x for chunk in chunks for x in function(*chunk)):
                results[k] = result
                bar.update()
            return lost.stack(results)
        with closing(run_tasks(partial(_listed, function), chunks, workers=workers)) as finished:
            for k, found in finished:
                first, last = k * size, k * size + len(chunks[k][0])
                if isinstance(found, Failure):
                    warnings.warn(f"instances {first + 1} to {last}: {found.message}", stacklevel=2)
                else:
                    results[first:last] = found
                bar.update(last - first)
    return lost.stack(results)


def _listed(function: Callable[..., Iterable[Any]], chunk: tuple) -> list[Any]:
    return list(function(*chunk))
