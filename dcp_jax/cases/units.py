"""Generators and DC lines, with their costs."""

import numpy as np

from dcp_jax.cases.capability import read_capability
from dcp_jax.cases.costs import (
    Costs,
    Limits,
    generation_costs,
    leave_out_reactive_costs,
    no_costs,
    read_costs,
)
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import Table
from dcp_jax.errors import DcpError
from dcp_jax.grid import DcLines, Generators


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
    capability, q = read_capability(gen, p, q, base, notes) if sloped_limits else (None, q)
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
