"""A table of components whose checks can name the row and line at fault."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from dcp_jax.cases.matlab.values import Matrix
from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_ROWS

# Squares and products of numbers below this stay finite.
LARGEST = 1e100
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Table:
    """Some rows of a matrix, with named columns."""

    name: str
    columns: tuple[str, ...]
    matrix: Matrix
    rows: np.ndarray  # (len(self),) positions in the matrix
    # These have an entry for every row of the matrix.
    ids: np.ndarray  # the number that users know a row by
    labels: Sequence[str] | None = None  # such as "trafo 4", where rows are not named by position
    extra: Mapping[str, np.ndarray] = field(default_factory=dict)  # columns beside the matrix
    names: Sequence[str] | None = None  # the file's own, or ""

    @classmethod
    def of(cls, name: str, columns: tuple[str, ...], matrix: Matrix) -> Self:
        if len(matrix.widths) > MAX_ROWS:
            raise DcpError(f"{name} has more rows than the limit of {MAX_ROWS:,}")
        rows = np.arange(len(matrix.widths))
        return cls(name, columns, matrix, rows, rows + 1)

    @classmethod
    def labelled(
        cls, name: str, columns: tuple[str, ...], ids: Any, labels: Sequence[str], **values: Any
    ) -> Self:
        """A table from another format than MATPOWER's. Columns that are not given are zero."""
        zeros = Matrix.of(np.broadcast_to(0.0, (len(labels), len(columns))))
        table = replace(cls.of(name, columns, zeros), ids=np.array(ids, np.int64), labels=labels)
        return table.with_columns(**values)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> np.ndarray:
        """A copy of a column, with NaN where a row is too short to have it."""
        if column in self.extra:
            return self.extra[column][self.rows]
        position = self.columns.index(column)
        if position >= self.matrix.values.shape[1]:
            return np.full(len(self), np.nan)
        return self.matrix.values[self.rows, position]

    def optional(self, column: str) -> np.ndarray:
        """A column that only some formats have, or zeros."""
        return self.finite(column) if column in self.extra else np.zeros(len(self))

    def with_columns(self, **values: Any) -> Self:
        """Add or replace columns, from a number or an entry for each of this table's rows."""
        extra = dict(self.extra)
        for column, entries in values.items():
            extra[column] = np.full(len(self.ids), np.nan)
            extra[column][self.rows] = entries
        return replace(self, extra=extra)

    def with_names(self, names: Iterable[object]) -> Self:
        """Give each row of the matrix a name that is safe to print. Only text is a name."""
        words = (name[:_LONGEST_NAME].split() if isinstance(name, str) else () for name in names)
        texts = [
            text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)
            for text in map(" ".join, words)
        ]
        return replace(self, names=texts if any(texts) else None)

    @property
    def widths(self) -> np.ndarray:
        return self.matrix.widths[self.rows]

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(self.ids[self.rows].tolist())

    def where(self, selection: np.ndarray) -> Self:
        return replace(self, rows=self.rows[selection])

    def error(self, k: int, cause: str, *columns: str) -> DcpError:
        """The error for this table's row k, which shows its values in `columns`."""
        row = self.rows[k]
        line = f"line {self.matrix.lines[row]}: " if self.matrix.lines[row] else ""
        shown = ", ".join(f"{column} = {self[column][k]:.12g}" for column in columns)
        return DcpError(f"{line}{self._named(row[None])}: {cause}" + f" ({shown})" * bool(shown))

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
        if len(rows := self.rows[mask]):
            notes.append(f"{self._named(rows)}: {text}")

    def _named(self, rows: np.ndarray) -> str:
        if self.labels is None:
            return f"{self.name} row{'s' * (len(rows) > 1)} {listed(rows + 1)}"
        return listed([self.labels[row] for row in rows])


def listed(items: Sequence[Any] | np.ndarray, most: int = 5) -> str:
    """Items for a message: "1, 2, 3, 4, 5 and 7 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
