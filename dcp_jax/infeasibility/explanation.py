"""What a ray says, in the case file's own numbers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcp_jax.completion.units import finite
from dcp_jax.duals import Dual
from dcp_jax.grid.changes import Changes, apply_changes
from dcp_jax.grid.islands import islands
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits import multipliers_of

_NAMED = 5  # buses, and limits
_NOTABLE = 0.05  # of the heaviest limit's weight, or of the highest price


@dataclass(frozen=True)
class Limit:
    kind: str  # such as "rating" or "vmin"
    part: str  # "branch", "bus", "generator" or "DC line"
    id: int  # the case file's own number
    buses: tuple[int, ...]  # where the part is connected
    share: float  # of the weight of all limits in the proof

    def __str__(self) -> str:
        place = "" if self.part == "bus" else f" (bus {' to '.join(map(str, self.buses))})"
        return f"the {self.kind} of {self.part} {self.id}{place}"


@dataclass(frozen=True)
class Explanation:
    """`str` gives the sentence."""

    sentence: str
    # The loads' MW and MVAr must change by at least this much in sum before the proof fails.
    shortfall: float
    buses: tuple[int, ...]  # whose loads carry the proof, most first
    limits: tuple[Limit, ...]  # likewise

    def __str__(self) -> str:
        return self.sentence


def explain(
    grid: Grid, ray: Dual, pd: Array, qd: Array, changes: Changes | None = None
) -> Explanation:
    """Name the loads and the limits that weigh most in a verified ray."""
    grid, price = apply_changes(grid, changes), np.maximum(abs(ray.lam_p), abs(ray.lam_q))
    shortfall = float(ray.bound / price.max() * grid.base_mva)
    asked = ray.lam_p * pd + ray.lam_q * qd
    order = np.argsort(-asked, kind="stable")
    carrying = order[(asked[order] > 0) & (price[order] >= _NOTABLE * price.max())]
    buses, limits = tuple(grid.bus_ids[carrying[:_NAMED]].tolist()), _heaviest(grid, ray)

    if sentence := _of_island(grid, ray, pd, qd):
        return Explanation(sentence, shortfall, buses, limits)
    sentence = "the power cannot be balanced"
    if buses:
        sentence = f"the load at {named_buses(grid.bus_ids[carrying])} cannot be served"
    if limits:
        sentence += f" within {_listed([*map(str, limits)])}"
    sentence += f"; loads must change by at least {shortfall:.3g} MW or MVAr in all"
    return Explanation(sentence, shortfall, buses, limits)


def _of_island(grid: Grid, ray: Dual, pd: Array, qd: Array) -> str | None:
    """The sentence for a ray that lies on an idle island, or that only adds an island up."""
    at, lam, island = grid.topology, ray.lam_p + 1j * ray.lam_q, islands(grid)
    price, inside = lam[abs(lam).argmax()], island == island[abs(lam).argmax()]
    names, gen = named_buses(grid.bus_ids[inside]), grid.gen
    running = np.any([gen.pmin, gen.pmax, gen.qmin, gen.qmax], axis=0)
    supplied = inside[np.r_[at.gen_bus[running], at.dc_f_bus, at.dc_t_bus]].any()
    if not (supplied or np.any([pd, qd], where=inside)):
        return (
            f"the island of {names} has only shunts or line charging, and cannot hold its "
            "voltage; de-energizing it is not modelled"
        )
    if price not in (1, -1, 1j, -1j) or (lam != price * inside).any():
        return None
    place = "the grid" if inside.all() else f"the island of {names}"
    load = np.sum(pd if price.real else qd, where=inside) * grid.base_mva
    sign, unit = price.real + price.imag, "MW" if price.real else "MVAr"
    supply = round(float(load - sign * ray.bound * grid.base_mva), 6) + 0.0
    most = f"at {'most' if sign > 0 else 'least'} {supply:.6g} {unit} of supply"
    return f"{place} has {load:.6g} {unit} of load and {most if supplied else 'no supply'}"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def named_buses(ids: Array) -> str:
    more = [f"{len(ids) - _NAMED} more"] if len(ids) > _NAMED else []
    return ("bus " if len(ids) == 1 else "buses ") + _listed([*map(str, ids[:_NAMED]), *more])


def _heaviest(grid: Grid, ray: Dual) -> tuple[Limit, ...]:
    at, weights = grid.topology, dict[tuple[str, str], Array]()
    for kind, part, weight in _weights(grid, ray):
        weights[kind, part] = weights.get((kind, part), 0.0) + np.asarray(weight)
    parts = {
        "bus": (grid.bus_ids, [np.arange(grid.n_bus)]),
        "branch": (grid.branch_ids, [at.f_bus, at.t_bus]),
        "generator": (grid.gen_ids, [at.gen_bus]),
        "DC line": (grid.dcline_ids, [at.dc_f_bus, at.dc_t_bus]),
    }
    every = np.concatenate(list(weights.values()))
    found = []
    for (kind, part), weight in weights.items():
        ids, ends = parts[part]
        for k in np.flatnonzero(weight > max(_NOTABLE * every.max(), 1e-9 * ray.bound)):
            buses = tuple(int(grid.bus_ids[end[k]]) for end in ends)
            found.append(Limit(kind, part, int(ids[k]), buses, float(weight[k] / every.sum())))
    return tuple(sorted(found, key=lambda limit: -limit.share)[:_NAMED])


def _weights(grid: Grid, ray: Dual) -> Iterator[tuple[str, str, Array]]:
    """(kind, part, weights). A weight is a multiplier times the range that its limit leaves."""
    for family, at, values in multipliers_of(grid, ray.prediction):
        size = np.linalg.norm(values, axis=0)
        yield family.limit, "branch", family.stake(at) * size
    # A fixed voltage has no range, and may still be what stands in the way.
    band = (grid.vmax**2 - grid.vmin**2).clip(0.1)
    yield "vmin", "bus", ray.mu_w_min * band
    yield "vmax", "bus", ray.mu_w_max * band
    gen, dc = grid.gen, grid.dcline
    active, reactive = (
        abs(finite(low)) + abs(finite(high))
        for low, high in ((gen.pmin, gen.pmax), (gen.qmin, gen.qmax))
    )
    yield "pmin", "generator", ray.mu_pg_min * active
    yield "pmax", "generator", ray.mu_pg_max * active
    yield "qmin", "generator", ray.mu_qg_min * reactive
    yield "qmax", "generator", ray.mu_qg_max * reactive
    for multiplier in (ray.mu_capability_min, ray.mu_capability_max):
        if multiplier is not None:
            yield "capability curve", "generator", multiplier * reactive
    sent, received = (ray.lam_p[bus] for bus in (grid.topology.dc_f_bus, grid.topology.dc_t_bus))
    profit = (1 - dc.loss1) * received - sent
    yield "limit", "DC line", abs(profit * np.where(profit > 0, dc.pmax, dc.pmin))
