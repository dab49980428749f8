"""Building the kernels, and doing without them."""

import os
import shutil
import subprocess
import sys
from functools import cache

import jax
import pytest

from dcp_jax import native
from dcp_jax.native import build

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="kernels are for a CPU")
needs_compiler = pytest.mark.skipif(
    os.name != "posix" or not shutil.which("c++"), reason="no C++ compiler"
)


@pytest.fixture
def afresh(monkeypatch):
    """The library is looked for again, as in a new process."""
    monkeypatch.setattr(native, "_loaded", cache(native._loaded.__wrapped__))
    monkeypatch.delenv("DCP_NATIVE", raising=False)
    monkeypatch.delenv("CXX", raising=False)


@pytest.fixture
def source(tmp_path, monkeypatch, afresh):
    """A library that compiles in a moment, and an empty cache."""
    monkeypatch.setattr(build, "_SOURCES", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def write(answer):
        exported = 'extern "C" __attribute__((visibility("default")))'
        (tmp_path / "handlers.cc").write_text(f"{exported} int answer() {{ return {answer}; }}")

    return write


@needs_compiler
def test_with_a_compiler_the_kernels_are_in_use(afresh):
    assert native.describe().startswith("C++ kernels")


@needs_compiler
def test_a_library_is_built_once_for_each_version_of_the_sources(source, tmp_path, monkeypatch):
    for answer in (1, 2):
        source(answer)
        assert build.load_library().answer() == answer
    assert len(list((tmp_path / "cache" / "dcp_jax" / "native").iterdir())) == 2
    monkeypatch.delattr(build, "_build")
    source(1)
    assert build.load_library().answer() == 1


@needs_compiler
def test_a_cache_that_cannot_be_written_is_done_without(source, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    source(3)
    assert build.load_library().answer() == 3


@needs_compiler
def test_a_failed_build_is_explained_and_leaves_nothing(source, tmp_path):
    source("undeclared")
    with pytest.warns(UserWarning, match="failed: .*undeclared"):
        assert not native.available()
    assert not list((tmp_path / "cache" / "dcp_jax" / "native").iterdir())


@needs_compiler
def test_without_a_compiler_the_reason_is_given(afresh, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.warns(UserWarning, match="slower"):
        assert native.describe().startswith("pure JAX (no C++ compiler")


def test_the_kernels_can_be_switched_off_quietly(afresh, monkeypatch, recwarn):
    monkeypatch.setenv("DCP_NATIVE", "0")
    assert native.describe() == "pure JAX (DCP_NATIVE=0 is set)" and not recwarn


@needs_compiler
def test_a_truncated_library_is_built_again(source, tmp_path):
    source(4)
    script = f"""
from dcp_jax.native import build
build._SOURCES = build.Path({str(tmp_path)!r})
build.load_library()"""
    subprocess.run([sys.executable, "-c", script], check=True)
    (library,) = (tmp_path / "cache" / "dcp_jax" / "native").iterdir()
    library.write_bytes(library.read_bytes()[:5000])
    assert build.load_library().answer() == 4


@needs_compiler
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-funsafe-math-optimizations"])
def test_a_compiler_that_reorders_arithmetic_is_not_used(source, monkeypatch, tmp_path, flag):
    source(5)
    (hidden := tmp_path / "wrapper").write_text(f'#!/bin/sh\nexec c++ {flag} "$@"\n')
    hidden.chmod(0o755)
    for compiler in (f"c++ {flag}", str(hidden)):
        monkeypatch.setenv("CXX", compiler)
        with pytest.raises(build.BuildError, match="reorder arithmetic"):
            build.load_library()


@needs_compiler
def test_beside_a_gpu_python_still_calls_the_kernels(afresh, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert native.built() and not native.available()
