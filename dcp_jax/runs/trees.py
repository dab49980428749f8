"""Nested dicts of NumPy arrays as Orbax checkpoints.

Orbax is imported on first use, which keeps it out of the start-up of commands without a run.
"""

import errno
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias
from urllib.parse import quote, unquote

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.files import os_errors, sync
from dcp_jax.runs.manifest import FORMAT

Tree: TypeAlias = dict[Any, Any]  # keys are strings or integers; values are arrays or trees

_WRITE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES)


def save_tree(path: Path, tree: Tree) -> None:
    """Write `tree` to the new folder `path`."""
    import orbax.checkpoint as ocp

    encoded = {"tree": _encode(tree), "format": np.array(FORMAT)}  # Orbax needs one array at least
    # Orbax globs its destination, and saves no arrays, silently, below a folder named "run[1]".
    with os_errors(path, "write"), TemporaryDirectory(prefix="dcp_jax-") as temporary:
        staged = Path(temporary).resolve() / "checkpoint"
        try:
            with ocp.PyTreeCheckpointer() as checkpointer:
                checkpointer.save(staged, encoded)
        except Exception as error:
            # TensorStore reports a full disk as a ValueError, deep in a long text.
            causes = (text for text in map(os.strerror, _WRITE_FAULTS) if text in str(error))
            raise DcpError(f"{staged}: cannot write: {next(causes, error)}") from error
        for marker in staged.glob("commit_success.txt"):
            marker.write_text("complete\n")  # it names the temporary folder, and runs get shared
        for source in filter(Path.is_file, staged.rglob("*")):
            copy = path / source.relative_to(staged)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
    for written in (*path.rglob("*"), path, path.parent):
        sync(written)
    load_tree(path)  # the previous checkpoint goes only once this one has been read back


def load_tree(path: Path) -> Tree:
    """Read a tree as NumPy arrays, which neither JAX's 64-bit mode nor its devices affect."""
    import orbax.checkpoint as ocp

    try:
        with ocp.PyTreeCheckpointer() as checkpointer:
            return _decode(checkpointer.restore(path.resolve())["tree"])
    except Exception as error:  # Orbax wraps what its back ends raise in a plain Exception
        raise DcpError(f"{path}: cannot read the checkpoint: {error}") from error


def _encode(node: Any) -> Any:
    """Avoid what Orbax cannot hold: empty arrays, integer keys, and dots in keys."""
    if isinstance(node, Mapping):
        return {_encode_key(key): _encode(value) for key, value in node.items()}
    if not (hasattr(node, "__array__") or isinstance(node, int | float | complex)):
        raise TypeError(f"a checkpoint holds dicts and arrays, not a {type(node).__name__}")
    array = np.asarray(node)
    if array.dtype.kind in "OSU":
        raise TypeError(f"a checkpoint holds arrays of numbers, not of {array.dtype}")
    if array.size == 0:
        return {"@shape": np.array(array.shape), "@dtype": np.zeros((), array.dtype)}
    return array


def _decode(node: Any) -> Any:
    if not isinstance(node, Mapping):
        return np.asarray(node)
    if "@shape" in node:
        return np.zeros(node["@shape"], node["@dtype"].dtype)
    return {_decode_key(key): _decode(value) for key, value in node.items()}


def _encode_key(key: str | int) -> str:
    # Orbax joins keys with dots, and would let {"a.b": x} overwrite {"a": {"b": y}}.
    return f"#{key}" if isinstance(key, int) else quote(key, safe="").replace(".", "%2E")


def _decode_key(key: str) -> str | int:
    return int(key[1:]) if key.startswith("#") else unquote(key)
