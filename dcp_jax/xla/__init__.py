"""Machinery that makes JAX programs compile and run quickly. It knows nothing of power grids."""

from typing import Any, TypeAlias

Array: TypeAlias = Any  # of NumPy or JAX, or a tracer
