"""Loads from a NumPy archive."""

import re
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import CHANGE_FIELDS
from dcp_jax.io.checks import check_size, naming, warn
from dcp_jax.io.files import array_limit, npz_names, read_npz
from dcp_jax.io.text import parse_json
from dcp_jax.loads import names
from dcp_jax.loads.changes import stored_changes
from dcp_jax.loads.checks import check_loads
from dcp_jax.loads.sets import Loads, numbered

_NUMBERS = {
    "bus": "bus_ids",
    "generator": "gen_ids",
    "branch": "branch_ids",
    "DC line": "dcline_ids",
}
_READ = ("pd", "qd", "id", "ids_json", "cost", "base_mva", *_NUMBERS.values(), *CHANGE_FIELDS)
_DISPATCH = {"pg", "qg", "voltage", "vm", "va", "p_dc", "q_dc_fr", "q_dc_to"}
_LIKE_NUMBERS = re.compile(
    r"(bus|node|gen|branch|line)(e?s)?[ _]?(i|ids?|idx|index|num\w*|order)?|basemva"
)


def read_npz_loads(path: Path, grid: Grid) -> Loads:
    present = set(npz_names(path))
    # A run folder's copy of its loads has "change." before each change, and its ids as JSON.
    stored = {name: f"change.{name}" for name in CHANGE_FIELDS if name not in present}
    found = {name: stored.get(name, name) for name in _READ if stored.get(name, name) in present}
    read = read_npz(path, array_limit(), found.values())
    arrays = {name: read[member] for name, member in found.items()}
    if missing := [name for name in ("pd", "qd") if name not in arrays]:
        raise DcpError(
            f"{path}: has no array {' or '.join(missing)}; write it with numpy.savez(path, pd=pd, "
            "qd=qd), or, if this is a spreadsheet, save it as CSV"
        )
    _pass_over(path, sorted(present - {*found.values(), *_DISPATCH}))
    if not np.array_equal(np.ravel(arrays.get("base_mva", grid.base_mva)), [grid.base_mva]):
        raise DcpError(f"{path}: its base_mva is not the {grid.base_mva:g} of {grid.name}")
    with naming(path):
        _reorder(arrays, grid, has_dispatch=bool(present & _DISPATCH))
        if "ids_json" in arrays:
            arrays.setdefault("id", np.array(parse_json(arrays["ids_json"].tobytes()), object))
    for name in ("pd", "qd"):  # widening to float64 can take eight times the space
        check_size(path, -(-arrays[name].size // grid.n_bus), grid.n_bus)
    pd, qd = map(np.atleast_2d, check_loads(grid, arrays["pd"], arrays["qd"], str(path)))

    ids = _column(path, arrays, "id", len(pd), "iuUSO", "integers or strings")
    cost = _column(path, arrays, "cost", len(pd), "fiu", "real numbers")
    if cost is not None and np.isinf(cost).any():
        raise DcpError(f"{path}: cost[{np.isinf(cost).argmax()}] is infinite; use NaN for unknown")
    changes = Changes(**{name: arrays[name] for name in CHANGE_FIELDS if name in arrays})
    return Loads(
        pd,
        qd,
        numbered(len(pd)) if ids is None else tuple(map(_text, ids.tolist())),
        None if cost is None else cost.astype(np.float64),
        changes=stored_changes(path, grid, changes, len(pd)),
    )


def _pass_over(path: Path, others: list[str]) -> None:
    """Warn of arrays that are not read, and refuse those that may be meant to be."""
    are_results = "dispatch_format" in others
    for array, name in zip(others, map(names.plain, others), strict=True):
        slip = name.replace("_", "").rstrip("s") in (
            x.replace("_", "").rstrip("s") for x in CHANGE_FIELDS
        )
        meant = (
            names.is_like_a_load(name)
            or names.is_like_a_change(name)
            or _LIKE_NUMBERS.fullmatch(name)
        )
        if slip or (meant and not are_results):
            raise DcpError(
                f"{path}: array {array[:40]!r} looks meant to change the problem; remove it, or use "
                f"one of pd, qd, {', '.join([*CHANGE_FIELDS, *_NUMBERS.values()])}"
            )
    if others and not are_results:
        warn(path, f"ignoring array {names.some([repr(name[:40]) for name in others])}")


def _reorder(arrays: dict[str, np.ndarray], grid: Grid, has_dispatch: bool) -> None:
    """Put the values of each part in the grid's order, where the archive numbers them."""
    parts = {"pd": "bus", "qd": "bus"} | {name: x.part for name, x in CHANGE_FIELDS.items()}
    for part, key in _NUMBERS.items():
        if key not in arrays or np.array_equal(given := arrays[key], own := grid.ids(part)):
            continue
        usable = given.shape == own.shape and given.dtype.kind in "fiu"
        if not (usable and np.array_equal(np.sort(given), np.sort(own))):
            raise DcpError(f"its {key} are not those that {grid.name} has in service")
        if has_dispatch:
            raise DcpError(f"its {key} are not in the order of {grid.name}, which a dispatch needs")
        order = np.argsort(given)[np.argsort(np.argsort(own))]
        for name, values in arrays.items():
            if (
                parts.get(name) == part and values.shape[-1:] == own.shape
            ):  # others are refused later
                arrays[name] = values[..., order]


def _column(
    path: Path, arrays: dict[str, np.ndarray], name: str, count: int, kinds: str, expected: str
) -> np.ndarray | None:
    if name not in arrays:
        return None
    values = np.atleast_1d(arrays[name])
    if values.shape != (count,) or values.dtype.kind not in kinds:
        raise DcpError(
            f"{path}: {name} must hold {expected}, one per instance: shape ({count},), not "
            f"{values.dtype} of shape {values.shape}"
        )
    return values


def _text(value: bytes | str | int) -> str:
    encoded = value if isinstance(value, bytes) else str(value).encode(errors="replace")
    return encoded.decode(errors="replace")
