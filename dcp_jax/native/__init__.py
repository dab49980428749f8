"""The C++ kernels for a CPU, called through `jax.ffi`. Each has a pure JAX form elsewhere."""

import ctypes
import os
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp

from dcp_jax.native.build import BuildError, load_library
from dcp_jax.xla import Array

_HANDLERS = ("dcp_factorize", "dcp_pull_back", "dcp_least_eigenvalue", "dcp_half_solve")


@cache
def _loaded() -> ctypes.CDLL | str:
    """The library, or the reason why there is none."""
    if os.environ.get("DCP_NATIVE") == "0":
        return "DCP_NATIVE=0 is set"
    try:
        found = load_library()
    except BuildError as error:
        advice = "Bounds are the same, but slower. Set DCP_NATIVE=0 to silence this."
        warnings.warn(f"dcp_jax runs without its C++ kernels: {error}. {advice}", stacklevel=2)
        return str(error)
    for name in _HANDLERS:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(found, name)), platform="cpu")
    return found


def built() -> bool:
    """Whether the kernels can be called from Python. The first call on a machine compiles them."""
    return not isinstance(_loaded(), str)


def available() -> bool:
    """Whether JAX's programs call the kernels, which they do only on a CPU."""
    return jax.default_backend() == "cpu" and built()


def library() -> ctypes.CDLL:
    found = _loaded()
    assert not isinstance(found, str), found
    return found


def describe() -> str:
    """Which path is in use and why, in one line."""
    if not built():
        return f"pure JAX ({_loaded()})"
    return f"C++ kernels (compiled for this CPU, {library().dcp_lanes()} instances per vector)"


def call(name: str, shapes: Sequence[tuple], *args: Array, **options: Any) -> list[Array]:
    """Run a kernel whose results are float64 arrays of these shapes. It has no derivative."""
    results = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
    return list(jax.ffi.ffi_call(name, results, vmap_method="sequential", **options)(*args))
