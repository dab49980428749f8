"""The C++ kernels for a CPU, in two libraries.

Those of the completion are called through `jax.ffi` or directly, and each has a pure JAX form. The
solvers are called directly, and Ipopt and Clarabel can do their jobs.
"""

import ctypes
import os
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.native.build import BuildError, load_library
from dcp_jax.native.tables import struct, succeed
from dcp_jax.xla import Array
from dcp_jax.xla.staging import on_host

_HANDLERS = ("dcp_factorize", "dcp_pull_back", "dcp_least_eigenvalue", "dcp_half_solve")
_DIRECT = ("dcp_factorize", "dcp_solve_hermitian")  # these take NumPy arrays without JAX


@cache
def _loaded() -> ctypes.CDLL | str:
    """The library, or the reason why there is none."""
    if os.environ.get("DCP_NATIVE") == "0":
        return "DCP_NATIVE=0 is set"
    try:
        found = load_library()
    except BuildError as error:
        advice = "It is slower, and Ipopt and Clarabel solve. Set DCP_NATIVE=0 to silence this."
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


@cache
def solvers() -> ctypes.CDLL:
    """The second library. Ask only if `built`."""
    try:
        return load_library("solvers.cc")
    except BuildError as error:
        raise DcpError(f"the solvers cannot be compiled: {error}; set DCP_NATIVE=0") from error


def describe() -> str:
    """Which path is in use and why, in one line."""
    if not built():
        return f"pure JAX ({_loaded()})"
    return f"C++ kernels (compiled for this CPU, {library().dcp_lanes()} instances per vector)"


def call(name: str, shapes: Sequence[tuple], *args: Array, **options: Any) -> list[Array]:
    """Run a kernel whose results are float64 arrays of these shapes. It has no derivative."""
    if name in _DIRECT and on_host(args):
        arrays = [*map(np.ascontiguousarray, args), *map(np.empty, shapes)]
        views = struct([k for x in arrays for k in (x.ctypes.data, len(x), x.shape[-1])], arrays)
        succeed(getattr(library(), f"{name}_directly")(views))
        return arrays[len(args) :]
    results = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes]
    return list(jax.ffi.ffi_call(name, results, vmap_method="sequential", **options)(*args))
