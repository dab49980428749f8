"""The generators, fixed injections and DC lines of a net."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from dcp_jax.cases import columns
from dcp_jax.cases.costs import cost_table
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table, listed
from dcp_jax.cases.units import flow_limits
from dcp_jax.errors import DcpError

_UNLIMITED = 1e9  # what pandapower writes where a limit is missing
_FIXED = "fixed injection at bus"
_PD, _QD = (columns.BUS.index(column) for column in ("PD", "QD"))


Element: TypeAlias = tuple[str, int]  # a table of the net, and an index in it


def numbering(
    parts: list[Element], main: str, what: str, notes: Notes, spare: Sequence[Element] = ()
) -> dict[Element, int]:
    """Table `main` keeps its indices, and the others are offset.

    The `spare` elements move no other's number, in service or not; one that would gets none.
    """
    step = 10 ** len(str(max([99, *(k for _, k in parts)])))
    parts = [*parts, *((kind, k) for kind, k in spare if k < step)]
    kinds = dict.fromkeys([main, *(kind for kind, _ in parts)])
    offsets = {kind: step * k for k, kind in enumerate(kinds)}
    rules = [f"{offset} + k for {kind} k" for kind, offset in offsets.items() if offset]
    notes.applied.append(f"{what} numbers: {', '.join([f'k for {main} k', *rules])}")
    return {(kind, k): offsets[kind] + k for kind, k in parts}


def spare_units(net: Any) -> list[Element]:
    """The controllable gens and sgens that are out of service, other than slacks."""
    spare: list[Element] = []
    for kind in ("gen", "sgen"):
        flags = net[kind].reindex(columns=["controllable", "in_service", "slack"])
        flags = flags.fillna({"controllable": kind == "gen", "slack": False}).astype(bool)
        spare += [
            (kind, k) for k in flags.index[flags.controllable & ~flags.in_service & ~flags.slack]
        ]
    return spare


def names_of(net: Any, parts: list[Element]) -> list[object]:
    """A winding of a three-winding transformer is named with its side, as in "T1 hv"."""
    tables = {kind.split()[0] for kind, _ in parts} & net.keys()
    known = {x: net[x]["name"].to_dict() for x in tables if "name" in net[x]}
    found = []
    for kind, k in parts:
        table, _, side = kind.partition(" ")
        name = known.get(table, {}).get(k)
        found.append(f"{name} {side}" if side and isinstance(name, str) and name else name)
    return found


def generators(
    net: Any, case: dict[str, Any], numbers: np.ndarray, spare: Sequence[Element], notes: Notes
) -> tuple[Table, Table, list[Element]]:
    """The table of generators, that of their costs, and the element of each row.

    Fixed injections follow the units, and then come the rows of `spare` units out of service.
    """
    parts: list[Element] = []
    for group in net._gen_order:
        kind = group.removesuffix("_controllable")
        parts += [(kind, k) for k in net[kind].index[net._is_elements[group]]]
    for kind in ("ext_grid", "gen", "sgen", "load", "storage"):
        if len(off := net[kind].index[~net[kind].in_service.astype(bool)]):
            notes.left_out.append(f"{kind} {listed(off)}: out of service")
    units = np.delete(np.arange(len(parts)), dc_ends(net).ravel())
    fixed = np.flatnonzero((case["bus"][:, [_PD, _QD]] != 0).any(axis=1))
    parts = [parts[k] for k in units] + [(_FIXED, k) for k in numbers[fixed].tolist()]
    live, late = set(parts), set(spare)
    ids = numbering([x for x in parts if x not in late], "gen", "generator", notes, spare)
    parts += [x for x in spare if x in ids and x not in live]
    labels = [f"{kind} {k}" for kind, k in parts]
    rows = dict(zip(columns.GEN, case["gen"][units].T, strict=False))
    values = {"GEN_BUS": numbers[np.concatenate([rows["GEN_BUS"].astype(int), fixed])]}
    for column, load in (("PMIN", _PD), ("PMAX", _PD), ("QMIN", _QD), ("QMAX", _QD)):
        values[column] = np.concatenate([_limit(rows[column], column), -case["bus"][fixed, load]])

    # The table may have a second half, with reactive costs.
    halves = np.split(case["gencost"], len(case["gencost"]) // len(case["gen"]))
    free = [[columns.POLYNOMIAL, 0, 0, 0]] * (len(parts) - len(units))
    costs = [row for half in halves for row in half[units].tolist() + free]
    table = Table.labelled("gen", columns.GEN, [ids[x] for x in parts], labels)
    table = table.with_names(names_of(net, parts)).where(np.arange(len(live)))
    return table.with_columns(**values), cost_table(costs, labels * len(halves)), parts


def _limit(values: np.ndarray, column: str) -> np.ndarray:
    side = -1 if "MIN" in column else 1
    return np.where(side * values >= _UNLIMITED, side * np.inf, values)


def dc_ends(net: Any) -> np.ndarray:
    """(DC lines, 2): the case's generators that stand for each line's to end and from end."""
    added = net.gen.index[len(net.gen) - 2 * len(net.dcline) :]
    if not len(added):
        return np.zeros((0, 2), int)
    live = net._is_elements["gen"][-len(added) :].reshape(-1, 2).all(axis=1)
    if not live.all():
        raise DcpError(
            f"dcline {listed(net.dcline.index[~live])}: no slack reaches one of its ends"
        )
    return net._pd2ppc_lookups["gen"][added].reshape(-1, 2)


def dc_lines(
    net: Any, case: dict[str, Any], numbers: np.ndarray, notes: Notes
) -> tuple[Table, Table]:
    """The table of DC lines and that of their costs.

    runopp has a generator at each end, and requires (1 + loss_percent / 100) P_to + P_from =
    -loss_mw. It does so in per unit, without dividing loss_mw by the base.
    """
    ends, labels = dc_ends(net), [f"dcline {k}" for k in net.dcline.index]
    to, fr = (dict(zip(columns.GEN, case["gen"][end].T, strict=False)) for end in ends.T)
    share, constant = (
        net.dcline.loss_percent.to_numpy(float) / 100,
        net.dcline.loss_mw.to_numpy(float),
    )
    loss0, loss1 = constant * net.sn_mva / (1 + share), share / (1 + share)
    table = Table.labelled(
        "dcline",
        columns.DCLINE,
        net.dcline.index,
        labels,
        F_BUS=numbers[fr["GEN_BUS"].astype(int)],
        T_BUS=numbers[to["GEN_BUS"].astype(int)],
        LOSS0=loss0,
        LOSS1=loss1,
        **flow_limits((-fr["PMAX"], -fr["PMIN"]), (to["PMIN"], to["PMAX"]), loss0, loss1),
        **{f"{q}F": _limit(fr[q], q) for q in ("QMIN", "QMAX")},
        **{f"{q}T": _limit(to[q], q) for q in ("QMIN", "QMAX")},
    )
    table.note(
        notes.warnings,
        (constant != 0) & (net.sn_mva != 1),
        "the constant loss is loss_mw times sn_mva, as in runopp, which takes it as per unit",
    )
    priced = net.poly_cost[net.poly_cost.et == "dcline"].filter(like="cq").to_numpy().any()
    if priced or ((net.pwl_cost.et == "dcline") & (net.pwl_cost.power_type == "q")).any():
        raise DcpError("the reactive power cost of a DC line is not modelled")
    rows = case["gencost"]
    costs = [_dc_cost(rows[i], rows[j], loss0[k], loss1[k]) for k, (i, j) in enumerate(ends)]
    return table, cost_table(costs, labels)


def _dc_cost(to: np.ndarray, fr: np.ndarray, loss0: float, loss1: float) -> list[float]:
    """The cost row of the flow p, from those of the generators P_from = -p and P_to."""
    count = int(fr[3])
    if fr[0] == columns.PW_LINEAR:
        points = fr[4 : 4 + 2 * count].reshape(-1, 2)[::-1] * [-1, 1]
        return [*fr[:4], *points.ravel()]
    c2, c1, c0 = np.concatenate([np.zeros(3 - count), fr[4 : 4 + count]])
    price = to[4] if to[3] == 2 else 0.0  # the to end has a cost only in a net without costs
    return [columns.POLYNOMIAL, 0, 0, 3, c2, price * (1 - loss1) - c1, c0 - price * loss0]
