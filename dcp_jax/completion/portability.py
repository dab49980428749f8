"""Whether a traced program calls the C++ kernels, which a program that is exported cannot."""

from contextlib import AbstractContextManager

import jax

from dcp_jax import native

# JAX files what it has traced under this value, so the two forms are never taken for each other.
_PORTABLE = jax.make_user_context(default_value=False)


def portable() -> AbstractContextManager:
    """What this thread traces within the block is pure JAX, and so fit for `jax.export`."""
    return _PORTABLE(True)


def calls_kernels() -> bool:
    return not _PORTABLE.value and native.available()
