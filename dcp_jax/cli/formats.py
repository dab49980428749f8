"""Results as JSON, CSV and Markdown. In each, a user's text stays text."""

import io
import json
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dcp_jax.io.files import atomic_write
from dcp_jax.loads import write_columns, write_csv

Rows: TypeAlias = Sequence[Mapping[str, Any]]  # at least one; all with the same keys


def as_rows(columns: Mapping[str, Any]) -> Rows:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def json_text(value: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def csv_text(rows: Rows) -> str:
    """A missing or non-finite number is an empty cell; others keep every digit."""
    stream = io.StringIO()
    write_csv(stream, list(rows[0]), ([_csv_cell(x) for x in row.values()] for row in rows))
    return stream.getvalue().removesuffix("\n")


def print_table(columns: Mapping[str, Any], as_json: bool) -> None:
    """Print columns of single values as CSV, or as a JSON list of objects; quickly, if long."""
    print_tables([columns], as_json)


def print_tables(tables: Iterable[Mapping[str, Any]], as_json: bool) -> None:
    """Print tables with the same columns as one, each as soon as it comes."""
    separator = "[\n"
    for position, columns in enumerate(tables):
        if not as_json:
            write_columns(text := io.StringIO(), columns)
            sys.stdout.write(text.getvalue().partition("\n")[2] if position else text.getvalue())
        elif objects := _json_objects(columns):
            sys.stdout.write(separator + objects)
            separator = ",\n"
    if as_json:
        print("[]" if separator == "[\n" else "\n]")


def markdown_table(rows: Rows) -> str:
    """Padded to read well in a terminal too: the first column to the left, the rest right."""
    lines = [list(rows[0]), *(list(row.values()) for row in rows)]
    cells = [[_markdown_cell(cell) for cell in line] for line in lines]
    first, *widths = (max(2, *map(len, column)) for column in zip(*cells, strict=True))
    cells.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    padded = ([head.ljust(first), *map(str.rjust, rest, widths)] for head, *rest in cells)
    return "\n".join(f"| {' | '.join(line)} |" for line in padded)


def percent(value: float) -> str:
    """Three significant digits, without an exponent, down to the fifth decimal."""
    if not math.isfinite(value):
        return "-"
    magnitude = math.floor(math.log10(abs(value))) if value else -5
    decimals = min(max(2 - magnitude, 0), 5)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding 0 turns -0 into 0


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(f"{text}\n".encode(errors="backslashreplace"))


def _json_objects(columns: Mapping[str, Any]) -> str:
    """The rows, as `json_text` lays them out in a list."""
    members = (f"    {json.dumps(name).replace('%', '%%')}: %s" for name in columns)
    template = "  {\n" + ",\n".join(members) + "\n  }"
    # Each column is encoded in one call, a value to a line: no encoded value holds a line break.
    lines = (json.dumps(_plain(x), separators=("\n", ":"))[1:-1] for x in columns.values())
    return ",\n".join(map(template.__mod__, zip(*map(str.splitlines, lines), strict=True)))


def _plain(value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif":  # a long column, at once
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv_cell(value: Any) -> Any:
    value = _plain(value)
    return json.dumps(value) if isinstance(value, bool | list) else value


def _markdown_cell(value: Any) -> str:
    return re.sub(r"[\\|<\[]", r"\\\g<0>", " ".join(str("-" if value is None else value).split()))
