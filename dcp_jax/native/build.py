"""Compile the kernels on first use, and keep the result in the user's cache.

A library built here always matches the installed JAX's headers and this processor's instructions,
which one built at installation would not after an upgrade or on a cluster's other nodes.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib

from dcp_jax.io.files import sync
from dcp_jax.io.machine import cache_home

_SOURCES = Path(__file__).parent
_FLAGS = ("-std=c++17", "-O2", "-fno-math-errno", "-fPIC", "-fvisibility=hidden", "-shared", "-w")
# The rounding margin assumes IEEE 754. A compiler that may depart from it says so in a macro, or
# at least in its flags.
_UNSAFE = re.compile(
    r"__(FAST_MATH|ASSOCIATIVE_MATH|RECIPROCAL_MATH|FINITE_MATH_ONLY|NO_SIGNED_ZEROS)__ 1"
    r"|__GCC_IEC_559 0|-f(fast|unsafe|associative|reciprocal|finite)-math|-Ofast|fp-model=fast"
)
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


def _fingerprint(compiler: list[str], source: str) -> str:
    """Changes with the sources, with JAX, with the compiler and with the instruction set."""
    # The predefined macros name the compiler's version and every instruction that it may use.
    macros = _run([*compiler, "-dM", "-E", "-x", "c++", "-"])
    if _UNSAFE.search(shlex.join(compiler) + macros.decode(errors="replace")):
        raise BuildError(f"`{shlex.join(compiler)}` may reorder arithmetic, which voids the bounds")
    sources = [*sorted(_SOURCES.rglob("*.h")), _SOURCES / source]
    settings = repr((compiler, _FLAGS, jaxlib.__version__, platform.libc_ver())).encode()
    parts = [settings, *sorted(macros.splitlines()), *(path.read_bytes() for path in sources)]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:24]


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _build(compiler: list[str], source: str, stem: Path) -> ctypes.CDLL:
    """Processes may build at the same time: each moves a whole file into place."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=stem.parent) as folder:
        built = Path(folder) / "kernels.so"
        _run(
            [
                *compiler,
                *_FLAGS,
                "-I",
                jax.ffi.include_dir(),
                str(_SOURCES / source),
                "-o",
                str(built),
            ]
        )
        sync(built)
        return ctypes.CDLL(str(built.replace(f"{stem}-{_digest(built)}.so")))


def load_library(source: str = "handlers.cc") -> ctypes.CDLL:
    """A source's kernels for this machine, from ~/.cache/dcp_jax/native if they are there."""
    if os.name != "posix":
        raise BuildError("they are built on Linux and macOS only")
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    compiler = _compiler() + (["-march=native"] if on_x86 else [])
    name, home = f"kernels-{_fingerprint(compiler, source)}", cache_home() / "native"
    with suppress(OSError):
        # Loading a truncated library would kill the process, so its name holds its checksum.
        for cached in home.glob(f"{name}-*.so"):
            if cached.stem.endswith(_digest(cached)):
                return ctypes.CDLL(str(cached))
            cached.unlink()
    with suppress(OSError):  # a cache that cannot be written only costs a compilation per process
        return _build(compiler, source, home / name)
    try:
        with tempfile.TemporaryDirectory() as folder:
            return _build(compiler, source, Path(folder) / name)
    except OSError as error:
        raise BuildError(f"the compiled library could not be loaded: {error}") from error
