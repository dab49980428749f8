"""A net from the JSON of `to_json`, decoded as plain data.

pandapower's own `from_json` imports the modules and builds the classes that a file names. Here a
file's `_module` and `_class` are only ever compared with fixed text.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dcp_jax.cases.fields import listed_names
from dcp_jax.cases.report import Notes
from dcp_jax.errors import DcpError
from dcp_jax.io.case_sizes import MAX_CELLS, MAX_ROWS
from dcp_jax.io.text import parse_json

_CURVES = ("q_capability_characteristic", "q_capability_curve_characteristic")  # new name, and old
# The tables that runopp reads where a net has them, beyond those of an empty net.
_OPTIONAL = ("trafo_characteristic_table", "shunt_characteristic_table", *_CURVES)
_NOT_READ = ("controller", "measurement", "group")
_SCALARS = ("version", "format_version", "sn_mva", "f_hz")
_NUMPY_TYPES = ("bool", "float32", "float64", "int32", "int64", "uint32", "uint64")
_NULLABLE_TYPES = ("boolean", "Int64", "UInt32", "Float64")


def is_net_document(document: Any) -> bool:
    if not isinstance(document, dict):
        return False
    # Early versions wrote the tables without a wrapper.
    return document.get("_class") == "pandapowerNet" or _is_frame(document.get("bus"))


def decode_net(document: dict[str, Any], notes: Notes, results: bool = False) -> Any:
    """The net, in the installed pandapower's format, without objects."""
    import pandapower
    import pandas as pd

    fields = _contents(document) if "_class" in document else document
    if not isinstance(fields, dict) or not _is_frame(fields.get("bus")):
        raise DcpError("not a pandapower net: it has no bus table")
    net, skipped = pandapower.create_empty_network(), []
    for name, value in fields.items():
        if name.startswith("_") or (name.startswith("res_") and not results):
            continue
        known = name in _OPTIONAL or isinstance(net.get(name), pd.DataFrame)
        if known and name not in _NOT_READ:
            net[name] = _frame(name, value)
        elif _is_frame(value) and _split(name, value)["index"]:
            skipped.append(name)
    if skipped:
        notes.left_out.append(f"tables that are not read: {listed_names(skipped)}")
    for name in _SCALARS:
        value = fields.get(name, fields.get("version") if name == "format_version" else None)
        value = _plain(value)
        if not isinstance(value, str | int | float):
            raise DcpError(f"field {name} is missing; save the net with pandapower 2 or later")
        net[name] = str(value) if "version" in name else float(value)
    return pandapower.convert_format(net)


def _contents(wrapped: dict[str, Any]) -> Any:
    value = wrapped.get("_object")
    return parse_json(value) if isinstance(value, str) else value


def _plain(value: Any) -> Any:
    """A value without the wrapper that NumPy's numbers and arrays get."""
    return _contents(value) if isinstance(value, dict) else value


def _is_frame(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _split(name: str, value: Any) -> dict[str, list[Any]]:
    table = _contents(value) if _is_frame(value) else None
    keys = ("columns", "index", "data")
    if not (isinstance(table, dict) and all(isinstance(table.get(key), list) for key in keys)):
        raise DcpError(f"field {listed_names([name])} is not a table as to_json writes one")
    return table


def _frame(name: str, value: Any) -> Any:
    import pandas as pd

    table = _split(name, value)
    columns, index, rows = table["columns"], table["index"], table["data"]
    if len(index) > MAX_ROWS or len(index) * len(columns) > MAX_CELLS:
        raise DcpError(f"{name} passes the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    if len(rows) != len(index) or any(type(x) is not list or len(x) != len(columns) for x in rows):
        raise DcpError(f"{name} needs a row for each index and a cell for each column")
    if any(type(k) is not int for k in index) or len(set(map(str, columns))) < len(columns):
        raise DcpError(f"{name} needs whole numbers as its index, and each column once")
    types, series = value.get("dtype") or {}, {}
    for k, column in enumerate(map(str, columns)):
        cells = [_cell(row[k], name) for row in rows] if column != "geo" else [None] * len(rows)
        if (kind := types.get(column)) in _NUMPY_TYPES + _NULLABLE_TYPES:
            series[column] = _typed(cells, kind, f"{name}: column {listed_names([column])}")
        else:
            given = pd.Series(cells, dtype=object)
            series[column] = given if kind else given.infer_objects()
    frame = pd.DataFrame(series, index=range(len(rows)))
    return frame.set_axis(pd.Index(index, dtype=np.int64))


def _typed(cells: list[Any], kind: str, place: str) -> Any:
    """The column in its stated type. No value may change, as 1.5 would as an integer."""
    import pandas as pd

    if set(map(type, cells)) <= {bool, int, float, type(None)}:
        with suppress(TypeError, ValueError, OverflowError):
            if kind in _NULLABLE_TYPES:
                return pd.array(cells, kind)  # which refuses such a change itself
            typed = np.array(cells, kind)
            if typed.dtype.kind == "f" or typed.tolist() == cells:
                return typed
    raise DcpError(f"{place} holds a value that is not of its type, {kind}")


def _cell(value: Any, table: str) -> Any:
    if not isinstance(value, dict):
        return value
    if table not in _CURVES:
        return None
    if value.get("_class") != "Characteristic":
        raise DcpError(f"{table}: only piecewise-linear capability curves are read from a file")
    points = [_plain(_contents(value)[key]) for key in ("x_vals", "y_vals")]
    x, y = (np.array([_plain(number) for number in numbers], float) for numbers in points)
    return partial(np.interp, xp=x, fp=y)
