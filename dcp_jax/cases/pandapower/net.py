"""From the case that `runopp` would solve to a grid with the net's own numbers."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcp_jax.cases import columns
from dcp_jax.cases.assemble import Tables, assemble
from dcp_jax.cases.buses import Buses
from dcp_jax.cases.costs import Costs
from dcp_jax.cases.matlab.values import Matrix, to_value
from dcp_jax.cases.matpower import read_base
from dcp_jax.cases.pandapower.document import decode_net
from dcp_jax.cases.pandapower.problem import build_problem, using_pandapower
from dcp_jax.cases.pandapower.units import (
    Element,
    dc_lines,
    generators,
    names_of,
    numbering,
    spare_units,
)
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table, listed
from dcp_jax.grid import Grid

_BRANCH_COLUMNS = columns.BRANCH + columns.BRANCH_EXTRAS


def is_net(case: Mapping[Any, Any]) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(case).__mro__)


@dataclass(frozen=True)
class NetProblem:
    """A net's grid, and where its parts are in pandapower's own tables."""

    grid: Grid
    net: Any  # a copy, with pandapower's lookups
    case: dict[str, Any]  # the tables that runopp would solve
    numbers: np.ndarray  # of the case's buses
    gen: Table
    units: list[Element]  # for each row of `gen`, in service or not
    branch: Table  # its rows are those of `net._ppc`, and then ties


def read_net(net: Any, name: str, costs: Costs, notes: Notes) -> Grid:
    """The grid of a net, which is left as it is, or of the JSON document of one."""
    with using_pandapower(notes):
        given = net if is_net(net) else decode_net(net, notes)
        spare = spare_units(given)
    if notes.switch_on:
        first, given = read_problem(given, name, costs, Notes(), spare), copy.deepcopy(given)
        for number, (kind, k) in zip(first.gen.ids, first.units, strict=True):
            if number in notes.switch_on and (kind, k) in spare:
                notes.applied.append(f"{kind} {k}: put in service")
                given[kind].loc[k, "in_service"] = True
    return read_problem(given, name, costs, notes, spare).grid


def read_problem(
    given: Any, name: str, costs: Costs, notes: Notes, spare: Sequence[Element] = ()
) -> NetProblem:
    with using_pandapower(notes):
        base = read_base(to_value("sn_mva", given.sn_mva), "sn_mva")
        net, case = build_problem(given, costs == "generation", notes)
        numbers, bus, fused = _buses(net, case, notes)
        gen, gencost, units = generators(net, case, numbers, spare, notes)
        dcline, dclinecost = dc_lines(net, case, numbers, notes)
        branch = _branches(net, numbers, fused, notes)
    buses = Buses(bus, notes)
    tables = Tables(base, buses, gen, branch, dcline, gencost, dclinecost)
    # For "generation", pandapower has already priced every unit but the fixed injections.
    grid = assemble(tables, name, "linear" if costs == "linear" else "file", notes)
    return NetProblem(grid, net, case, numbers, gen, units, branch)


def _buses(net: Any, case: dict[str, Any], notes: Notes) -> tuple[np.ndarray, Table, np.ndarray]:
    """The number of each of the case's buses, the bus table, and the pairs of buses to merge.

    The table has a row for each of the net's buses, so those that a closed switch fuses keep
    their own loads. Buses that pandapower adds are numbered on from the net's largest index.
    """
    count, indices = len(case["bus"]), net.bus.index.to_numpy()
    position = net._pd2ppc_lookups["bus"][indices]
    switched_on = net.bus.in_service.to_numpy(bool)
    live = switched_on & (position < count)
    if not switched_on.all():
        notes.left_out.append(f"bus {listed(indices[~switched_on])}: out of service")
    if np.any(cut_off := switched_on & ~live):
        notes.warnings.append(
            f"bus {listed(indices[cut_off])}: no slack reaches it, so it is left out with its "
            "loads and generators, as in runopp"
        )
    own, position = indices[live], position[live]
    added = np.setdiff1d(np.arange(count), position)
    ids = np.concatenate([own, indices.max() + 1 + np.arange(len(added))])
    position = np.concatenate([position, added])
    if len(added):
        notes.applied.append(
            f"buses from {indices.max() + 1} up are pandapower's own: star points, the far side "
            "of open switches, and sources of extended wards"
        )
    first = np.unique(position, return_index=True)[1]
    numbers, rows = ids[first], Table.of("bus", columns.BUS, Matrix.of(case["bus"][position]))
    is_first = ids == numbers[position]

    load, order = net.load[net._is_elements["load"]], np.argsort(ids)
    at = order[np.searchsorted(ids[order], load.bus.to_numpy(np.int64))]
    pd, qd = (
        np.bincount(at, (load[column] * load.scaling).to_numpy(float), len(ids))
        for column in ("p_mw", "q_mvar")
    )
    table = Table.labelled(
        "bus",
        columns.BUS,
        ids,
        [f"bus {k}" for k in ids],
        BUS_I=ids,
        BUS_TYPE=1,
        BUS_AREA=_zones(net, own, len(added)),
        PD=pd,
        QD=qd,
        **{column: np.where(is_first, rows[column], 0.0) for column in ("GS", "BS")},
        **{column: rows[column] for column in ("VMIN", "VMAX", "BASE_KV")},
    ).with_names(names_of(net, [("bus", k) for k in ids]))
    return numbers, table, np.column_stack([numbers[position], ids])[~is_first]


def _zones(net: Any, own: np.ndarray, added: int) -> np.ndarray:
    """The buses' zones as areas; NaN where a zone is not a number. Added buses have no load."""
    import pandas as pd

    zones = pd.to_numeric(net.bus.zone.loc[own], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.concatenate([zones, np.repeat(zones[:1], added)])


def _branches(net: Any, numbers: np.ndarray, fused: np.ndarray, notes: Notes) -> Table:
    """The branches in service, and a tie for each pair in `fused`."""
    parts: list[Element] = []
    for kind in net._pd2ppc_lookups["branch"]:
        index = net[kind].index[net._impedance_bb_switches] if kind == "switch" else net[kind].index
        sides = (" hv", " mv", " lv") if kind == "trafo3w" else ("",)
        parts += [(kind + side, k) for side in sides for k in index]
    ids = list(numbering(parts, "line", "branch", notes).values())
    rows = net._ppc["branch"].real
    ends = rows[:, :2].astype(int)
    live = (rows[:, columns.BRANCH.index("BR_STATUS")] > 0) & (ends < len(numbers)).all(axis=1)
    ties = np.zeros((len(fused), rows.shape[1]))
    ties[:, :2] = fused
    rows = np.vstack([np.column_stack([numbers[ends * live[:, None]], rows[:, 2:]]), ties])
    labels = [f"{kind} {k}" for kind, k in parts] + [f"switch to bus {k}" for k in fused[:, 1]]
    values = dict(zip(_BRANCH_COLUMNS, rows.T, strict=True))
    # runopp reads a rating as a current, and NaN as none.
    values |= {"C_RATING_A": np.nan_to_num(values["RATE_A"], posinf=np.inf), "RATE_A": 0}
    table = Table.labelled("branch", columns.BRANCH, ids + [0] * len(ties), labels, **values)
    live = np.concatenate([live, np.ones(len(ties), bool)])
    table.note(notes.left_out, ~live, "out of service")
    return table.with_names(names_of(net, parts) + [""] * len(ties)).where(live)
