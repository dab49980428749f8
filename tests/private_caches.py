"""Keep a test away from the user's caches, and the commands' JAX settings away from other tests."""

import os
from contextlib import contextmanager

import jax
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache


def shared_folder(tmp_path_factory):
    """The folder of the whole test run, inside which each worker has its own."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@contextmanager
def private_caches(labels, tmp_path_factory):
    """Labels go to the folder `labels`; compiled programs are shared by the whole test run."""
    settings = {
        "jax_compilation_cache_dir": str(shared_folder(tmp_path_factory) / "xla"),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DCP_CACHE_DIR", str(labels))
        for name, value in settings.items():
            patch.setenv(name.upper(), str(value))
        _apply(settings)
        try:
            yield
        finally:
            _apply(before)


def _apply(settings):
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()
