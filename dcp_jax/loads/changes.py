"""Changes to the grid, as the columns of a table hold them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import CHANGE_FIELDS, unchanged
from dcp_jax.io.checks import check_memory, naming
from dcp_jax.loads.names import Quantity
from dcp_jax.loads.sets import Floats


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
) -> Changes:
    """`values` is (instances, columns), with limits in MW. Parts without a column are unchanged."""
    usual, fields = unchanged(grid), {column.field for column in columns}
    check_memory(path, 8 * len(values) * sum(len(usual[name]) for name in fields), "its changes")
    arrays = {name: np.tile(usual[name].astype(float), (len(values), 1)) for name in fields}
    for (name, _, _), position, given in zip(columns, positions, values.T, strict=True):
        part, kind, _ = CHANGE_FIELDS[name]
        if kind == "limit":
            given = given / grid.base_mva
            # On its way through MW and text, a limit of the case may have lost its last digit.
            limits = [k for k, x in CHANGE_FIELDS.items() if (x.part, x.kind) == (part, kind)]
            for own in (usual[limit][position] for limit in limits):
                given = np.where(np.isclose(given, own, rtol=1e-14, atol=0), own, given)
        arrays[name][:, position] = given
    return Changes(**arrays)
