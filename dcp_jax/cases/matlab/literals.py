"""Tables in square brackets and cell arrays in braces."""

import re
from array import array
from collections.abc import Callable, Container

import numpy as np

from dcp_jax.cases.matlab.lexer import Lexer
from dcp_jax.cases.matlab.values import Matrix, Opaque
from dcp_jax.io.case_sizes import MAX_CELLS, MAX_ROWS

# A row of bare numbers, with its end and the comment and line ends that follow it.
_PLAIN_ROW = re.compile(
    r"[ \t]*+([-+.0-9][-+.0-9eE \t,]*+)(?:;|(?=[%\n\]]))[ \t]*+(?:%[^\n]*+)?\n*+"
)
_EMPTY_CELL = re.compile(r",[ \t]*+,")
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")
_BARE_SPACE = re.compile(r"[0-9.][ \t]++[-+.0-9]")


def read_table(lexer: Lexer, cell: Callable[[], float], spend: Callable[[int], None]) -> Matrix:
    """The table that opens at the cursor. `cell` computes a cell; `spend` may refuse a size."""
    opening = lexer.take().start
    cells, widths, lines = array("d"), array("q"), array("q")
    position, longest = opening + 1, 0
    while True:
        start = position
        row, position = _plain_row(lexer.text, start)
        if not row:
            lexer.seek(start)
            if lexer.accept("]"):
                break
            if lexer.token.kind == "eof":
                raise lexer.error("this table is never closed", opening)
            start = lexer.token.start
            row, position = _row(lexer, cell)
        if row:
            cells.extend(row)
            widths.append(len(row))
            lines.append(lexer.line(start))
            longest = max(longest, len(row))
        if len(widths) > MAX_ROWS or len(widths) * longest > MAX_CELLS:
            limit = f"{MAX_ROWS:,} rows or {MAX_CELLS:,} cells"
            raise lexer.error(f"this table passes the limit of {limit}", opening)
    spend(len(widths) * longest)
    return Matrix.ragged(np.array(cells), np.array(widths), np.array(lines))


def skip_cell_array(lexer: Lexer, constants: Container[str]) -> Opaque:
    """Move past the cell array that opens at the cursor, making sure that it calls nothing."""
    opening = lexer.take().start
    depth, empty = 1, True
    rows: list[list[str]] = [[]]
    while depth:
        token = lexer.take()
        if token.kind == "eof":
            raise lexer.error("this cell array is never closed", opening)
        if token.text == "=" or (token.kind == "name" and token.text not in constants):
            raise lexer.error("a cell array may hold only text and numbers", token.start)
        depth += (token.text == "{") - (token.text == "}")
        empty &= token.kind == "symbol"
        if depth == 1 and token.text in (";", "\n") and rows[-1]:
            rows.append([])
        elif depth == 1 and (token.kind != "symbol" or token.text in ("]", "}")):
            quote = token.text[0]
            rows[-1].append(token.text[1:-1].replace(2 * quote, quote) * (token.kind == "string"))
    rows = list(filter(None, rows))
    return Opaque("a cell array", empty, tuple(rows[0] if len(rows) == 1 else [x[0] for x in rows]))


def _plain_row(text: str, start: int) -> tuple[list[float], int]:
    """The fast path: a row and where the next begins. No cells if the row needs `_row`."""
    match = _PLAIN_ROW.match(text, start)
    if not match:
        return [], start
    row = match[1]
    if "," in row and (
        _EMPTY_CELL.search(row) or (_TIGHT_COMMA.search(row) and _BARE_SPACE.search(row))
    ):
        return [], start
    try:
        return list(map(float, row.replace(",", " ").split())), match.end()
    except ValueError:
        return [], start


def _row(lexer: Lexer, cell: Callable[[], float]) -> tuple[list[float], int]:
    start = lexer.token.start
    row: list[float] = []
    separated, tight_comma, bare_space = True, False, False
    while (token := lexer.token).text not in (";", "\n", "]", ""):
        if token.text == ",":
            raise lexer.error("a cell is empty")
        if not (separated or token.spaced):
            raise lexer.unexpected()
        bare_space |= not separated
        row.append(cell())
        tight_comma |= bool(_TIGHT_COMMA.match(lexer.text, lexer.token.start - 1))
        separated = lexer.accept(",")
    if tight_comma and bare_space:
        raise lexer.error(
            "spaces separate the cells of this row, so a comma between digits may be a decimal "
            "or thousands mark; write numbers like 1234.5",
            start,
        )
    return row, token.start if token.text == "]" else token.end
