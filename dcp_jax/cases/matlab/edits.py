"""Assignments to the cells, rows and columns of a table."""

import numpy as np

from dcp_jax.cases.matlab.expressions import Evaluator
from dcp_jax.cases.matlab.lexer import Lexer
from dcp_jax.cases.matlab.values import Matrix, Value


class Editor:
    """Applies `(rows, columns) = value`, which may also append a row or delete rows."""

    def __init__(self, lexer: Lexer, evaluator: Evaluator) -> None:
        self._lexer, self._evaluator = lexer, evaluator
        # Tables that only one variable holds are edited in place, so that a thousand edits of a
        # large table cost one copy.
        self._unshared: dict[int, Matrix] = {}

    def share(self, value: Value) -> None:
        """Note that one more variable holds `value`."""
        self._unshared.pop(id(value), None)

    def assign(self, target: Value, start: int) -> Matrix | None:
        """The table after the statement at the cursor, or None if it has another form."""
        lexer, evaluator = self._lexer, self._evaluator
        if not (isinstance(target, Matrix) and lexer.accept("(")):
            return None
        height, width = target.values.shape
        rows = evaluator.subscript(height, spare=1)
        if not lexer.accept(","):
            return None
        whole_rows = lexer.token.text == ":"
        columns = evaluator.subscript(width)
        if not (lexer.accept(")") and lexer.accept("=")):
            return None
        # A list of `true` is a mask to MATLAB, and would be read here as the position 1, repeated.
        if any(len(np.unique(picked)) < len(picked) for picked in (rows, columns)):
            return None
        typed = lexer.token.text == "["
        new = evaluator.matrix(evaluator.expression())
        if typed and whole_rows and not new.values.size and np.all(rows < height):
            return self._copy(target, np.delete(np.arange(height), rows))

        table = self._editable(target, grow=bool(np.any(rows == height)))
        shape = (len(rows), len(columns))
        # MATLAB lets a row fill a column of the same length, and the other way round.
        fits = new.values.shape == shape or (1 in shape and new.values.shape == shape[::-1])
        fits &= bool(np.all(new.widths == new.values.shape[1]))
        too_short = np.any(table.widths[rows] <= columns.max(initial=-1))
        if not (fits or new.values.size == 1) or too_short:
            raise lexer.error("the two sides of = differ in shape", start)
        evaluator.spend(len(rows) * len(columns))
        table.values[np.ix_(rows, columns)] = new.values.reshape(shape if fits else ())
        return table

    def _editable(self, table: Matrix, grow: bool) -> Matrix:
        if id(table) in self._unshared and not grow:
            return table
        edited = self._copy(table, np.arange(len(table.widths)))
        if grow:
            width = table.values.shape[1]
            values = np.vstack([edited.values, np.zeros(width)])
            edited = Matrix(values, np.append(table.widths, width), np.append(table.lines, 0))
        self._unshared[id(edited)] = edited
        return edited

    def _copy(self, table: Matrix, rows: np.ndarray) -> Matrix:
        self._evaluator.spend(table.values.size)
        self._unshared.pop(id(table), None)
        return Matrix(table.values[rows], table.widths[rows], table.lines[rows])
