"""How much of a proxy's gap its relaxation forces, and what would narrow the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcp_jax.gaps import gap
from dcp_jax.grid import Array, apply_changes
from dcp_jax.io.clock import Clock
from dcp_jax.loads import Loads
from dcp_jax.proxy import Proxy
from dcp_jax.runs.history import late_gain
from dcp_jax.solvers import solve

_MOST_INSTANCES, _SECONDS = 20, 30.0  # for the relaxations
_SMALL = 0.005  # %
_MINOR = 0.25  # of the relaxation's part
_GAINING = 0.5  # of the network's part, gained in the last quarter of the training


@dataclass(frozen=True)
class Diagnosis:
    """The two parts are arithmetic means in % of the cost, and add up to the gap."""

    instances: int
    relaxation: float
    network: float
    advice: str

    def __str__(self) -> str:
        return (
            f"{self.relaxation:.4f}% is the relaxation's and {self.network:.4f}% the network's, "
            f"as means of {self.instances}. What would help: {self.advice}."
        )


def diagnose(
    proxy: Proxy, loads: Loads, cost: Array, history: Sequence[dict[str, Any]]
) -> Diagnosis | None:
    """On the first instances with a cost whose relaxation is solved in time; None without any."""
    clock, parts = Clock(_SECONDS), []
    for row in np.flatnonzero(np.isfinite(cost))[:_MOST_INSTANCES]:
        if (seconds := clock.left()) <= 0:
            break
        pd, qd, changes = loads.pd[row], loads.qd[row], loads.changes and loads.changes.take(row)
        grid, model = apply_changes(proxy.grid, changes), proxy.relaxation
        found = solve(
            grid, pd, qd, model, "newton", time_limit=seconds, bus_currents=model == "sdp+"
        )
        own = proxy.bound(pd, qd, changes=changes)
        if found.objective is not None and found.certified_bound is not None and np.isfinite(own):
            total = max(gap(own, cost[row]), 0.0)
            forced = np.clip(gap(found.certified_bound, cost[row]), 0.0, total)
            parts.append((forced, total - forced))
    if not parts:
        return None
    relaxation, network = np.mean(parts, axis=0).tolist()
    return Diagnosis(len(parts), relaxation, network, _advice(proxy, relaxation, network, history))


def _advice(
    proxy: Proxy, relaxation: float, network: float, history: Sequence[dict[str, Any]]
) -> str:
    if network <= max(_SMALL, _MINOR * relaxation):
        if relaxation <= _SMALL:
            return "nothing"
        return "`dcp dispatch --gap`" if proxy.relaxation == "sdp+" else "`--relaxation sdp+`"
    ways = []
    if late_gain(history) > _GAINING * network:
        ways.append("more steps (`--start`), since the training was still gaining")
    if proxy.preset in ("default", "paper") and proxy.relaxation != "soc":
        ways.append("`--preset anchored`")
    return ", or ".join([*ways, "`--refine`"])
