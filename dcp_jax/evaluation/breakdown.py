"""Where a gap sits: the complementarity terms of a dual solution at an AC operating point."""

from dataclasses import replace
from typing import Any

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.grid.model import Array, Grid
from dcp_jax.primal import Primal
from dcp_jax.verify import units
from dcp_jax.verify.buses import current_charge
from dcp_jax.verify.inequalities import added_terms
from dcp_jax.verify.reading import read_dual
from dcp_jax.verify.units import finite, least_net_cost

# Terms that only some duals have, and their multipliers.
_OPTIONAL = {
    "current_ratings": ("mu_current_fr", "mu_current_to"),
    "implied_currents": ("rho_fr", "rho_to"),
    "lifted_cuts": ("mu_cut_min", "mu_cut_max"),
}


def split_gap(grid: Grid, dual: Dual, primal: Primal) -> dict[str, float]:
    """Terms in $/h, each a sum of multipliers times slacks and so at least 0.

    They add up to the cost of `primal` less the dual's bound, as far as `primal` meets the load.
    """
    if primal.voltage is None:
        raise ValueError("the gap splits at an AC solution; a relaxation has no voltages")
    v_fr, v_to = primal.voltage[grid.topology.f_bus], primal.voltage[grid.topology.t_bus]
    cross, w = v_fr * v_to.conj(), np.abs(primal.voltage) ** 2
    present = [term for term, names in _OPTIONAL.items() if getattr(dual, names[0]) is not None]
    dual = read_dual(grid, dual)
    terms = {
        "generators": _generators(grid, dual, primal),
        "thermal": _thermal(grid, dual, v_fr, v_to),
        "angles": _angles(grid, dual, cross),
        **{term: _optional(grid, dual, term, v_fr, v_to) for term in present},
        "voltages": dual.mu_w_max @ (grid.vmax**2 - w) + dual.mu_w_min @ (w - grid.vmin**2),
        "semidefinite": dual.s_diag @ w + 2 * (dual.s_branch @ cross.conj()).real,
    }
    if dual.rho_bus is not None and dual.rho_bus.any():
        terms = _with_bus_currents(grid, dual, primal, terms)
    return {name: float(value) for name, value in terms.items()}


def _with_bus_currents(grid: Grid, dual: Dual, primal: Primal, terms: dict) -> dict[str, Any]:
    """They are part of S, and what their limits leave unused is part of the voltages' term."""
    f, t, v = grid.topology.f_bus, grid.topology.t_bus, np.asarray(primal.voltage)
    current = grid.y_shunt * v
    np.add.at(current, f, grid.y_ff * v[f] + grid.y_ft * v[t])
    np.add.at(current, t, grid.y_tf * v[f] + grid.y_tt * v[t])
    load, in_s = -v * current.conj(), dual.rho_bus @ np.abs(current) ** 2
    np.add.at(load, grid.topology.gen_bus, primal.pg + 1j * primal.qg)
    charged = current_charge(grid, dual, load.real, load.imag).sum()
    changed = {"semidefinite": in_s, "voltages": charged - in_s}
    return {name: value + changed.get(name, 0.0) for name, value in terms.items()}


def _optional(grid: Grid, dual: Dual, term: str, v_fr: Array, v_to: Array) -> float:
    others = [name for key, names in _OPTIONAL.items() if key != term for name in names]
    g = added_terms(grid, replace(dual, **dict.fromkeys(others, np.zeros(grid.n_branch)))).value
    squares = g.at_from * np.abs(v_fr) ** 2 + g.at_to * np.abs(v_to) ** 2
    return -(g.constant + squares + 2 * (g.mutual * v_fr.conj() * v_to).real).sum()


def _generators(grid: Grid, dual: Dual, primal: Primal) -> float:
    """The profit that generators and DC lines forgo, against their best response to the prices."""
    gen, dc, at = grid.gen, grid.dcline, grid.topology
    spread = (1 - dc.loss1) * dual.lam_p[at.dc_t_bus] - dual.lam_p[at.dc_f_bus]
    # Capability lines shift a generator's own prices, and enter its best response that way.
    with np.errstate(invalid="ignore"):  # an infinite limit times a zero price, which is not used
        own = units.own_prices(grid, dual)
    best = [
        least_net_cost(gen.cost, gen.pmin, gen.pmax, own.p),
        units.least_reactive_cost(gen.qmin, gen.qmax, own.q),
        own.constants,
        least_net_cost(dc.cost, dc.pmin, dc.pmax, spread),
        units.reactive_terms(grid, dual.lam_q)[grid.n_gen :],
    ]
    reactive = np.r_[primal.qg, primal.q_dc_fr, primal.q_dc_to]
    actual = [
        least_net_cost(gen.cost, primal.pg, primal.pg, dual.lam_p[at.gen_bus]),
        least_net_cost(dc.cost, primal.p_dc, primal.p_dc, spread),
        -dual.lam_q[units.reactive_sources(grid)[0]] * reactive,
    ]
    return np.concatenate(actual).sum() - np.concatenate(best).sum()


def _thermal(grid: Grid, dual: Dual, v_fr: Array, v_to: Array) -> float:
    flow_fr = v_fr * (grid.y_ff * v_fr + grid.y_ft * v_to).conj()
    flow_to = v_to * (grid.y_tf * v_fr + grid.y_tt * v_to).conj()
    capacity = finite(grid.smax) @ (dual.nu_s_fr + dual.nu_s_to)
    at_fr = dual.nu_p_fr @ flow_fr.real + dual.nu_q_fr @ flow_fr.imag
    return capacity + at_fr + dual.nu_p_to @ flow_to.real + dual.nu_q_to @ flow_to.imag


def _angles(grid: Grid, dual: Dual, cross: Array) -> float:
    lower, upper = np.where(grid.convex_angle_limits, [grid.angmin, grid.angmax], 0.0)
    above_lower, above_upper = (cross * np.exp(-1j * np.array([lower, upper]))).imag
    return dual.mu_angle_min @ above_lower - dual.mu_angle_max @ above_upper
