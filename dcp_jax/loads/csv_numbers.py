"""Numbers as spreadsheets write them, with one decimal mark for a whole file."""

import math
import re
from collections.abc import Iterable

_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}
_SPELLINGS = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN_ROW = {mark: re.compile(rf"[0-9eE+\- \0{mark}]*") for mark in ".,"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[0-9]*|[1-9][0-9]{{0,2}}([ '{other}])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}


class NumberFormat:
    """The decimal mark of a file, taken from the first cell that allows only one reading.

    "1.234" and "1,234" allow two, a thousand times apart. They are decimals where that cell,
    the nominal load or the delimiter says so, thousands where another cell proves that the file
    groups its digits, and errors otherwise.
    """

    def __init__(self, rows: Iterable[list[str]], nominal: list[float], delimiter: str) -> None:
        """`rows` holds the file's numeric cells, the first of them loads with these `nominal`."""
        self._rows, self._groups_digits = rows, False
        self._evidence = next((c for c in self._marked_cells() if _only_mark(c)), None)
        if self._evidence:
            self.mark = _only_mark(self._evidence)
        else:
            self.mark = _plausible_mark(rows, nominal) or {",": ".", ";": ","}.get(delimiter)

    def plain_row(self, cells: list[str]) -> list[float] | None:
        """The fast path: the values of ordinary cells, or None if any needs `parse`."""
        text = "\0".join(cells)
        if self.mark is None or not _PLAIN_ROW[self.mark].fullmatch(text):
            return None
        try:
            values = list(map(float, text.replace(",", ".").split("\0")))
        except ValueError:
            return None
        return values if math.isfinite(sum(values)) else None

    def parse(self, cell: str) -> float:
        """A finite number, or a `ValueError` that completes the sentence "the cell ..."."""
        text = _tidy(cell)
        if _THOUSANDS_OR_DECIMAL.fullmatch(text) and text[-4] != self.mark:
            self._require_grouping(text)
        value = _value(text, self.mark or ".")
        if value is None and self.mark and _value(text, _OTHER[self.mark]) is not None:
            raise ValueError(
                f"has a decimal {_NAME[_OTHER[self.mark]]}, but {self._evidence!r} has a "
                f"decimal {_NAME[self.mark]}; use one throughout"
            )
        if value is None or not math.isfinite(value):
            raise ValueError("is not a finite number")
        return value

    def _require_grouping(self, text: str) -> None:
        separator = text[-4]
        self._groups_digits = self._groups_digits or any(
            separator in cell and _only_mark(cell) == self.mark == _OTHER[separator]
            for cell in self._marked_cells()
        )
        if not self._groups_digits:
            raise ValueError(
                f"is ambiguous: {text.replace(separator, '')} or {text.replace(',', '.')}? Save "
                "the file with commas between cells, decimal points and no thousands separators"
            )

    def _marked_cells(self) -> Iterable[str]:
        return (_tidy(cell) for row in self._rows for cell in row if "." in cell or "," in cell)


def _tidy(cell: str) -> str:
    text = cell.translate(_SPELLINGS).strip().removeprefix("'")  # ' marks a number kept as text
    is_accounting_negative = text.startswith("(") and text.endswith(")")
    return f"-{text[1:-1]}" if is_accounting_negative else text


def _value(text: str, mark: str) -> float | None:
    if not (match := _NUMBER[mark].fullmatch(text)):
        return None
    try:
        return float(text.replace(match[1] or " ", "").replace(",", "."))
    except ValueError:  # no digits at all
        return None


def _plausible_mark(rows: Iterable[list[str]], nominal: list[float]) -> str | None:
    """The mark under which each doubtful load is within ten times its nominal value."""
    marks = set()
    for row in rows:
        for text, size in zip(map(_tidy, row), nominal, strict=False):
            if size and _THOUSANDS_OR_DECIMAL.fullmatch(text):
                if not 0.1 <= abs(float(text.replace(",", ".")) / size) <= 10:
                    return None
                marks.add(text[-4])
    return marks.pop() if len(marks) == 1 else None


def _only_mark(text: str) -> str | None:
    marks = [mark for mark in ".," if _value(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None
