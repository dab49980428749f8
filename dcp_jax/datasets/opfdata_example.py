"""One example of OPFData (Lovett et al., arXiv:2406.07234): per unit, radians, buses from 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.io.text import parse_json

_BUS = ("base_kv", "type", "vmin", "vmax")
_GENERATOR = ("mbase", "pg", "pmin", "pmax", "qg", "qmin", "qmax", "vg", "c2", "c1", "c0")
_RATES = ("rate_a", "rate_b", "rate_c")
_BRANCHES = {
    "ac_line": ("angmin", "angmax", "b_fr", "b_to", "r", "x", *_RATES),
    "transformer": ("angmin", "angmax", "r", "x", *_RATES, "tap", "shift", "b_fr", "b_to"),
}
_ISOLATED = 4

# The columns of `Example.parts`: all that the optimum depends on.
GEN_COLUMNS = ("bus", "pmin", "pmax", "qmin", "qmax", "c0", "c1", "c2")
BRANCH_COLUMNS = (
    *("f_bus", "t_bus", "angmin", "angmax", "r", "x"),
    *("b_fr", "b_to", "rate_a", "tap", "shift"),
)


@dataclass(frozen=True, eq=False)
class Example:
    base_mva: float
    buses: np.ndarray  # (4, buses): vmin, vmax, and the shunts' conductance and susceptance
    base_kv: np.ndarray  # (buses,)
    load: np.ndarray  # (2, buses): pd and qd
    parts: dict[str, np.ndarray]  # a row for each "generator", "ac_line" and "transformer"
    objective: float  # NaN if there is none, like the two below
    voltage: np.ndarray  # (buses,)
    output: np.ndarray  # (2, generators): pg and qg


def is_example(data: bytes) -> bool:
    return b'"generator_link"' in data.replace(b"\0", b"")  # UTF-16 pads with zeros


def parse_example(data: bytes) -> Example:
    document = parse_json(data)
    _refuse_unknown(document, "grid.nodes", {"bus", "generator", "load", "shunt"})
    _refuse_unknown(
        document, "grid.edges", {*_BRANCHES, "generator_link", "load_link", "shunt_link"}
    )
    bus = _table(document, "grid.nodes.bus", _BUS)
    count = len(bus["type"])
    if not count or (bus["type"] == _ISOLATED).any():
        raise DcpError("grid.nodes.bus is empty, or has an isolated bus (type 4)")

    def linked(node: str, columns: tuple[str, ...]) -> dict[str, np.ndarray]:
        table = _table(document, f"grid.nodes.{node}", columns)
        rows, link = len(table[columns[0]]), f"grid.edges.{node}_link"
        senders = _indices(document, f"{link}.senders", rows, rows)
        if len(set(senders.tolist())) < rows:
            raise DcpError(f"{link}.senders must name each {node} once")
        buses = _indices(document, f"{link}.receivers", rows, count)
        return table | {"bus": buses[np.argsort(senders)]}

    def per_bus(table: dict[str, np.ndarray], *columns: str) -> list[np.ndarray]:
        return [np.bincount(table["bus"], table[column], count) for column in columns]

    gen = linked("generator", _GENERATOR)
    parts = {"generator": np.column_stack([gen[column] for column in GEN_COLUMNS])}
    parts |= {kind: _branches(document, kind, count) for kind in _BRANCHES}
    context = _numbers(document, "grid.context").ravel()
    if context.size != 1:
        raise DcpError("grid.context must hold one number, the base power")
    shunts = per_bus(linked("shunt", ("bs", "gs")), "gs", "bs")
    objective = _numbers(document, "metadata.objective", finite=False).ravel()
    va, vm = _solved(document, "bus", count)
    return Example(
        float(context[0]),
        np.array([bus["vmin"], bus["vmax"], *shunts], float),
        bus["base_kv"],
        np.array(per_bus(linked("load", ("pd", "qd")), "pd", "qd"), float),
        parts,
        float(objective[0]) if objective.size == 1 and np.isfinite(objective[0]) else np.nan,
        vm * np.exp(1j * va),
        _solved(document, "generator", len(gen["bus"])),
    )


def _branches(document: Any, kind: str, buses: int) -> np.ndarray:
    table = _table(document, f"grid.edges.{kind}.features", _BRANCHES[kind])
    rows = len(table["r"])
    for column, ends in (("f_bus", "senders"), ("t_bus", "receivers")):
        table[column] = _indices(document, f"grid.edges.{kind}.{ends}", rows, buses)
    table = {"tap": np.ones(rows), "shift": np.zeros(rows)} | table
    if (bad := ((table["r"] == 0) & (table["x"] == 0)) | (table["tap"] <= 0)).any():
        raise DcpError(f"{kind} {bad.argmax()} has no impedance, or a tap that is not positive")
    return np.column_stack([table[column] for column in BRANCH_COLUMNS])


def _solved(document: Any, node: str, rows: int) -> np.ndarray:
    values = _numbers(document, f"solution.nodes.{node}", finite=False)
    if values.size and values.shape != (rows, 2):
        raise DcpError(f"solution.nodes.{node} must have two numbers for each of {rows} rows")
    return values.T.copy() if values.size else np.full((2, rows), np.nan)


def _field(document: Any, path: str) -> Any:
    """An empty list if it is absent."""
    for key in path.split("."):
        document = document.get(key, []) if isinstance(document, dict) else []
    return document


def _refuse_unknown(document: Any, path: str, known: set[str]) -> None:
    tables = _field(document, path)
    if not isinstance(tables, dict) or not tables:
        raise DcpError(f"not an OPFData example: it has no {path}")
    if unknown := [key for key, table in tables.items() if key not in known and table]:
        raise DcpError(f"{path} has {unknown[0][:40]!r}, which is not modelled")


def _numbers(document: Any, path: str, finite: bool = True) -> np.ndarray:
    try:
        values = np.array(_field(document, path), float)
    except (TypeError, ValueError, OverflowError) as error:
        raise DcpError(f"{path} must hold numbers, in rows of equal length") from error
    if finite and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist()
        raise DcpError(f"{path}{place} is not a finite number")
    return values


def _table(document: Any, path: str, columns: tuple[str, ...]) -> dict[str, np.ndarray]:
    values = _numbers(document, path)
    if values.size and values.shape[1:] != (len(columns),):
        raise DcpError(f"each row of {path} must have {len(columns)} numbers")
    return dict(zip(columns, values.reshape(-1, len(columns)).T, strict=True))


def _indices(document: Any, path: str, rows: int, size: int) -> np.ndarray:
    values = _numbers(document, path)
    if values.shape != (rows,) or ((values < 0) | (values >= size) | (values % 1 != 0)).any():
        raise DcpError(f"{path} must hold {rows} whole numbers from 0 to {size - 1}")
    return values.astype(np.int64)
