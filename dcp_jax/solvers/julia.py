"""The PowerModels back end, through juliacall."""

import contextlib
import importlib.util
import json
import os
import re
import shutil
import ssl
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.options import IPOPT_OPTIONS, NEAR_START
from dcp_jax.solvers.powermodels import network_data, read_answer
from dcp_jax.solvers.solution import Model, Solution

OPTIONS: dict[str, dict[str, Any]] = {
    "Ipopt": IPOPT_OPTIONS,
    "MosekTools": {"MSK_IPAR_NUM_THREADS": 1},
    "Clarabel": {},
}

OLDEST_JULIA = (1, 10, 3)  # that juliacall accepts
# From this release Julia needs this OpenSSL, and in a Python process it must share Python's.
_JULIA_WITH_OPENSSL, _OPENSSL = (1, 12), (3, 5)


class JuliaSolver:
    """Julia starts once per process; PowerModels builds its model anew for each load."""

    def __init__(self, grid: Grid, model: Model, time_limit: float | None = None) -> None:
        self._grid, self._model, self._time_limit = grid, model, time_limit
        self._package = solver_package(model)
        self._solve, self._optimizer = _load(self._package)

    def __call__(self, pd: Array, qd: Array, attempt: int = 0) -> Solution:
        request = {
            "model": self._model,
            "options": OPTIONS[self._package] | (NEAR_START if attempt else {}),
            "time_limit": self._time_limit and float(self._time_limit),
            "data": network_data(self._grid, self._model, pd, qd, attempt),
        }
        try:
            answer = self._solve(json.dumps(request, allow_nan=False), self._optimizer)
        except sys.modules["juliacall"].JuliaError as error:
            raise DcpError(f"{self._grid.name}: PowerModels failed: {error}") from error
        return read_answer(self._grid, self._model, json.loads(str(answer)))


def project_folder() -> Path:
    """dcp_jax/julia in an installed wheel; julia/ beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "julia", package.parent / "julia"):
        if (folder / "reference.jl").is_file():
            return folder
    raise DcpError(f"{package}: the Julia sources are missing; reinstall dcp-jax")


def solver_package(model: Model) -> str:
    if model == "ac":
        return "Ipopt"
    licensed = os.environ.get("MOSEKLM_LICENSE_FILE") or (Path.home() / "mosek/mosek.lic").exists()
    return "MosekTools" if licensed else "Clarabel"


def find_julia() -> str:
    """The Julia executable, checked before juliacall is imported, which would download one.

    Given an executable of the wrong version, juliacall only warns, and installing then fails.
    """
    forced = os.environ.get("PYTHON_JULIACALL_EXE")
    variable = "PYTHON_JULIACALL_EXE" if forced else "PYTHON_JULIAPKG_EXE"
    named = os.environ.get(variable)
    executable = shutil.which(named or "julia")
    missing = []
    if executable is None:
        where = f"at {named}" if named else "on PATH (https://julialang.org/install)"
        missing.append(f"{_wanted_julia()} {where}")
    elif "juliacall" not in sys.modules and (fault := _unsuitable(executable)):
        release = "1.11" if _old_openssl() else "release"
        missing.append(
            f"{_wanted_julia()}, but {executable} {fault} (install one with `juliaup add "
            f"{release}`, and name its executable in {variable})"
        )
    if "juliacall" not in sys.modules and importlib.util.find_spec("juliacall") is None:
        missing.append("the juliacall package (pip install juliacall, or the julia extra)")
    if executable is None or missing:
        raise DcpError(
            f"the julia back end needs {' and '.join(missing)}; "
            "the python back end solves the same models without Julia"
        )
    return executable


def _old_openssl() -> bool:
    return ssl.OPENSSL_VERSION_INFO[:2] < _OPENSSL


def _wanted_julia() -> str:
    if _old_openssl():
        return "Julia 1.10.3 to 1.11 (later ones need OpenSSL 3.5, and this Python's is older)"
    return "Julia 1.10.3 or newer"


def _unsuitable(executable: str) -> str | None:
    """What is wrong with this Julia, if anything."""
    try:
        run = subprocess.run([executable, "--version"], capture_output=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"does not run: {error}"
    if not (found := re.search(rb"julia version (\d+)\.(\d+)\.(\d+)", run.stdout)):
        return "does not report a version"
    version = tuple(map(int, found.groups()))
    if version < OLDEST_JULIA or (version >= _JULIA_WITH_OPENSSL and _old_openssl()):
        return f"is {'.'.join(map(str, version))}"
    return None


def _declare() -> None:
    """Have juliapkg install what Project.toml lists; of the solvers, only those that will run."""
    import juliapkg

    project = tomllib.loads((project_folder() / "Project.toml").read_text(encoding="utf-8"))
    wanted = {solver_package("ac"), solver_package("sdp")}
    for name, uuid in project["deps"].items():
        if name in wanted or name not in OPTIONS:
            juliapkg.add(name, uuid, version=project["compat"][name])


@cache
def _load(package: str) -> tuple[Any, Any]:
    """The Julia function that solves a request, and the package's optimizer."""
    os.environ["PYTHON_JULIAPKG_EXE"] = find_julia()  # juliapkg then installs no Julia of its own
    try:
        with contextlib.redirect_stdout(sys.stderr):  # juliapkg reports its progress on stdout
            if "juliacall" not in sys.modules and "PYTHON_JULIACALL_PROJECT" not in os.environ:
                _declare()
            import juliacall

        module = juliacall.newmodule("DcpJax")
        juliacall.Base.include(module, str(project_folder() / "reference.jl"))
        module.seval(f"import {package}")
        return module.seval("DcpReference.solve"), module.seval(f"{package}.Optimizer")
    except Exception as error:  # juliacall and juliapkg raise plain Exceptions
        raise DcpError(
            f"Julia could not load the packages of {project_folder() / 'Project.toml'}: {error}"
        ) from error
