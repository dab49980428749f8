"""By how much an operating point misses each constraint, for penalties in a loss."""

import jax
import jax.numpy as jnp

from dcp_jax.grid.invariants import checked_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.optimum.arguments import instance_vector
from dcp_jax.optimum.equations import at_ends, end_flows, lacking_power, nearest_turn, squared
from dcp_jax.primal import Primal


def ac_residuals(
    grid: Grid,
    voltage: Array,
    pg: Array,
    qg: Array,
    pd: Array,
    qd: Array,
    *,
    p_dc: Array | None = None,
    q_dc_fr: Array | None = None,
    q_dc_to: Array | None = None,
) -> dict[str, Array]:
    """Every constraint's residual for one instance, under the kinds of `verify_dispatch`.

    A residual is 0 where its constraint holds. A balance's is the power that the bus lacks, of
    either sign, and a limit's is the distance beyond it. Kinds with a limit at both ends of a part
    list the from ends first. A grid with DC lines needs their flows.
    """
    grid = checked_grid(grid)
    given = {"voltage": voltage, "pg": pg, "qg": qg, "p_dc": p_dc, "q_dc_fr": q_dc_fr}
    given |= {"q_dc_to": q_dc_to, "pd": pd, "qd": qd}
    voltage, *outputs, pd, qd = (instance_vector(grid, name, x) for name, x in given.items())
    x, gen, dc = Primal(squared(voltage), voltage, *outputs), grid.gen, grid.dcline
    current, power = end_flows(grid, voltage)
    lacking, (v_f, v_t) = lacking_power(grid, x, power, pd + 1j * qd), at_ends(grid, voltage)
    angle = nearest_turn(grid, jnp.angle(v_f * v_t.conj()))
    found = {
        "active_balance": lacking.real,
        "reactive_balance": lacking.imag,
        "voltage": _beyond(grid.vmin, abs(voltage), grid.vmax),
        "active_output": _beyond(gen.pmin, x.pg, gen.pmax),
        "reactive_output": _beyond(gen.qmin, x.qg, gen.qmax),
        "thermal": jax.nn.relu(abs(power) - jnp.tile(grid.smax, 2)),
        "angle": _beyond(grid.angmin, angle, grid.angmax),
    }
    if grid.imax is not None:
        found["current"] = jax.nn.relu(abs(current) - jnp.tile(grid.imax, 2))
    if (lines := gen.capability) is not None:
        low, high = lines.low + lines.low_slope * x.pg, lines.high + lines.high_slope * x.pg
        found["capability"] = _beyond(low, x.qg, high)
    if grid.n_dcline:
        found["dc_flow"] = _beyond(dc.pmin, x.p_dc, dc.pmax)
        found["dc_reactive"] = jnp.append(
            _beyond(dc.qmin_fr, x.q_dc_fr, dc.qmax_fr), _beyond(dc.qmin_to, x.q_dc_to, dc.qmax_to)
        )
    return found


def _beyond(low: Array, value: Array, high: Array) -> Array:
    return jax.nn.relu(jnp.maximum(low - value, value - high))
