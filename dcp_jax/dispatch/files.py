"""The files of dispatches that `dcp certify` reads."""

import re
import warnings
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from dcp_jax.dispatch.archive import FORMAT, PROOF, proofs_in
from dcp_jax.dispatch.certificate import check_point
from dcp_jax.dispatch.nets import read_solved_net
from dcp_jax.dispatch.read_matpower import read_solved_case
from dcp_jax.dispatch.result import served
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.checks import array_limit
from dcp_jax.io.files import read_npz
from dcp_jax.io.kinds import file_kind
from dcp_jax.loads import LoadFormat, Loads, is_dataset, read_loads_with, read_solutions
from dcp_jax.loads.names import some
from dcp_jax.loads.read import refuse_series
from dcp_jax.primal import POINT

_SINGLE_PRECISION = 2.0**-24
_NINE_DIGITS = 5e-9  # what MATPOWER's savecase writes
_COLUMN = re.compile(r"(vm|va|pg|qg|p_dc|q_dc_fr|q_dc_to)_[0-9]+")


@dataclass(frozen=True)
class Dispatches:
    """Instances, each with an operating point."""

    loads: Loads
    point: dict[str, Array]  # the arrays that `certify` takes; the DC lines' may be absent
    rounding: float  # the relative error with which they were stored
    proofs: Array | None = None  # (instances,) a `Proof` or None each


def read_dispatches(
    path: str | PathLike[str], grid: Grid, load_format: LoadFormat | None = None
) -> Dispatches:
    """Read an .npz archive, a table, a solved case or net, or a dataset's stored solutions."""
    kind = file_kind(path := Path(path))
    if (is_stored := is_dataset(path)) or kind in ("matpower", "mat", "json"):
        refuse_series(path, load_format)
    if kind in ("matpower", "mat"):
        loads, point = read_solved_case(path, grid, is_binary=kind == "mat")
        return Dispatches(loads, point, 0.0 if kind == "mat" else _NINE_DIGITS)
    if is_stored:
        stored = read_solutions(path, grid)
        point = {name: getattr(stored, name) for name in POINT[:3]}
        return Dispatches(stored.loads, point, min(stored.rounding, _SINGLE_PRECISION))
    if kind == "json":
        return Dispatches(*read_solved_net(path, grid), 0.0)
    loads, columns = read_loads_with(path, grid, load_format, _COLUMN)
    if kind == "npz":
        return _from_archive(path, grid, loads)
    return Dispatches(loads, _from_columns(path, grid, columns), 0.0)


def _from_archive(path: Path, grid: Grid, loads: Loads) -> Dispatches:
    arrays = read_npz(
        path, array_limit(), (*POINT, "vm", "va", "dispatch_format", "bus_ids", "shed")
    )
    if np.ravel(arrays.pop("dispatch_format", 1)).tolist() not in [[k + 1] for k in range(FORMAT)]:
        raise DcpError(f"{path}: written in a newer format of dispatches; upgrade dcp_jax")
    if not np.array_equal(arrays.pop("bus_ids", grid.bus_ids), grid.bus_ids):
        raise DcpError(f"{path}: its bus_ids are not those of {grid.name}, in their order")
    if (shed := arrays.pop("shed", None)) is not None:
        loads = _less_shed(path, loads, shed)
    single = any(x.dtype.kind in "fc" and np.finfo(x.dtype).bits < 64 for x in arrays.values())
    arrays = {name: x[None] if x.ndim == 1 else x for name, x in arrays.items()}
    if "voltage" not in arrays:
        if not {"vm", "va"} <= arrays.keys():
            raise DcpError(
                f"{path}: holds no dispatch; it needs the arrays pg, qg and either voltage "
                "(complex) or vm and va (radians), all per unit"
            )
        for name in ("vm", "va"):
            if arrays[name].shape != loads.pd.shape or arrays[name].dtype.kind not in "fiu":
                raise DcpError(
                    f"{path}: {name} needs a real number for each bus, shape {loads.pd.shape}; got "
                    f"{arrays[name].dtype} of shape {arrays[name].shape}"
                )
        if (np.abs(arrays["va"]) > 2 * np.pi).any():
            warnings.warn(f"{path}: va exceeds a full turn; it must be in radians", stacklevel=3)
        with np.errstate(all="ignore"):
            arrays["voltage"] = arrays["vm"].astype(float) * np.exp(1j * arrays["va"].astype(float))
    proofs = proofs_in(read_npz(path, array_limit(), PROOF), len(loads), path)
    point = check_point(grid, arrays, (len(loads),), str(path))
    return Dispatches(loads, point, _SINGLE_PRECISION if single else 0.0, proofs)


def _less_shed(path: Path, loads: Loads, shed: Array) -> Loads:
    if np.atleast_2d(shed).shape != loads.pd.shape or shed.dtype.kind not in "fiu":
        raise DcpError(f"{path}: shed needs a real number for each bus, shape {loads.pd.shape}")
    shed = np.nan_to_num(np.atleast_2d(shed)).clip(0, loads.pd.clip(0))
    if rows := shed.any(axis=1).sum():
        warnings.warn(
            f"{path}: {rows} rows shed load, and are judged at what they serve", stacklevel=4
        )
    pd, qd = served(loads.pd, loads.qd, shed)
    return replace(loads, pd=pd, qd=qd)


def _from_columns(path: Path, grid: Grid, columns: dict[str, Array]) -> dict[str, Array]:
    numbers = {"vm": grid.bus_ids, "va": grid.bus_ids, "pg": grid.gen_ids, "qg": grid.gen_ids}
    if any(name.startswith(POINT[3:]) for name in columns):
        numbers |= dict.fromkeys(POINT[3:], grid.dcline_ids)
    names = {kind: [f"{kind}_{number}" for number in ids] for kind, ids in numbers.items()}
    wanted = [name for group in names.values() for name in group]
    if missing := [name for name in wanted if name not in columns]:
        raise DcpError(
            f"{path}: no column {some(missing)}; a dispatch needs vm_<bus> (per unit), va_<bus> "
            "(degrees), pg_<generator> (MW) and qg_<generator> (MVAr)"
        )
    for name in sorted(columns.keys() - {*wanted}):
        if not name.startswith("v") and columns[name].any():
            raise DcpError(f"{path}: column {name} is not 0, but {grid.name} has no such unit")
    grid.origin.require_rows()
    count = len(columns[wanted[0]])
    values = {
        kind: np.reshape([columns[name] for name in group], (len(group), count)).T
        for kind, group in names.items()
    }
    voltage = values.pop("vm") * np.exp(1j * np.radians(values.pop("va")))
    return {"voltage": voltage} | {kind: x / grid.base_mva for kind, x in values.items()}
