"""From columns such as pmax_3, in the case file's units and numbers, to `Changes`."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dcp_jax.cases.branches import as_limit
from dcp_jax.cases.table import listed
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import CHANGE_FIELDS, unchanged
from dcp_jax.io.checks import check_memory, naming, warn
from dcp_jax.loads.names import Quantity
from dcp_jax.loads.sets import Floats
from dcp_jax.loads.spread import Sites

_MOST_VOLTAGE = 10  # per unit; more is a limit in kV or in percent
_TIGHTER = {"vmin": np.maximum, "vmax": np.minimum}


def change_positions(grid: Grid, columns: Sequence[Quantity], where: str) -> list[int]:
    """The part that each column names by its number in the case file."""
    if columns:
        with naming(where):
            grid.origin.require_rows()
    parts = {CHANGE_FIELDS[column.field].part for column in columns}
    positions = {part: {int(row): k for k, row in enumerate(grid.ids(part))} for part in parts}
    if "bus" in parts:
        sites = Sites.of(grid)
        positions["bus"] = dict(zip(sites.numbers, sites.buses.tolist(), strict=True))
    found = []
    for field, _, row in columns:
        part = CHANGE_FIELDS[field].part
        if row not in positions[part]:
            raise DcpError(
                f"{where}: column '{field}_{row}' names {part} {row}, which the grid lacks, has "
                "out of service or has merged away; numbers are the case file's "
                + ("own" if part == "bus" else "rows")
            )
        found.append(positions[part][row])
    return found


def column_changes(
    path: Path, grid: Grid, columns: Sequence[Quantity], positions: list[int], values: Floats
) -> Changes:
    """`values` is (instances, columns). Parts without a column are unchanged."""
    usual, fields = unchanged(grid), {column.field for column in columns}
    check_memory(path, 8 * len(values) * sum(len(usual[name]) for name in fields), "its changes")
    arrays = {name: np.tile(usual[name].astype(float), (len(values), 1)) for name in fields}
    seen = Counter[tuple[str, int]]()
    for (name, _, number), position, given in zip(columns, positions, values.T, strict=True):
        part, kind, _ = CHANGE_FIELDS[name]
        if kind == "limit":
            given = _per_unit(f"{path}: {name}_{number}", grid, name, given)
            # On its way through MW and text, a limit of the case may have lost its last digit.
            limits = [k for k, x in CHANGE_FIELDS.items() if (x.part, x.kind) == (part, kind)]
            for own in (usual[limit][position] for limit in limits):
                given = np.where(np.isclose(given, own, rtol=1e-14, atol=0), own, given)
        if seen[name, position]:  # another member of a merged bus
            given = _TIGHTER[name](given, arrays[name][:, position])
        seen[name, position] += 1
        arrays[name][:, position] = given
    if fields & _TIGHTER.keys():
        _check_merged(path, grid, seen, arrays)
    if "smax" in fields:
        _warn_of_ratings(path, grid, [k for name, k in seen if name == "smax"], arrays["smax"])
    return Changes(**arrays)


def _per_unit(column: str, grid: Grid, field: str, given: Floats) -> Floats:
    if field in _TIGHTER:
        if (bad := (given > _MOST_VOLTAGE) | (given <= 0 if field == "vmax" else given < 0)).any():
            raise DcpError(f"{column} holds {given[bad][0]:g}, which is no voltage limit per unit")
        return given
    if field == "smax" and (given < 0).any():
        raise DcpError(f"{column} holds {given.min():g}, but a rating cannot be negative")
    return (as_limit(given) if field == "smax" else given) / grid.base_mva


def _check_merged(
    path: Path, grid: Grid, seen: Counter[tuple[str, int]], arrays: dict[str, Floats]
) -> None:
    """A merged bus keeps only the tightest of its members' limits, so the others' are unknown."""
    sites, usual = Sites.of(grid), unchanged(grid)
    members = np.bincount(sites.buses)
    for (name, bus), count in seen.items():
        if name in _TIGHTER and count < members[bus]:
            given = arrays[name][:, bus]
            if (_TIGHTER[name](given, usual[name][bus]) != given).any():
                numbers = listed(np.compress(sites.buses == bus, sites.numbers))
                raise DcpError(
                    f"{path}: buses {numbers} are merged, and the tightest limit holds for all; to "
                    f"ease their {name}, give a column for each"
                )


def _warn_of_ratings(path: Path, grid: Grid, branches: list[int], smax: Floats) -> None:
    lifted = np.isinf(smax).any(axis=0) & np.isfinite(grid.smax)
    doubts = {
        "a rating of 0 means no limit, as in MATPOWER; branch_status takes a branch out": lifted,
        "smax limits apparent power, and the case's limit on the current holds as well": (
            np.isfinite(grid.current_limits)
        ),
    }
    for text, applies in doubts.items():
        if len(found := grid.branch_ids[branches][applies[branches]]):
            warn(path, f"branch {listed(found)}: {text}")
