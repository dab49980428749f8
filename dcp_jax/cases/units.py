"""Generators and DC lines, with their costs and MATPOWER's sloped limits on reactive power."""

import numpy as np

from dcp_jax.cases.costs import (
    Costs,
    Limits,
    generation_costs,
    leave_out_reactive_costs,
    no_costs,
    read_costs,
)
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import LARGEST, Table
from dcp_jax.errors import DcpError
from dcp_jax.grid import Capability, DcLines, Generators

_MARGIN = 100  # a reactive box is cut at the lines' values for this many times the active limits


def generators(
    gen: Table, gencost: Table, base: float, costs: Costs, sloped_limits: bool, notes: Notes
) -> Generators:
    """`gen` holds the rows in service, and `gencost` every row."""
    total, linear = len(gen.ids), costs == "linear"
    p, q = gen.limits("PMIN", "PMAX"), gen.limits("QMIN", "QMAX")
    if costs == "generation":
        cost = generation_costs(len(gen), base)
    elif not len(gencost):
        raise DcpError(
            "no cost table: this is power flow data, with no cost to bound. To minimize the power "
            'generated, pass --costs generation (in Python, costs="generation")'
        )
    elif len(gencost) not in (total, 2 * total):
        raise DcpError(
            f"gencost has {len(gencost)} rows for {total} generators; it needs one for each, "
            "or two with reactive costs"
        )
    else:
        cost = read_costs(gencost.where(gen.rows), p, base, linear, notes)
        if len(gencost) > total:
            leave_out_reactive_costs(gencost.where(total + gen.rows), q, linear, notes)
    capability, q = _capability(gen, p, q, base, notes) if sloped_limits else (None, q)
    return Generators(p[0] / base, p[1] / base, q[0] / base, q[1] / base, cost, capability)


def dc_lines(dcline: Table, dclinecost: Table, base: float, costs: Costs, notes: Notes) -> DcLines:
    """`dcline` holds the rows in service, and `dclinecost` every row, or none."""
    total = len(dcline.ids)
    if len(dclinecost) not in (0, total):
        raise DcpError(f"dclinecost has {len(dclinecost)} rows for {total} DC lines")
    loss0, loss1 = dc_losses(dcline)
    pmin, pmax = dcline.finite("PMIN"), dcline.finite("PMAX")
    dcline.require(pmin <= pmax, "no flow lies within the limits", "PMIN", "PMAX", "LOSS0")
    cost = no_costs(len(dcline))
    if len(dclinecost) and costs != "generation":
        rows = dclinecost.where(dcline.rows)
        cost = read_costs(rows, (pmin, pmax), base, costs == "linear", notes)
    q = np.array([*dcline.limits("QMINF", "QMAXF"), *dcline.limits("QMINT", "QMAXT")]) / base
    return DcLines(pmin / base, pmax / base, loss0 / base, loss1, q[0], q[1], q[2], q[3], cost)


def flow_limits(
    drawn: Limits, delivered: Limits, loss0: np.ndarray, loss1: np.ndarray
) -> dict[str, np.ndarray]:
    """PMIN and PMAX of DC lines with limits on both the power drawn and the power delivered."""
    low, high = ((limit + loss0) / (1 - loss1) for limit in delivered)
    low, high = np.maximum(drawn[0], low), np.minimum(drawn[1], high)
    # The two ends' limits on a fixed flow may cross by a rounding error.
    crossed = (low > high) & np.isclose(low, high, rtol=1e-12, atol=0)
    return {"PMIN": np.where(crossed, high, low), "PMAX": np.where(crossed, low, high)}


def dc_losses(dcline: Table) -> tuple[np.ndarray, np.ndarray]:
    loss0, loss1 = dcline.finite("LOSS0"), dcline.finite("LOSS1")
    ok = (loss0 >= 0) & (loss1 >= 0) & (loss1 < 1)
    dcline.require(ok, "losses need LOSS0 >= 0 and 0 <= LOSS1 < 1", "LOSS0", "LOSS1")
    return loss0, loss1


def has_constant_power_factor(p: Limits, q: Limits) -> np.ndarray:
    """MATPOWER's test: a unit that only consumes, with exactly one reactive limit of zero."""
    return (p[0] < 0) & (p[1] == 0) & ((q[0] == 0) != (q[1] == 0))


def _capability(
    gen: Table, p: Limits, q: Limits, base: float, notes: Notes
) -> tuple[Capability | None, Limits]:
    """The lines, per unit, and reactive limits in MVAr that are finite wherever there is a line."""
    # `slope` and `offset` are (2, units): the lower line and the upper one. `ends` and `far` are
    # (2, 2, units): those lines' values at a low and at a high active power.
    first, second = (np.array([gen[f"QC{k}MIN"], gen[f"QC{k}MAX"]]) for k in (1, 2))
    span = gen["PC2"] - gen["PC1"]
    slope = (second - first) / span
    offset = first - slope * gen["PC1"]
    ends = offset + slope * np.array(p)[:, None]
    cuts = (np.abs(span) > 0) & ~np.array([ends[:, 0] <= q[0], ends[:, 1] >= q[1]]).all(axis=1)
    curve = cuts.any(axis=0)

    # The power factor is that of the corner where the load is largest.
    tied = has_constant_power_factor(p, q)
    slope, offset = np.where(tied, (q[0] + q[1]) / p[0], slope), np.where(tied, 0.0, offset)
    ends = offset + slope * np.array(p)[:, None]
    usable = (np.abs(ends) < LARGEST).all(axis=(0, 1)) & (tied | (span > 0))
    present = (cuts | tied) & usable
    has_line = present.any(axis=0)

    # A dual prices a line against a finite box. Cutting the box to what the lines allow changes
    # nothing, and the margin keeps it so when a scenario moves PMIN or PMAX.
    far = offset + slope * np.array([[[-1]], [[1]]]) * _MARGIN * np.abs(p).max(axis=0)
    qmin = np.where(has_line, np.maximum(q[0], far[:, 0].min(axis=0)), q[0])
    qmax = np.where(has_line, np.minimum(q[1], far[:, 1].max(axis=0)), q[1])
    gen.require(qmin <= qmax, "the capability curve lies outside the limits", "QMIN", "QMAX")
    gen.note(
        notes.warnings,
        (curve & tied) | ((curve | tied) & ~usable),
        "capability curve or constant power factor left out, as it needs finite numbers, "
        "PC1 < PC2, and only one of the two; bounds stay valid but may be weaker",
    )
    for mask, what in ((~tied, "PQ capability curve"), (tied, "constant power factor")):
        gen.note(
            notes.warnings,
            has_line & mask,
            f"{what} enforced, as in MATPOWER; PowerModels ignores it, so its cost can lie below "
            "these bounds",
        )
    if not has_line.any():
        return None, q
    offset, slope = (
        np.where(present, offset / base, [[-np.inf], [np.inf]]),
        np.where(present, slope, 0.0),
    )
    return Capability(offset[0], slope[0], offset[1], slope[1]), (qmin, qmax)
