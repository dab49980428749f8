"""Why an instance has no dispatch, in the case file's own numbers."""

from dataclasses import replace

import numpy as np

from dcp_jax.dispatch.imbalance import Imbalance
from dcp_jax.dispatch.worksheet import Worksheet
from dcp_jax.duals import Dual
from dcp_jax.grid.islands import islands
from dcp_jax.grid.model import Array, Grid
from dcp_jax.infeasibility.explanation import explain, named_buses
from dcp_jax.io.clock import Clock
from dcp_jax.xla.batching import instance_of


def why_ruled_out(sheet: Worksheet, ray: Dual) -> str:
    """For a sheet of one row, as below."""
    grid, own = instance_of(sheet.grid, 0), ("mu_pg", "mu_qg", "mu_capability")
    of_units = {
        k: x[: grid.n_gen] for k, x in vars(ray).items() if k.startswith(own) and x is not None
    }
    found = explain(grid, replace(ray, **of_units), sheet.pd[:, 0], sheet.qd[:, 0])
    sentence, may_shed = found.sentence, sheet.effort.shed is not None
    if may_shed or ray.rho_bus is not None:  # only a plain ray tells how far the loads must move
        sentence = sentence.partition(";")[0] + ", however much load is cut" * may_shed
    return "; ".join(filter(None, [_surplus(sheet), sentence]))


def why_failed(sheet: Worksheet, clock: Clock, nearest: Imbalance | None, message: str) -> str:
    """`message` is that of the last solver that gave up."""
    if clock.left() <= 0:
        cause = f"the time limit of {sheet.effort.seconds(sheet.intact):g} s was reached"
    elif nearest and nearest.remains:
        cause = _nearest_miss(sheet.intact, nearest.spares)
    else:
        cause = message
    return f"no dispatch was found, and no proof that none exists: {_surplus(sheet) or cause}"


def _surplus(sheet: Worksheet) -> str | None:
    """The network's losses can take up a little, and a relaxation's much more."""
    grid = instance_of(sheet.grid, 0)
    island, at = islands(grid), grid.topology
    load = np.bincount(island, sheet.pd[:, 0]) * grid.base_mva
    least = np.bincount(island[at.gen_bus], grid.gen.pmin, len(load)) * grid.base_mva
    least[island[np.r_[at.dc_f_bus, at.dc_t_bus]]] = -np.inf
    least[least == 0] = -np.inf  # no unit must run, as at a tripped bus whose load cancels a shunt
    if (least - load)[k := np.argmax(least - load)] <= 0:
        return None
    place = f" in the island of {named_buses(grid.bus_ids[island == k])}" * (len(load) > 1)
    return f"the load of {load[k]:.6g} MW{place} is below the summed PMIN of {least[k]:.6g} MW"


def _nearest_miss(grid: Grid, spares: Array) -> str:
    kind, bus = np.unravel_index(spares.argmax(), spares.shape)
    what = ("lacks {} MW", "has {} MW too much", "lacks {} MVAr", "has {} MVAr too much")[kind]
    size = f"{spares.max() * grid.base_mva:.3g}"
    return f"at the nearest point found, bus {grid.bus_ids[bus]} {what.format(size)}"
