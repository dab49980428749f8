"""A grid as PowerModels data, and the answer of julia/reference.jl as a solution."""

from typing import Any

import numpy as np

from dcp_jax.duals import DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.formulation.inequalities import Inequalities, inequalities
from dcp_jax.formulation.network import assemble_prediction, from_polar
from dcp_jax.formulation.program import OUT_OF_TIME
from dcp_jax.formulation.units import build_units, capability_lines, read_primal
from dcp_jax.grid.islands import reference_buses
from dcp_jax.grid.model import Array, Cost, Grid
from dcp_jax.solvers.options import is_accurate
from dcp_jax.solvers.solution import Model, Primal, Solution, Status
from dcp_jax.solvers.starts import starting_point

# "INFEASIBLE" counts as failed until its certificate, the multipliers, has been checked.
STATUS: dict[str, Status] = {
    "OPTIMAL": "optimal",
    "LOCALLY_SOLVED": "optimal",
    "ALMOST_OPTIMAL": "inaccurate",
    "ALMOST_LOCALLY_SOLVED": "inaccurate",
    "LOCALLY_INFEASIBLE": "locally_infeasible",
    "DUAL_INFEASIBLE": "unbounded",
    "ALMOST_DUAL_INFEASIBLE": "unbounded",
    "NORM_LIMIT": "unbounded",
}


def network_data(
    grid: Grid, model: Model, pd: Array, qd: Array, attempt: int = 0
) -> dict[str, Any]:
    """Components numbered from 1, costs in typical prices, and None for an infinite limit."""
    topology, gen, dc = grid.topology, grid.gen, grid.dcline
    dispatch, buses = build_units(grid), np.arange(1, grid.n_bus + 1)
    price, start = dispatch.typical_price, starting_point(grid, dispatch, attempt)
    outputs = read_primal(grid, start.units, start.magnitude**2)
    unit, slope, low, high = capability_lines(gen)
    bus_type = np.where(np.isin(buses - 1, reference_buses(grid)), 3, 1)
    return {
        "per_unit": True,
        "baseMVA": float(grid.base_mva),
        "bus": _table(
            bus_i=buses,
            bus_type=bus_type,
            vmin=grid.vmin,
            vmax=grid.vmax,
            vm_start=start.magnitude,
            va_start=start.angle,
        ),
        "load": _table(load_bus=buses, status=1, pd=pd, qd=qd),
        "shunt": _table(shunt_bus=buses, status=1, gs=grid.y_shunt.real, bs=grid.y_shunt.imag),
        "branch": _branches(grid, model),
        "gen": _table(
            gen_bus=topology.gen_bus + 1,
            gen_status=1,
            pmin=gen.pmin,
            pmax=gen.pmax,
            qmin=gen.qmin,
            qmax=gen.qmax,
            pg_start=outputs.pg,
            qg_start=outputs.qg,
            convex_cost=_costs(gen.cost, price),
        ),
        "dcline": _table(
            f_bus=topology.dc_f_bus + 1,
            t_bus=topology.dc_t_bus + 1,
            br_status=1,
            pminf=dc.pmin,
            pmaxf=dc.pmax,
            loss0=dc.loss0,
            loss1=dc.loss1,
            # PowerModels counts reactive power into the line, not into the bus.
            qminf=-dc.qmax_fr,
            qmaxf=-dc.qmin_fr,
            qmint=-dc.qmax_to,
            qmaxt=-dc.qmin_to,
            convex_cost=_costs(dc.cost, price),
        ),
        "inequality": _inequality_rows(grid, model),
        "capability": _table(gen=unit + 1, slope=slope, low=low, high=high),
        "storage": {},
        "switch": {},
    }


def _table(**columns: Array) -> dict[str, dict[str, Any]]:
    rows = zip(*(c.tolist() for c in np.broadcast_arrays(*columns.values())), strict=True)
    return {
        str(index): {"index": index}
        | {
            name: None if x in (np.inf, -np.inf) else x
            for name, x in zip(columns, row, strict=True)
        }
        for index, row in enumerate(rows, 1)
    }


def _costs(cost: Cost, price: float) -> list[dict[str, Any]]:
    units = zip(cost.c1 / price, cost.c2 / price, cost.knot, cost.kink / price, strict=True)
    return [
        {"c1": c1, "c2": c2, "knot": knot[kink > 0].tolist(), "kink": kink[kink > 0].tolist()}
        for c1, c2, knot, kink in units
    ]


def _turned(grid: Grid, at_from: Array, at_to: Array) -> Array:
    """(2, branches): the two swapped where a branch runs from a later bus to an earlier one.

    PowerModels gives (i, j) and (j, i) unrelated variables, so all branches go one way.
    """
    return np.where(grid.topology.f_bus > grid.topology.t_bus, [at_to, at_from], [at_from, at_to])


def _families(grid: Grid, model: Model) -> Inequalities:
    """All but the angle limits, which travel with their branches."""
    return {k: family for k, family in inequalities(grid, model).items() if "angle" not in k}


def _inequality_rows(grid: Grid, model: Model) -> dict[str, dict[str, Any]]:
    """at_from w_f + at_to w_t + real Re(W) + imag Im(W) <= limit, with the branch as turned."""
    columns = []
    for family in _families(grid, model).values():
        f, t = grid.topology.f_bus[family.branches], grid.topology.t_bus[family.branches]
        own = np.where(f > t, [family.at_to, family.at_from], [family.at_from, family.at_to])
        imag = np.where(f > t, 1, -1) * family.across.imag
        numbers = family.scale * np.array([*own, family.across.real, imag, family.limit])
        columns.append((np.minimum(f, t) + 1, np.maximum(f, t) + 1, *numbers))
    if not columns:
        return {}
    names = ("f_bus", "t_bus", "at_from", "at_to", "real", "imag", "limit")
    return _table(**dict(zip(names, map(np.concatenate, zip(*columns, strict=True)), strict=True)))


def _branches(grid: Grid, model: Model) -> dict[str, dict[str, Any]]:
    if not np.allclose(np.abs(grid.y_ft), np.abs(grid.y_tf), rtol=1e-9, atol=0):
        raise DcpError(f"{grid.name}: PowerModels cannot hold a branch with |y_ft| != |y_tf|")
    f_bus, t_bus = _turned(grid, grid.topology.f_bus, grid.topology.t_bus)
    y_ff, y_tt = _turned(grid, grid.y_ff, grid.y_tt)
    y_ft, y_tf = _turned(grid, grid.y_ft, grid.y_tf)
    enforced = grid.convex_angle_limits | (model == "ac")
    below, above = np.where(enforced, _turned(grid, -grid.angmin, grid.angmax), np.inf)
    # Any tap ratio can be folded into the series and shunt admittances.
    shift = np.angle(y_ft * y_tf.conj()) / 2
    y = -y_tf * np.exp(1j * shift)
    impedance = np.divide(1, y, out=np.zeros_like(y), where=y != 0)

    # PowerModels' clique tree needs a connected grid, so open branches tie the islands together.
    # It inverts impedances with pinv, for which 0 is an open branch.
    anchors = np.sort(reference_buses(grid))
    ties = len(anchors) - 1 if model in ("sdp", "sdp+") else 0

    def padded(values: Array, fill: float = 0.0) -> Array:
        return np.r_[values, np.full(ties, fill)]

    return _table(
        f_bus=np.r_[f_bus, anchors[:ties]] + 1,
        t_bus=np.r_[t_bus, anchors[1 : ties + 1]] + 1,
        br_status=1,
        br_r=padded(impedance.real),
        br_x=padded(impedance.imag),
        g_fr=padded((y_ff - y).real),
        b_fr=padded((y_ff - y).imag),
        g_to=padded((y_tt - y).real),
        b_to=padded((y_tt - y).imag),
        tap=1.0,
        shift=padded(shift),
        smax=padded(grid.smax, np.inf),
        angle_lower=padded(-below, np.inf),
        angle_upper=padded(above, np.inf),
        angmin=-1.0,  # PowerModels takes the cosine of these, but no constraint uses them
        angmax=1.0,
    )


def read_answer(grid: Grid, model: Model, answer: dict[str, Any]) -> Solution:
    word, point, duals, errors = (answer[k] for k in ("termination", "primal", "dual", "accuracy"))
    status, dispatch = STATUS.get(word, "failed"), build_units(grid)
    objective = primal = prediction = None
    if status == "inaccurate" and errors and None not in errors and is_accurate(*errors):
        status = "optimal"
    if status in ("optimal", "inaccurate") and point and point["objective"] is not None:
        objective = dispatch.constant + dispatch.typical_price * point["objective"]
        primal = _primal(model, point)
    elif status in ("optimal", "inaccurate"):
        status = "failed"
    if duals and (primal or (status == "failed" and model != "ac")):
        voltage = primal.voltage if primal else None
        prediction = _prediction(grid, model, duals, dispatch.typical_price, voltage)
    message = word.replace("TIME_LIMIT", OUT_OF_TIME)
    return Solution(status, float(answer["seconds"]), message, objective, primal, prediction)


def _primal(model: Model, point: dict[str, Any]) -> Primal:
    names = ("magnitude", "pg", "qg", "p_dc", "q_dc_fr", "q_dc_to")
    size, pg, qg, p_dc, q_fr, q_to = (np.array(point[name], dtype=float) for name in names)
    if model != "ac":
        return Primal(size, None, pg, qg, p_dc, -q_fr, -q_to)
    voltage = size * np.exp(1j * np.array(point["va"], dtype=float))
    return Primal(size**2, voltage, pg, qg, p_dc, -q_fr, -q_to)


def _prediction(
    grid: Grid, model: Model, duals: dict[str, Any], price: float, voltage: Array | None
) -> DualPrediction:
    """JuMP subtracts dual * (left side - right side) from the cost; a missing dual counts as 0."""

    def read(name: str) -> Array:
        return price * np.array([_number(x) for x in duals[name]])

    def per_branch(first: str, second: str) -> Array:
        return _turned(grid, read(first)[: grid.n_branch], read(second)[: grid.n_branch])

    lam = -np.r_[read("balance_p"), read("balance_q")]
    magnitude = -read("magnitude_lower") - read("magnitude_upper")
    thermal = per_branch("thermal_fr", "thermal_to").ravel()
    angle = per_branch("angle_lower", "angle_upper")
    found, rows = {}, -read("inequality")
    for name, family in _families(grid, model).items():
        own, rows = np.split(rows, [len(family.branches)])
        found[name] = family.multipliers(grid, own)
    if voltage is None:
        found |= {"mu_angle_min": angle[0], "mu_angle_max": angle[1]}
        return assemble_prediction(lam, thermal, magnitude, **found)
    rated = np.ravel(list(found.values()))  # the AC model has only the current ratings
    return from_polar(grid, voltage, lam, -thermal, rated, magnitude, angle[1] - angle[0])


def _number(dual: Any) -> complex:
    """A cone's dual (s, p, q) becomes p + jq."""
    if isinstance(dual, list):
        return _number(dual[1]) + 1j * _number(dual[2])
    return 0.0 if dual is None else dual
