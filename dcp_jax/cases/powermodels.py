"""PowerModels' network data, as its JSON files hold it: a dict of components for each kind."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from dcp_jax.cases import columns
from dcp_jax.cases.assemble import Tables, assemble
from dcp_jax.cases.buses import Buses
from dcp_jax.cases.costs import Costs, cost_table
from dcp_jax.cases.fields import listed_names
from dcp_jax.cases.matlab.values import to_value
from dcp_jax.cases.matpower import CURRENT_WARNING, read_base
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.cases.units import flow_limits
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.case_sizes import MAX_ROWS

_READ = ("bus", "load", "shunt", "gen", "branch", "dcline", "storage", "switch")
_LABELS = ("areas", "source_version")
_DC_GRIDS = ("busdc", "convdc", "branchdc")


def is_powermodels(data: Mapping[Any, Any]) -> bool:
    return "nw" in data or isinstance(data.get("bus"), Mapping)


def read_powermodels(data: Mapping[Any, Any], name: str, costs: Costs, notes: Notes) -> Grid:
    """The problem of PowerModels' `solve_opf`. Every part is numbered by its key."""
    _check_fields(data, notes)
    base = read_base(to_value("baseMVA", data.get("baseMVA")), "baseMVA")
    if not isinstance(data.get("per_unit"), bool):
        raise DcpError("field per_unit must be true or false: it says what units the file is in")
    mw, degrees = (base, np.degrees(1.0)) if data["per_unit"] else (1.0, 1.0)
    buses = _buses(data, mw, notes)
    for kind, ends in (("storage", ["storage_bus"]), ("switch", ["f_bus", "t_bus"])):
        if len(live := _Parts(data, kind).in_service(buses, "status", *ends)):
            raise live.error(0, f"a {kind} in service is not modelled")
    gen, dcline = _Parts(data, "gen"), _Parts(data, "dcline")
    limits = {key.upper(): mw * gen.limit(key) for key in ("pmin", "pmax", "qmin", "qmax")}
    gen_table = gen.table(columns.GEN, GEN_BUS=gen["gen_bus"], on=gen["gen_status"], **limits)
    tables = Tables(
        base,
        buses,
        buses.in_service(notes.switched(gen_table, "on"), "on", "GEN_BUS"),
        buses.in_service(_branches(data, mw, degrees, notes), "on", "F_BUS", "T_BUS"),
        buses.in_service(_dc_lines(dcline, mw, notes), "on", "F_BUS", "T_BUS"),
        gen.costs(mw, notes.warnings),
        dcline.costs(mw, notes.applied),
    )
    return assemble(tables, name, costs, notes)


class _Parts:
    """The components of one kind, in the order of their numbers."""

    def __init__(self, data: Mapping[Any, Any], kind: str) -> None:
        parts = data.get(kind, {})
        if not isinstance(parts, Mapping):
            raise DcpError(f"field {kind} must be a dict of components")
        if len(parts) > MAX_ROWS:
            raise DcpError(f"{kind} has more rows than the limit of {MAX_ROWS:,}")
        numbered = {}
        for key, part in parts.items():
            text = str(key)
            if not (text.isdecimal() and len(text) < 16 and isinstance(part, Mapping)):
                raise DcpError(f"{kind} {text[:63]!a}: a dict under a whole number is needed")
            if int(text) in numbered or part.get("index", int(text)) != int(text):
                raise DcpError(f"{kind} {text}: its key is repeated, or differs from its index")
            numbered[int(text)] = part
        self.kind, self.ids = kind, sorted(numbered)
        self.parts = [numbered[k] for k in self.ids]
        self.labels = [f"{kind} {k}" for k in self.ids]

    def __getitem__(self, key: str) -> np.ndarray:
        return self.get(key, None)

    def get(self, key: str, default: float | None) -> np.ndarray:
        values = (part.get(key) for part in self.parts)
        given = zip(self.labels, (default if x is None else x for x in values), strict=True)
        return np.array([_number(value, label, key) for label, value in given], float)

    def limit(self, key: str) -> np.ndarray:
        """JSON has no infinity, so Julia writes null for it. A missing key is a mistake."""
        for label, part in zip(self.labels, self.parts, strict=True):
            if key not in part:
                raise DcpError(f"{label}: {key} is missing")
        return self.get(key, -np.inf if "min" in key else np.inf)

    def table(self, layout: tuple[str, ...] = ("on",), /, **values: np.ndarray) -> Table:
        table = Table.labelled(self.kind, layout, self.ids, self.labels, **values)
        return table.with_names(part.get("name") for part in self.parts)

    def in_service(self, buses: Buses, status: str, *ends: str, **values: np.ndarray) -> Table:
        table = self.table(**{key: self[key] for key in (status, *ends)}, **values)
        return buses.in_service(table, status, *ends)

    def costs(self, mw: float, notes: list[str]) -> Table:
        """The cost rows in MW; none if no component has a cost."""
        priced = np.array(["cost" in part for part in self.parts], bool)
        if not priced.any():
            return cost_table([], [])
        self.table().note(notes, ~priced, "no cost is given; read as zero")
        rows = []
        for label, part in zip(self.labels, self.parts, strict=True):
            model, given = (part.get("model"), part["cost"]) if "cost" in part else (2, [])
            if not isinstance(given, list | tuple):
                raise DcpError(f"{label}: cost must be a list of numbers")
            numbers = np.array([_number(x, label, "cost") for x in given], float)
            if (model := _number(model, label, "model")) == columns.PW_LINEAR:
                count, numbers[::2] = len(numbers) / 2, numbers[::2] * mw
            else:
                count, numbers = len(numbers), numbers / mw ** np.arange(len(numbers))[::-1]
            if part.get("ncost", count) != count:
                raise DcpError(f"{label}: ncost does not match the {len(numbers)} numbers of cost")
            rows.append([model, 0, 0, count, *numbers])
        return cost_table(rows, self.labels)


def _number(value: Any, label: str, key: str) -> float:
    if not isinstance(value, Real):
        raise DcpError(f"{label}: {key} {'is missing' if value is None else 'must be a number'}")
    try:
        return float(value)
    except OverflowError:
        raise DcpError(f"{label}: {key} is too large") from None


def _check_fields(data: Mapping[Any, Any], notes: Notes) -> None:
    if "nw" in data:
        raise DcpError("a multinetwork holds several cases; save one of its networks alone")
    if data.get("conductors", 1) != 1:
        raise DcpError("field conductors: networks of several phases are not modelled")
    others = [str(k) for k, v in data.items() if k not in _READ and isinstance(v, Mapping) and v]
    if found := [field for field in others if field in _DC_GRIDS]:
        raise DcpError(f"field {found[0]}: DC grids and converters are not modelled")
    if labels := [field for field in others if field in _LABELS]:
        notes.left_out.append(f"labels: {listed_names(labels)}")
    if unknown := [field for field in others if field not in _LABELS]:
        notes.warnings.append(
            f"components that solve_opf ignores, not read: {listed_names(unknown)}"
        )


def _buses(data: Mapping[Any, Any], mw: float, notes: Notes) -> Buses:
    bus = _Parts(data, "bus")
    numbers = np.array(bus.ids, float)
    table = bus.table(columns.BUS, BUS_I=numbers, BUS_TYPE=bus["bus_type"])
    stated = bus.get("bus_i", np.nan)
    table.require(np.isnan(stated) | (stated == numbers), "bus_i differs from its key")
    table = table.with_columns(VMIN=bus["vmin"], VMAX=bus["vmax"], BUS_AREA=bus.get("area", np.nan))
    buses = Buses(table.with_columns(BASE_KV=bus.get("base_kv", 0.0)), notes)
    for kind, keys in (("load", ("pd", "qd")), ("shunt", ("gs", "bs"))):
        parts, at = _Parts(data, kind), f"{kind}_bus"
        live = parts.in_service(buses, "status", at, **{key: parts[key] for key in keys})
        positions = buses.positions(live, at)
        sums = {k.upper(): np.bincount(positions, live.finite(k), len(buses.table)) for k in keys}
        buses.table = buses.table.with_columns(**{key: mw * x for key, x in sums.items()})
    return buses


def _branches(data: Mapping[Any, Any], mw: float, degrees: float, notes: Notes) -> Table:
    branch = _Parts(data, "branch")
    g_fr, b_fr, current = branch["g_fr"], branch["b_fr"], branch.get("c_rating_a", 0.0)
    if np.any(current > 0):
        notes.warnings.append(CURRENT_WARNING)
    return branch.table(
        columns.BRANCH,
        **{key.upper(): branch[key] for key in ("f_bus", "t_bus", "br_r", "br_x", "tap")},
        on=branch["br_status"],
        # MATPOWER's columns hold the shunts of both ends together.
        BR_B=2 * b_fr,
        branch_g=2 * g_fr,
        branch_b_asym=2 * (branch["b_to"] - b_fr),
        branch_g_asym=2 * (branch["g_to"] - g_fr),
        RATE_A=mw * branch.get("rate_a", 0.0),
        C_RATING_A=mw * current,
        SHIFT=degrees * branch["shift"],
        ANGMIN=degrees * branch.get("angmin", -np.inf),
        ANGMAX=degrees * branch.get("angmax", np.inf),
    )


def _dc_lines(line: _Parts, mw: float, notes: Notes) -> Table:
    """PowerModels limits the power that the line draws at each end."""
    low, high, low_to, high_to = (mw * line.limit(k) for k in ("pminf", "pmaxf", "pmint", "pmaxt"))
    loss0, loss1 = mw * line["loss0"], line["loss1"]
    dropped = (loss0 > 0) & (loss0 >= high * (1 - loss1) + high_to)
    line.table().note(notes.applied, dropped, "loss0 leaves no flow; read as 0, as in PowerModels")
    loss0 = np.where(dropped, 0.0, loss0)
    return line.table(
        columns.DCLINE,
        F_BUS=line["f_bus"],
        T_BUS=line["t_bus"],
        on=line["br_status"],
        LOSS0=loss0,
        LOSS1=loss1,
        **flow_limits((low, high), (-high_to, -low_to), loss0, loss1),
        QMINF=-mw * line.limit("qmaxf"),
        QMAXF=-mw * line.limit("qminf"),
        QMINT=-mw * line.limit("qmaxt"),
        QMAXT=-mw * line.limit("qmint"),
    )
