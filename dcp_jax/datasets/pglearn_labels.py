"""A grid and its solutions under PGLearn's names, as its ACOPF model would have left them."""

from typing import Any

import numpy as np

from dcp_jax.datasets.pglearn_case import FORMAT
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.grid.changes import changed_grid
from dcp_jax.grid.islands import phase_shifts, unwrapped_angles

_ENDINGS = {"solved": "LOCALLY_SOLVED", "infeasible": "INFEASIBLE", "failed": "OTHER_ERROR"}


def case_fields(grid: Grid, load_bus: np.ndarray) -> dict[str, Any]:
    """The "data" of a case.json, with a load at each of these buses."""
    at, gen, n, m, g = grid.topology, grid.gen, grid.n_bus, grid.n_branch, grid.n_gen
    lines = gen.capability
    for what, present in {
        "DC lines": grid.n_dcline,
        "piecewise linear costs": gen.cost.kink.any(),
        "current ratings": np.isfinite(grid.current_limits).any(),
        "capability curves": lines is not None and np.isfinite([lines.low, lines.high]).any(),
    }.items():
        if present:
            raise DcpError(f"{grid.name} has {what}, which a PGLearn dataset cannot hold")
    data = {"case": grid.name, "dcp_format": FORMAT, "base_mva": grid.base_mva, "ref_bus": 1}
    data |= {"N": n, "E": m, "G": g, "L": len(load_bus), "reserve_requirement": 0.0}

    data |= {"vnom": np.array(grid.origin.base_kv or np.zeros(n))}
    data |= {"vmin": grid.vmin, "vmax": grid.vmax, "gs": grid.y_shunt.real, "bs": grid.y_shunt.imag}
    data |= {"pd": grid.pd[load_bus], "qd": grid.qd[load_bus]}
    parts = {"arcs_fr": at.f_bus, "arcs_to": at.t_bus, "gens": at.gen_bus, "loads": load_bus}
    for name, bus in parts.items():
        ends = np.bincount(bus, minlength=n).cumsum()
        data[f"bus_{name}"] = np.split(np.argsort(bus, kind="stable") + 1, ends[:-1])

    data |= {"pgmin": gen.pmin, "pgmax": gen.pmax, "qgmin": gen.qmin, "qgmax": gen.qmax}
    data |= {"c0": gen.cost.c0, "c1": gen.cost.c1, "c2": gen.cost.c2}
    data |= {"gen_status": np.ones(g, bool), "rmin": np.zeros(g), "rmax": np.zeros(g)}
    data["Ag"] = {"I": at.gen_bus + 1, "J": np.arange(g) + 1, "V": np.ones(g), "M": n, "N": g}

    data |= {"bus_fr": at.f_bus + 1, "bus_to": at.t_bus + 1, "branch_status": np.ones(m, bool)}
    data |= {"smax": grid.smax, "dvamin": grid.angmin, "dvamax": grid.angmax}
    ratio = np.divide(abs(grid.y_tt), abs(grid.y_ff), np.ones(m), where=grid.y_ff != 0)
    admittances = {"": -grid.y_tf * np.sqrt(ratio) * np.exp(1j * phase_shifts(grid))}  # in series
    admittances |= {"ff": grid.y_ff, "ft": grid.y_ft, "tf": grid.y_tf, "tt": grid.y_tt}
    for name, y in admittances.items():
        data |= {f"g{name}": y.real, f"b{name}": y.imag}
    rows, columns = np.tile(np.arange(m), 2) + 1, np.r_[at.f_bus, at.t_bus] + 1
    data["A"] = {"I": rows, "J": columns, "V": np.repeat([1.0, -1.0], m), "M": m, "N": n}
    return data


def solution_groups(grid: Grid, changes: Changes, result: Any) -> dict[str, dict[str, np.ndarray]]:
    """The arrays of primal.h5, dual.h5 and meta.h5, from a batch's `DispatchResult`."""
    solved, untimed = result.status == "solved", np.full(len(result.status), np.nan)
    point = np.where(solved, "FEASIBLE_POINT", "NO_SOLUTION")
    meta = {
        "formulation": np.full(len(solved), "ACOPF"),
        "termination_status": np.array([_ENDINGS[status] for status in result.status]),
        "primal_status": point,
        "dual_status": point,
        "primal_objective_value": result.cost,
        "dual_objective_value": result.bound,
        "certified_bound": result.bound,
    } | dict.fromkeys(("build_time", "extract_time", "solve_time"), untimed)
    primal = {"vm": abs(result.voltage), "va": _angles(grid, changes, result.voltage)}
    primal |= {"pg": result.pg, "qg": result.qg}
    for end, flow in (("f", result.flow_fr), ("t", result.flow_to)):
        primal |= {f"p{end}": flow.real, f"q{end}": flow.imag}
    return {"primal": primal, "dual": _duals(grid, changes, result), "meta": meta}


def _angles(grid: Grid, changes: Changes, voltage: np.ndarray) -> np.ndarray:
    """PGLearn limits plain differences of angles, so none may jump by a turn across a branch."""
    angle, at = np.angle(voltage), grid.topology
    for row in np.flatnonzero((abs(angle[:, at.f_bus] - angle[:, at.t_bus]) > np.pi).any(axis=1)):
        angle[row] = unwrapped_angles(changed_grid(grid, changes.take(row)), voltage[row])
    return angle


def _duals(grid: Grid, changes: Changes, result: Any) -> dict[str, np.ndarray]:
    """In JuMP's signs: the rise in cost, in $/h, for each unit that a right-hand side rises."""
    at, base, zero = grid.topology, grid.base_mva, 0 * result.angle_price
    smax = grid.smax if changes.smax is None else changes.smax
    closed, running = (1 if x is None else x for x in (changes.branch_status, changes.gen_status))
    dual = {"kcl_p": base * result.price, "kcl_q": base * result.reactive_price}
    dual |= {"vm": -result.voltage_price, "va_diff": -result.angle_price}
    dual |= {"pg": -base * result.pg_price * running, "qg": -base * result.qg_price * running}
    # Turning all angles together costs nothing, and the boxes on flows are implied by the ratings.
    dual |= {"slack_bus": 0 * result.cost} | dict.fromkeys(("pf", "qf", "pt", "qt"), zero)
    for end, bus, flow, price in (
        ("fr", at.f_bus, result.flow_fr, result.congestion_price - result.congestion_price_to),
        ("to", at.t_bus, result.flow_to, result.congestion_price_to),
    ):
        dual[f"sm_{end}"] = on_square = -base * price / (2 * smax.clip(1e-9))
        for kind, part in (("p", flow.real), ("q", flow.imag)):
            at_bus = closed * dual[f"kcl_{kind}"][:, bus]
            dual[f"ohm_{kind}{end[0]}"] = 2 * part * on_square - at_bus
    return dual
