"""Arithmetic on numbers and on parts of tables."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcp_jax.cases.matlab.lexer import Lexer
from dcp_jax.cases.matlab.literals import read_table, skip_cell_array
from dcp_jax.cases.matlab.values import Matrix, Struct, Value
from dcp_jax.io.case_sizes import MAX_CELLS, MAX_DEPTH

_CONSTANTS = {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "pi": np.pi}
_CONSTANTS |= {"true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}


class Evaluator:
    """Computes the expression at the lexer's cursor, as MATLAB would, or refuses it."""

    def __init__(self, lexer: Lexer, variables: Struct) -> None:
        self._lexer, self._variables = lexer, variables
        self._depth = 0
        self._ends: list[int] = []  # what `end` means in each subscript that is open
        # Every computed cell is paid for, so that time and memory stay linear in the file's size.
        self._budget = min(10**7 + 20 * len(lexer.text), 4 * MAX_CELLS)

    def spend(self, cells: int) -> None:
        self._budget -= cells
        if self._budget < 0:
            raise self._lexer.error("the tables and statements pass the limit on computed cells")

    def expression(self, in_row: bool = False) -> Value:
        """A sum. Within a row, `1 -2` is two cells, while `1 - 2` and `1-2` are one."""
        lexer = self._lexer
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise lexer.error(f"brackets nest deeper than the limit of {MAX_DEPTH}")
        value = self._product(in_row)
        while (sign := lexer.token).text in ("+", "-"):
            if in_row and sign.spaced and not lexer.text[sign.end : sign.end + 1].isspace():
                break
            value = self._combine(lexer.take().text, value, self._product(in_row))
        self._depth -= 1
        return value

    def matrix(self, value: Value) -> Matrix:
        if not isinstance(value, Matrix):
            raise self._lexer.error("a number or a table of numbers is needed here")
        return value

    def scalar(self, value: Value) -> float:
        values = self.matrix(value).values
        if values.size != 1:
            raise self._lexer.error("a single number is needed here")
        return values.item()

    def subscript(self, size: int, spare: int = 0) -> np.ndarray:
        """The positions, from 0, that `:`, `3`, `3:end` or `[PD QD]` picks among `size`.

        They may go `spare` places past the end.
        """
        if self._lexer.accept(":"):
            self.spend(size)
            return np.arange(size)
        self._ends.append(size)
        picked = self._positions(self.expression(), size + spare)
        if self._lexer.accept(":"):
            last = self._positions(self.expression(), size + spare)
            if picked.size != 1 or last.size != 1:
                raise self._lexer.error("a range needs a single number at each end")
            picked = np.arange(picked[0], last[0] + 1)
        self._ends.pop()
        self.spend(picked.size)
        return picked

    def _positions(self, value: Value, size: int) -> np.ndarray:
        numbers = self.matrix(value).values.ravel(order="F")
        if not np.all((numbers >= 1) & (numbers <= size) & (numbers == np.floor(numbers))):
            raise self._lexer.error(f"an index is not a whole number from 1 to {size}")
        return numbers.astype(int) - 1

    def _product(self, in_row: bool) -> Value:
        value = self._signed(self._power, in_row)
        while self._lexer.token.text in ("*", "/", ".*", "./"):
            value = self._combine(self._lexer.take().text, value, self._signed(self._power, in_row))
        return value

    def _power(self, in_row: bool) -> Value:
        value = self._operand(in_row)
        while self._lexer.token.text in ("^", ".^"):
            symbol = self._lexer.take().text
            signed = self._lexer.token.text in ("+", "-")
            value = self._combine(symbol, value, self._signed(self._operand, in_row))
            if signed and self._lexer.token.text in ("^", ".^"):  # MATLAB and Octave disagree
                raise self._lexer.error("a^-b^c needs brackets")
        return value

    def _signed(self, operand: Callable[[bool], Value], in_row: bool) -> Value:
        negative = False
        while self._lexer.token.text in ("+", "-"):
            negative ^= self._lexer.take().text == "-"
        value = operand(in_row)
        return self._apply(np.negative, self.matrix(value)) if negative else value

    def _operand(self, in_row: bool) -> Value:
        lexer, token = self._lexer, self._lexer.token
        if token.kind == "number":
            return number(float(lexer.take().text.lower().replace("d", "e")))
        if token.kind == "string":
            return lexer.take().text[1:-1]
        if token.kind == "name":
            return self._named(in_row)
        if token.text == "[":
            return read_table(lexer, lambda: self.scalar(self.expression(True)), self.spend)
        if token.text == "{":
            return skip_cell_array(lexer, _CONSTANTS)
        return self._bracketed()

    def _bracketed(self) -> Value:
        self._lexer.expect("(")
        value = self.expression()
        self._lexer.expect(")")
        return value

    def _named(self, in_row: bool) -> Value:
        lexer, start = self._lexer, self._lexer.token.start
        name = lexer.name()
        if name == "end" and self._ends:
            return number(self._ends[-1])
        if name not in self._variables:
            if name in _CONSTANTS:
                return number(_CONSTANTS[name])
            if name in _FUNCTIONS:
                return self._apply(_FUNCTIONS[name], self.matrix(self._bracketed()))
            raise lexer.error(f"{name[:63]} is not defined, and code is never run", start)
        value = self._variables[name]
        while isinstance(value, dict):
            if not lexer.accept("."):
                raise lexer.error("a whole struct cannot be used in an expression", start)
            if (name := lexer.name()) not in value:
                raise lexer.error(f"the field {name[:63]} is not defined", start)
            value = value[name]
        if not (in_row and lexer.token.spaced) and lexer.accept("("):
            return self._part(self.matrix(value))
        return value

    def _part(self, table: Matrix) -> Matrix:
        rows = self.subscript(table.values.shape[0])
        self._lexer.expect(",")
        columns = self.subscript(table.values.shape[1])
        self.spend(rows.size * columns.size)
        if np.any(table.widths[rows] <= columns.max(initial=-1)):
            raise self._lexer.error("some rows are too short to have this column")
        self._lexer.expect(")")
        return Matrix.of(table.values[np.ix_(rows, columns)])

    def _combine(self, symbol: str, first: Value, second: Value) -> Matrix:
        left, right = self.matrix(first), self.matrix(second)
        one_left, one_right = left.values.size == 1, right.values.size == 1
        by_cell = {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}
        if not by_cell.get(symbol, True):
            raise self._lexer.error(f"{symbol} between tables is matrix algebra, which is not read")
        if not (one_left or one_right or np.array_equal(left.widths, right.widths)):
            raise self._lexer.error(f"the two sides of {symbol} differ in shape")
        return self._apply(_OPERATORS[symbol[-1]], left, right)

    def _apply(self, function: np.ufunc, *operands: Matrix) -> Matrix:
        shape = next((m for m in operands if m.values.size != 1), operands[0])
        self.spend(shape.values.size)
        values = function(*(m.values for m in operands))
        if np.any(np.isnan(values) > sum(np.isnan(m.values) for m in operands)):
            raise self._lexer.error("the result is not a real number")
        return replace(shape, values=values)


def number(value: float) -> Matrix:
    return Matrix.of(np.array([[value]], dtype=float))
