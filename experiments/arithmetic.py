"""The least time that a bound could take: its operations over this machine's peak rate."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from dcp_jax.completion.factorization import find_fill
from dcp_jax.grid.model import Grid
from dcp_jax.limits.bus_currents import stars_at
from dcp_jax.predictor.model import Model

_SIDE = 768  # of matrices whose product runs at the peak rate


def operations(grid: Grid, model: Model) -> dict[str, int]:
    """Additions and multiplications of one bound without changes, by type.

    Roots, divisions, comparisons, activations and the few listed limits are not counted.
    """
    pattern = find_fill(stars_at(grid.topology, model.layout.buses).links)
    entries = sum(map(len, pattern.columns))
    # An update is a complex multiply-add of 8 operations. On the diagonal it takes 4, but each
    # entry below a pivot also takes 4 for its column's norm and 2 to be scaled.
    factorization = 8 * pattern.updates + 2 * entries
    matrix_and_objective = 16 * grid.n_branch + 12 * grid.n_bus + 8 * grid.n_gen
    outputs = 2 * model.head.size
    if (response := model.response) is not None:  # the solve passes each entry twice
        outputs += 2 * len(response.weights) + 4 * int(np.count_nonzero(response.factor.values))
    return {
        "float32": 2 * sum(layer["kernel"].size for layer in model.weights.values()),
        "float64": outputs + factorization + matrix_and_objective,
    }


def peak_rate(dtype: str) -> float:
    """Operations per second of the fastest of several products by NumPy's BLAS, on all cores."""
    x, seconds = np.ones((2, _SIDE, _SIDE), dtype), []
    for _ in range(12):
        began = time.perf_counter()
        x[0] @ x[1]
        seconds.append(time.perf_counter() - began)
    return 2 * _SIDE**3 / min(seconds)


def peak_bytes() -> int:
    """Of this process's memory so far; 0 on Windows, whose Python does not tell."""
    if sys.platform == "win32":
        return 0
    # On Linux, getrusage would count the peak of the process that started this one.
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def use_one_core() -> None:
    """For this process and its children, where the system allows it."""
    threadpool_limits(1)  # NumPy's threads exist already, and keep their own affinity
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
