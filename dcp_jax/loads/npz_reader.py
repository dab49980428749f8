"""Loads from a NumPy archive."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import CHANGE_FIELDS
from dcp_jax.io.checks import array_limit, naming, warn
from dcp_jax.io.files import npz_names, read_npz
from dcp_jax.io.text import parse_json
from dcp_jax.loads import names
from dcp_jax.loads.checks import checked_loads
from dcp_jax.loads.sets import Loads

_NUMBERS = {"bus": "bus_ids", "generator": "gen_ids", "branch": "branch_ids"}
_PARTS = {"pd": "bus", "qd": "bus"} | {name: field.part for name, field in CHANGE_FIELDS.items()}
_READ = {*_PARTS, *_NUMBERS.values(), "id", "ids_json", "cost", "base_mva"}
_DISPATCH = {"pg", "qg", "voltage", "vm", "va", "p_dc", "q_dc_fr", "q_dc_to"}
_LIKE_NUMBERS = re.compile(r"(bus?|node|gen|branch|line)e?(i|id|idx|index|num.*|order)?")


def read_npz_loads(path: Path, grid: Grid) -> Loads:
    present = set(npz_names(path))
    # A run folder's copy of its loads has "change." before each change, and its ids as JSON.
    known = _READ | {f"change.{name}" for name in CHANGE_FIELDS if name not in present}
    arrays = {k.removeprefix("change."): x for k, x in read_npz(path, array_limit(), known).items()}
    if missing := [name for name in ("pd", "qd") if name not in arrays]:
        raise DcpError(
            f"{path}: has no array {' or '.join(missing)}; write it with numpy.savez(path, pd=pd, "
            "qd=qd), or, if this is a spreadsheet, save it as CSV"
        )
    _pass_over(path, sorted(present - known - _DISPATCH))
    with naming(path):
        if np.ravel(arrays.get("base_mva", grid.base_mva)).tolist() != [grid.base_mva]:
            raise DcpError(f"its base_mva is not the {grid.base_mva:g} of {grid.name}")
        _reorder(arrays, grid, has_dispatch=bool(present & _DISPATCH))
        if "ids_json" in arrays:
            arrays.setdefault("id", np.array(parse_json(arrays["ids_json"].tobytes()), object))
    changes = Changes(**{name: arrays[name] for name in CHANGE_FIELDS if name in arrays})
    loads = checked_loads(path, grid, Loads(arrays["pd"], arrays["qd"], (), changes=changes))
    if changes.smax is not None and (changes.smax == 0).any():
        raise DcpError(f"{path}: an smax of 0 means no limit only in a table; write inf for that")
    if "id" in arrays:
        ids = _column(path, "id", arrays["id"], len(loads), "iuUSO", "integers or strings")
        loads = replace(loads, ids=tuple(map(_text, ids.tolist())))
    if "cost" not in arrays:
        return loads
    cost = _column(path, "cost", arrays["cost"], len(loads), "fiu", "real numbers")
    if np.isinf(cost).any():
        raise DcpError(f"{path}: cost[{np.isinf(cost).argmax()}] is infinite; use NaN for unknown")
    if {"dispatch_format", "shed"} <= present:  # with load cut, it is no cost of serving all
        shed = read_npz(path, array_limit(), ["shed"])["shed"]
        cost = np.where(shed.any(axis=1), np.nan, cost) if shed.shape == loads.pd.shape else cost
    return replace(loads, cost=cost.astype(np.float64))


def _pass_over(path: Path, others: list[str]) -> None:
    """Warn of arrays that are not read, and refuse those that may be meant to be."""
    are_results, slips = "dispatch_format" in others, set(map(_skeleton, _READ - {"id"}))
    for array in others:
        name, skeleton = names.plain(array), _skeleton(array)
        meant = names.is_like_a_load(name) or names.is_like_a_change(name)
        if skeleton in slips or (not are_results and (meant or _LIKE_NUMBERS.fullmatch(skeleton))):
            raise DcpError(
                f"{path}: array {array[:40]!r} looks meant to change the problem; remove it, or "
                f"use one of {', '.join([*_PARTS, *_NUMBERS.values()])}"
            )
    if others and not are_results:
        warn(path, f"ignoring array {names.some([repr(name[:40]) for name in others])}")


def _skeleton(name: str) -> str:
    """The same for cost_factor and CostFactors."""
    return re.sub(r"[\W_]|s$", "", name.lower())


def _reorder(arrays: dict[str, np.ndarray], grid: Grid, has_dispatch: bool) -> None:
    """Put the values of each part in the grid's order, where the archive numbers them."""
    for part, key in _NUMBERS.items():
        if key not in arrays or np.array_equal(given := arrays[key], own := grid.ids(part)):
            continue
        usable = given.shape == own.shape and given.dtype.kind in "fiu"
        if not (usable and np.array_equal(np.sort(given), np.sort(own))):
            advice = "; if a series put units in service, give the same --series"
            raise DcpError(
                f"its {key} are not those that {grid.name} has in service"
                + advice * (part == "generator" and given.size > own.size)
            )
        if has_dispatch:
            raise DcpError(f"its {key} are not in the order of {grid.name}, which a dispatch needs")
        order = np.argsort(given)[np.argsort(np.argsort(own))]
        for name, values in arrays.items():
            if _PARTS.get(name) == part and values.shape[-1:] == own.shape:
                arrays[name] = values.take(order, axis=-1)


def _column(
    path: Path, name: str, values: np.ndarray, count: int, kinds: str, expected: str
) -> np.ndarray:
    values = np.atleast_1d(values)
    if values.shape != (count,) or values.dtype.kind not in kinds:
        raise DcpError(
            f"{path}: {name} must hold {expected}, one per instance: shape ({count},), not "
            f"{values.dtype} of shape {values.shape}"
        )
    return values


def _text(value: bytes | str | int) -> str:
    encoded = value if isinstance(value, bytes) else str(value).encode(errors="replace")
    return encoded.decode(errors="replace")
