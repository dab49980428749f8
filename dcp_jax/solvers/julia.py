"""The PowerModels back end, through juliacall."""

import contextlib
import ctypes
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

import casadi

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.solvers.options import IPOPT_OPTIONS, NEAR_START
from dcp_jax.solvers.powermodels import network_data, read_answer
from dcp_jax.solvers.solution import Model, Solution
from dcp_jax.solvers.threads import loaded_pools

# Each solver's options, and the name of its time limit.
SOLVERS: dict[str, tuple[dict[str, Any], str]] = {
    "Ipopt": (IPOPT_OPTIONS, "max_cpu_time"),
    "MosekTools": ({"MSK_IPAR_NUM_THREADS": 1}, "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    # With less regularization it breaks down on PowerModels' relaxations, even of a triangle.
    "Clarabel": ({"static_regularization_constant": 5e-6}, "time_limit"),
}

_ASK = 'println("julia version ", VERSION); using LibCURL_jll; print(LibCURL_jll.libcurl_path)'


class JuliaSolver:
    """Julia starts once per process; PowerModels builds its model anew for each load."""

    def __init__(self, grid: Grid, model: Model, time_limit: float | None = None) -> None:
        self._grid, self._model, package = grid, model, solver_package(model)
        self._solve, self._optimizer = _load(package)
        options, limit = SOLVERS[package]
        self._options = options | ({limit: float(time_limit)} if time_limit else {})
        if package != "MosekTools":  # the others' clocks would count what Julia compiles for them
            with loaded_pools().limit(limits=1):
                self._run(grid.pd, grid.qd, {"max_iter": 2, limit: 1e6})

    def __call__(self, pd: Array, qd: Array, attempt: int = 0) -> Solution:
        answer = self._run(pd, qd, NEAR_START if attempt else {}, attempt)
        return read_answer(self._grid, self._model, json.loads(answer))

    def _run(self, pd: Array, qd: Array, options: dict[str, Any], attempt: int = 0) -> str:
        data = network_data(self._grid, self._model, pd, qd, attempt)
        request = {"model": self._model, "options": self._options | options, "data": data}
        try:
            return str(self._solve(json.dumps(request, allow_nan=False), self._optimizer))
        except sys.modules["juliacall"].JuliaError as error:
            raise DcpError(f"{self._grid.name}: PowerModels failed: {_reason(error)}") from error


def project_folder() -> Path:
    """dcp_jax/julia in an installed wheel; julia/ beside the package in a checkout."""
    package = Path(__file__).resolve().parents[1]
    for folder in (package / "julia", package.parent / "julia"):
        if (folder / "reference.jl").is_file():
            return folder
    raise DcpError(f"{package}: the Julia sources are missing; reinstall dcp-jax")


def solver_package(model: Model) -> str:
    licensed = os.environ.get("MOSEKLM_LICENSE_FILE") or (Path.home() / "mosek/mosek.lic").exists()
    return "Ipopt" if model == "ac" else "MosekTools" if licensed else "Clarabel"


def find_julia() -> str:
    """The executable, checked first: juliacall would download another, or abort the process."""
    forced = os.environ.get("PYTHON_JULIACALL_EXE")
    variable = "PYTHON_JULIACALL_EXE" if forced else "PYTHON_JULIAPKG_EXE"
    named = os.environ.get(variable)
    executable = shutil.which(named or "julia")
    if executable is None:
        missing = [f"Julia 1.10.3 or newer {f'at {named}' if named else 'on PATH (julialang.org)'}"]
    elif fault := _unsuitable(executable):
        missing = [f"another Julia, named in {variable}: {executable} {fault}"]
    else:
        missing = []
    if importlib.util.find_spec("juliacall") is None:
        missing.insert(0, "the juliacall package (pip install juliacall, or the julia extra)")
    if executable is None or missing:
        raise DcpError(
            f"the julia back end needs {' and '.join(missing)}; "
            "the python back end solves the same models without Julia"
        )
    return executable


def _unsuitable(executable: str) -> str | None:
    """What is wrong with this Julia, if anything, and what helps. It must share our OpenSSL."""
    try:
        command = [executable, "--startup-file=no", "-e", _ASK]
        run = subprocess.run(command, capture_output=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"does not run: {error}"
    if not (found := re.search(r"julia version (\d+\.\d+\.\d+).*\s*(.*)", os.fsdecode(run.stdout))):
        return "does not report a version"
    version, old_openssl = tuple(map(int, found[1].split("."))), ssl.OPENSSL_VERSION_INFO < (3, 5)
    advice = f"try `juliaup add {'1.11' if old_openssl else 'release'}`"
    if version < (1, 10, 3):
        return f"is {found[1]}, and juliacall needs 1.10.3 or newer ({advice})"
    if version >= (1, 12) and old_openssl:
        return f"is {found[1]}, which needs OpenSSL 3.5, and this Python's is older ({advice})"
    try:
        ctypes.CDLL(found[2])  # its libcurl, without which Julia aborts as it starts
    except OSError as error:
        if "OPENSSL_" in str(error):
            return (
                f"needs a newer OpenSSL than this Python's {ssl.OPENSSL_VERSION} ({advice}; "
                "or keep conda's Julia, and use a Python from the same conda environment)"
            )
    return None


def _reason(error: Exception) -> str:
    return str(error).partition("\nStacktrace:")[0].strip()


def start(package: str) -> Any:
    """A Julia module that has imported what reference.jl needs, and the solver's package."""
    project = tomllib.loads((project_folder() / "Project.toml").read_text(encoding="utf-8"))
    shared = sorted(project["deps"].keys() - SOLVERS)
    if fresh := "juliacall" not in sys.modules:
        os.environ["PYTHON_JULIAPKG_EXE"] = find_julia()  # juliapkg then installs no Julia
    casadi.has_nlpsol("ipopt")  # loads CasADi's libipopt now; later it would be handed Julia's
    try:
        with contextlib.redirect_stdout(sys.stderr):  # juliapkg reports its progress on stdout
            if fresh and "PYTHON_JULIACALL_PROJECT" not in os.environ:
                import juliapkg

                for name in (*shared, "Ipopt", solver_package("sdp")):
                    juliapkg.add(name, project["deps"][name], version=project["compat"][name])
            import juliacall

        module = juliacall.newmodule("DcpJax")
        module.seval(f"import {', '.join(shared)}, {package}")
        return module
    except Exception as error:  # juliacall and juliapkg raise plain Exceptions
        raise DcpError(
            f"Julia's environment must hold PythonCall, {', '.join(shared)} and {package} "
            f"(see {project_folder() / 'Project.toml'}): {_reason(error)}"
        ) from error


@cache
def _load(package: str) -> tuple[Any, Any]:
    """The Julia function that solves a request, and the package's optimizer."""
    module, juliacall = start(package), sys.modules["juliacall"]
    try:
        for name in ("reference.jl", "clarabel.jl") if package == "Clarabel" else ("reference.jl",):
            juliacall.Base.include(module, str(project_folder() / name))
    except juliacall.JuliaError as error:
        raise DcpError(f"{name} does not load with these packages: {_reason(error)}") from error
    return module.seval("DcpReference.solve"), module.seval(f"{package}.Optimizer")
