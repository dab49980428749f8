"""`jax.jit` with the settings of XLA that suit this package's programs on a CPU.

Such a function cannot be called inside another `jit`. A setting in XLA_FLAGS overrides ours.
"""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

# A program here is many short loops along the batch.
_TO_RUN: dict[str, Any] = {
    # Level 3 unrolls such a loop, which keeps LLVM from vectorizing it.
    "xla_backend_optimization_level": 2,
    # Handing one to another thread takes longer than running it.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    # JAX 0.10.2 miscompiles a product that it fuses with a sum (jax-ml/jax#39103).
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Those that this version of XLA has. It drops one now and then, and the rest still help."""
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        if len(options) == 1:
            return {}
        return {name: value for name, value in options.items() if _known({name: value})}
    return options


@cache
def _options(quick: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    ours, flags = _TO_RUN | _TO_COMPILE if quick else _TO_RUN, os.environ.get("XLA_FLAGS", "")
    return _known({name: value for name, value in ours.items() if f"--{name}" not in flags})


def tuned_jit(function: Callable[..., Any]) -> Any:
    """For the shortest time to run."""
    return jax.jit(function, compiler_options=_options(quick=False))


def quick_jit(function: Callable[..., Any], **settings: Any) -> Any:
    """Compiles in half the time, and scatters more slowly."""
    return jax.jit(function, compiler_options=_options(quick=True), **settings)
