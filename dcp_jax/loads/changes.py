"""Changes to the grid, as files hold them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid, check_changes
from dcp_jax.grid.changes import CHANGE_FIELDS, unchanged
from dcp_jax.io.checks import check_memory, naming
from dcp_jax.loads.names import Quantity
from dcp_jax.loads.sets import Floats


def stored_changes(path: Path, grid: Grid, changes: Changes, count: int) -> Changes | None:
    """Checked, with a row per instance, and without the fields that change nothing."""
    given, usual = check_changes(grid, changes, count, str(path)).given, unchanged(grid)
    differing = {name: x for name, x in given.items() if (x != usual[name]).any()}
    _check_size(path, count, [usual[name] for name in differing])
    rows = {name: np.tile(x, (count, 1)) if x.ndim == 1 else x for name, x in differing.items()}
    return Changes(**rows) if rows else None


def change_positions(grid: Grid, columns: Sequence[Quantity], where: str) -> list[int]:
    """The part that each column names by its row in the case file."""
    if columns:
        with naming(where):
            grid.origin.require_rows()
    parts = {CHANGE_FIELDS[column.field].part for column in columns}
    positions = {part: {int(row): k for k, row in enumerate(grid.ids(part))} for part in parts}
    found = []
    for field, _, row in columns:
        part = CHANGE_FIELDS[field].part
        if row not in positions[part]:
            raise DcpError(
                f"{where}: column '{field}_{row}' names {part} {row}, which the grid lacks, has "
                "out of service or has merged away; numbers are the case file's rows"
            )
        found.append(positions[part][row])
    return found


def column_changes(
    path: Path, grid: Grid, columns: Sequence[Quantity], positions: list[int], values: Floats
) -> Changes | None:
    """`values` is (instances, columns), with limits in MW. Parts without a column are unchanged."""
    usual = unchanged(grid)
    fields = list(dict.fromkeys(column.field for column in columns))
    _check_size(path, len(values), [usual[name].astype(float) for name in fields])
    arrays = {name: np.tile(usual[name].astype(float), (len(values), 1)) for name in fields}
    for (field, _, _), position, given in zip(columns, positions, values.T, strict=True):
        part, kind, _ = CHANGE_FIELDS[field]
        if kind == "limit":
            given = given / grid.base_mva
            # On its way through MW and text, a limit of the case may have lost its last digit.
            for own in (
                usual[k][position] for k, x in CHANGE_FIELDS.items() if x[:2] == (part, kind)
            ):
                given = np.where(np.isclose(given, own, rtol=1e-14, atol=0), own, given)
        arrays[field][:, position] = given
    return stored_changes(path, grid, Changes(**arrays), len(values))


def _check_size(path: Path, count: int, rows: list[np.ndarray]) -> None:
    size = count * sum(row.nbytes for row in rows)
    check_memory(path, size, f"the changes of {count:,} instances")
