import errno
import os

import numpy as np
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.io.files import arrays_digest, atomic_write, free_path


def test_atomic_write_replaces_only_on_success(tmp_path):
    path = tmp_path / "new" / "file"
    with atomic_write(path) as stream:
        stream.write(b"old")
    with (
        pytest.raises(DcpError, match="file: cannot write: No space"),
        atomic_write(path) as stream,
    ):
        stream.write(b"new")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


def test_digest_depends_on_content_not_on_memory_layout():
    array = np.arange(6.0).reshape(2, 3)
    digest = arrays_digest({"a": array})
    assert arrays_digest({"a": np.asfortranarray(array).astype(">f8")}) == digest
    for other in ({"b": array}, {"a": array.reshape(3, 2)}, {"a": array.view(np.int64)}):
        assert arrays_digest(other) != digest


def test_a_free_name_is_numbered_before_its_suffix(tmp_path):
    for name in ("results.npz", "results-2.npz"):
        assert free_path(tmp_path / "results", ".npz") == tmp_path / name
        (tmp_path / name).touch()
    assert free_path(tmp_path / "results") == tmp_path / "results"
