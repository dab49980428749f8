"""Compile the kernels on first use, and keep the result in the user's cache.

A library built here always matches the installed JAX's headers and this processor's instructions,
which one built at installation would not after an upgrade or on a cluster's other nodes.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jaxlib

_SOURCES = Path(__file__).parent
# Nothing here lets the compiler reorder arithmetic: the rounding margin assumes IEEE 754.
_FLAGS = ("-std=c++17", "-O2", "-fno-math-errno", "-fPIC", "-fvisibility=hidden", "-shared", "-w")
_PATIENCE = 600  # seconds


class BuildError(Exception):
    """Says why the kernels cannot be had."""


def _compiler() -> list[str]:
    if chosen := shlex.split(os.environ.get("CXX", "")):
        return chosen
    for name in ("c++", "g++", "clang++"):
        if shutil.which(name):
            return [name]
    raise BuildError("no C++ compiler was found; install g++ or clang++, or set CXX")


def _run(command: list[str]) -> bytes:
    try:
        done = subprocess.run(command, input=b"", capture_output=True, timeout=_PATIENCE)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BuildError(f"the compiler {command[0]} did not run: {error}") from error
    if done.returncode:
        lines = done.stderr.decode(errors="replace").splitlines() or ["no message"]
        cause = next((line for line in lines if "error" in line), lines[0])
        raise BuildError(f"the compiler {command[0]} failed: {cause}")
    return done.stdout


def _fingerprint(compiler: list[str]) -> str:
    """Changes with the sources, with JAX, with the compiler and with the instruction set."""
    # The predefined macros name the compiler's version and every instruction that it may use.
    macros = _run([*compiler, "-dM", "-E", "-x", "c++", "-"])
    sources = sorted(path for path in _SOURCES.iterdir() if path.suffix in (".h", ".cc"))
    settings = repr((compiler, _FLAGS, jaxlib.__version__, platform.libc_ver())).encode()
    parts = [settings, *sorted(macros.splitlines()), *(path.read_bytes() for path in sources)]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:24]


def _build(compiler: list[str], target: Path) -> ctypes.CDLL:
    """Processes may build at the same time: each moves a whole file into place."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built, source = Path(folder) / target.name, _SOURCES / "handlers.cc"
        _run([*compiler, *_FLAGS, "-I", jax.ffi.include_dir(), str(source), "-o", str(built)])
        built.replace(target)
    return ctypes.CDLL(str(target))


def load_library() -> ctypes.CDLL:
    """The kernels for this machine, from ~/.cache/dcp_jax/native if they are there."""
    if os.name != "posix":
        raise BuildError("they are built on Linux and macOS only")
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    compiler = _compiler() + (["-march=native"] if on_x86 else [])
    name = f"kernels-{_fingerprint(compiler)}.so"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute()
    cached = home / "dcp_jax" / "native" / name
    try:
        return ctypes.CDLL(str(cached))
    except OSError:
        pass  # not built yet, or damaged
    try:
        return _build(compiler, cached)
    except OSError:
        pass  # a cache that cannot be written only costs a compilation per process
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _build(compiler, Path(folder) / name)
    except OSError as error:
        raise BuildError(f"the compiled library could not be loaded: {error}") from error
