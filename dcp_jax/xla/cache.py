"""JAX's persistent compilation cache, which the command line turns on."""

from contextlib import suppress
from pathlib import Path

import jax

from dcp_jax.io.machine import cache_home


def enable_compilation_cache() -> None:
    """Keep compiled programs on disk, so that a later process need not compile them again.

    The folder is JAX's `jax_compilation_cache_dir` if that is set, else ~/.cache/dcp_jax/xla. It is
    never inside a run: a compiled program is code, and opening a run must not execute any.
    """
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_home() / "xla"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    with suppress(OSError, ImportError):
        _delete_damaged(Path(jax.config.values["jax_compilation_cache_dir"]))


def _delete_damaged(folder: Path) -> None:
    """JAX does not write an entry atomically, nor replace one that it cannot read."""
    from jax._src.compilation_cache import decompress_executable

    marker = folder / "checked"
    since = marker.stat().st_mtime_ns if marker.exists() else 0
    marker.touch()
    for entry in folder.glob("*-cache"):
        if entry.stat().st_ctime_ns >= since:
            try:
                decompress_executable(entry.read_bytes())
            except Exception:  # each compression has errors of its own
                entry.unlink()
