"""A table of components whose checks can name the row and line at fault."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dcp_jax.cases.limits import MAX_ROWS
from dcp_jax.cases.matlab.values import Matrix
from dcp_jax.errors import DcpError

# Squares and products of numbers below this stay finite.
LARGEST = 1e100


@dataclass(frozen=True)
class Table:
    """Some rows of a matrix, with named columns."""

    name: str
    columns: tuple[str, ...]
    matrix: Matrix
    rows: np.ndarray  # (len(self),) positions in the matrix

    @classmethod
    def of(cls, name: str, columns: tuple[str, ...], matrix: Matrix) -> Self:
        if len(matrix.widths) > MAX_ROWS:
            raise DcpError(f"{name} has more rows than the limit of {MAX_ROWS:,}")
        return cls(name, columns, matrix, np.arange(len(matrix.widths)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> np.ndarray:
        """A copy of a column, with NaN where a row is too short to have it."""
        position = self.columns.index(column)
        if position >= self.matrix.values.shape[1]:
            return np.full(len(self), np.nan)
        return self.matrix.values[self.rows, position]

    @property
    def widths(self) -> np.ndarray:
        return self.matrix.widths[self.rows]

    @property
    def numbers(self) -> tuple[int, ...]:
        """The rows as a user counts them, from 1."""
        return tuple((self.rows + 1).tolist())

    def where(self, selection: np.ndarray) -> Self:
        return replace(self, rows=self.rows[selection])

    def error(self, k: int, cause: str, *columns: str) -> DcpError:
        """The error for this table's row k, which shows its values in `columns`."""
        row = self.rows[k]
        line = f"line {self.matrix.lines[row]}: " if self.matrix.lines[row] else ""
        shown = ", ".join(f"{column} = {self[column][k]:.12g}" for column in columns)
        return DcpError(f"{line}{self.name} row {row + 1}: {cause}" + f" ({shown})" * bool(shown))

    def require(self, ok: np.ndarray, cause: str, *columns: str) -> None:
        if not ok.all():
            raise self.error(int(np.argmin(ok)), cause, *columns)

    def finite(self, column: str) -> np.ndarray:
        values = self[column]
        self.require(np.abs(values) < LARGEST, "a finite number is needed", column)
        return values

    def limits(self, lower: str, upper: str) -> tuple[np.ndarray, np.ndarray]:
        """Two columns that bound a range, which may be infinite but not empty."""
        low, high = self[lower], self[upper]
        self.require(~np.isnan(low) & ~np.isnan(high), "a limit is NaN", lower, upper)
        ok = (low <= high) & (low < LARGEST) & (high > -LARGEST)
        self.require(ok, "no value lies within the limits", lower, upper)
        return np.where(low > -LARGEST, low, -np.inf), np.where(high < LARGEST, high, np.inf)

    def note(self, notes: list[str], mask: np.ndarray, text: str) -> None:
        """Add a note on the rows in `mask`, if there are any."""
        rows = self.rows[mask] + 1
        if len(rows):
            notes.append(f"{self.name} row{'s' * (len(rows) > 1)} {listed(rows)}: {text}")


def listed(numbers: np.ndarray, most: int = 5) -> str:
    """Numbers for a message: "1, 2, 3, 4, 5 and 7 more"."""
    more = f" and {len(numbers) - most:,} more" if len(numbers) > most else ""
    return ", ".join(map(str, numbers[:most])) + more
