"""Typical sizes of the loads, prices and costs, and of their responses, found without a solver."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, diags_array, eye_array

from dcp_jax.completion import largest_cost
from dcp_jax.completion.units import finite_range, segments
from dcp_jax.grid import Array, Grid
from dcp_jax.grid.changes import changed_grid
from dcp_jax.grid.reach import without_any_far_limit
from dcp_jax.predictor.change_features import LOSSES, ChangeFeatures
from dcp_jax.predictor.laplacian import factor_matrix, laplacian_matrix
from dcp_jax.predictor.model import feature_count
from dcp_jax.predictor.network import Features
from dcp_jax.predictor.response import Response
from dcp_jax.training.batches import BatchSource

_SAMPLE = 500
_BLUR = 0.02  # of the typical price
# How firmly a generator holds its bus's lam_p and lam_q, as multiples of the bus's admittance.
_HOLD = 0.03, 30.0
_LOSSES = 0.3  # twice a typical r / x, which is how far a price moves per radian
_OUTAGE = 0.04  # of the price: how far an outage moves those at its buses
_VOLTAGE = 1.0  # how far it moves mu_w there, relative to that


class Scales(NamedTuple):
    features: Features
    price: float  # $/h per unit: the marginal cost of a merit-order dispatch
    unit_price: float  # a positive price of the grid's order of magnitude
    cost: float  # $/h: the mean demand at `unit_price`
    cap: float  # $/h: about the dearest dispatch, above which a bound shows infeasibility
    change_features: ChangeFeatures | None

    @property
    def feature_count(self) -> int:
        return feature_count(self.features, self.change_features)


def measure(source: BatchSource) -> Scales:
    grid, (pd, qd, changes) = source.grid, source.sample(_SAMPLE)
    single = np.hstack([pd, qd])
    varying = np.flatnonzero(np.ptp(single, axis=0) > 0)
    raw = np.column_stack([pd.sum(axis=1), single[:, varying]])
    features = _features(varying, raw)
    price, dearest = _merit_order(grid, LOSSES * raw[:, 0].mean())
    # Free generation can cover the demand while congestion still calls on the dear units.
    unit_price = max(abs(price), 0.1 * dearest) or 1.0
    cost = unit_price * (abs(pd).sum(axis=1).mean() or 1.0)
    rows = range(0, len(pd), 8 if changes.given else len(pd))
    cap = max(largest_cost(changed_grid(grid, changes.take(row))) for row in rows)
    of_changes = _change_features(source, unit_price) if changes.given and grid.n_gen else None
    return Scales(features, price, unit_price, cost, cap, of_changes)


def _features(varying: Array, raw: Array) -> Features:
    centred = raw - raw.mean(axis=0)
    total = centred[:, 0]
    slope = np.append(0, total @ centred[:, 1:] / (total @ total + 1e-30))
    # Loads that only move together leave rounding noise, which must not be blown up.
    spread = np.maximum((centred - np.outer(total, slope)).std(axis=0), 0.1 * raw.std(axis=0))
    return Features(varying, raw.mean(axis=0), slope, 1 / np.maximum(spread, 1e-9))


def _change_features(source: BatchSource, unit_price: float) -> ChangeFeatures:
    grid, (pd, _, changes) = source.grid, source.sample(_SAMPLE)
    gen, ceiling = grid.gen, 2 * abs(pd).sum(axis=1).max() + 1
    branches, generators = np.split(source.change_envelope().may_fail, [grid.n_branch])
    pmin, pmax = np.clip([gen.pmin, gen.pmax], -ceiling, ceiling)
    start = gen.cost.c1 + 2 * gen.cost.c2 * pmin
    end = gen.cost.c1 + 2 * gen.cost.c2 * pmax + gen.cost.kink.sum(axis=1)
    parts = np.flatnonzero(branches), np.flatnonzero(generators)
    blur, unknown = np.array(_BLUR * unit_price), [np.zeros(0)] * 4
    features = ChangeFeatures(*parts, pmin, pmax, start, end, blur, np.array(ceiling), *unknown)

    market = features.market(pd, changes)
    used = np.ptp(market, axis=0) > 1e-9
    used[1:] &= np.tile(np.maximum(abs(pmin), abs(pmax)) > 0, 4)  # not a condenser's cost
    varying, spread = np.flatnonzero(used), market.std(axis=0)[used]
    # As among the loads, each kind of column weighs as much in all as the price does alone.
    kind = (varying - 1) // grid.n_gen + 1
    weight = spread / np.sqrt(np.bincount(kind, spread**2))[kind]
    mean = market.mean(axis=0)[used]
    return replace(features, varying=varying, mean=mean, scale=1 / spread, weight=weight)


def _merit_order(grid: Grid, demand: float) -> tuple[float, float]:
    """The price at which generation meets `demand` with no network, and a high marginal cost."""
    gen = (grid if grid.gen.capability is None else without_any_far_limit(grid)).gen
    if not grid.n_gen:
        return 0.0, 0.0
    low = np.asarray(finite_range(gen)[0])
    length, slope = map(np.array, segments(gen))
    length[:, -1] += np.where(np.isinf(gen.pmax), abs(demand), 0)
    # A quadratic cost becomes a staircase of equal steps.
    middle = (np.arange(16) + 0.5) / 16
    output = low[:, None, None] + length.sum(axis=1)[:, None, None] * middle
    prices = (slope[..., None] + 2 * gen.cost.c2[:, None, None] * output).ravel()
    order = np.argsort(prices)
    supply = np.cumsum(np.repeat(length.ravel() / len(middle), len(middle))[order])
    needed = [demand - low.sum(), 0.95 * supply[-1]]
    price, dearest = prices[order][np.searchsorted(supply, needed).clip(max=len(supply) - 1)]
    return float(price), abs(float(dearest))


def unit_response(grid: Grid, scales: Scales) -> Response:
    """The response whose weights and gains are the units of the trained ones."""
    n, at, matrix = grid.n_bus, grid.topology, laplacian_matrix(grid)
    stiffness = matrix.diagonal()
    held = np.outer(_HOLD, stiffness * np.isin(np.arange(n), at.gen_bus))
    factor = factor_matrix(block_diag([*(matrix + diags_array(x) for x in held), eye_array(n)]))

    loads, changes = scales.features, scales.change_features
    first, spread = len(loads.mean), len(loads.varying) ** 0.5 / loads.scale[1:]
    entries = [(np.arange(1, first), loads.varying, _LOSSES * spread)]

    def outages(first: int, bus: Array, admittance: Array) -> None:
        inputs = first + np.arange(len(bus))
        sizes = *(admittance + held[:, bus]), np.full(len(bus), _VOLTAGE)
        entries.extend((inputs, k * n + bus, _OUTAGE * size) for k, size in enumerate(sizes))

    if changes is not None:
        for bus in (at.f_bus, at.t_bus):
            outages(first, bus[changes.branches], abs(grid.y_ft[changes.branches]))
        bus = at.gen_bus[changes.generators]
        outages(first + len(changes.branches), bus, stiffness[bus])
    inputs, outputs, units = map(np.concatenate, zip(*entries, strict=True))
    return Response(inputs, outputs, scales.unit_price * units, np.ones(3 * n), factor)
