"""A proxy as pure functions: load -> network -> outputs -> completion.

Loads and changes enter with the batch first; everything after the network has it on its last axis.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import lax

from dcp_jax.completion import bus_currents, cholesky, eig, soc
from dcp_jax.completion.factorization import PivotRule
from dcp_jax.completion.objective import Completed
from dcp_jax.completion.projection import project
from dcp_jax.completion.ties import tie_prices
from dcp_jax.duals import DualPrediction
from dcp_jax.grid import Array, Grid
from dcp_jax.grid.changes import Changes
from dcp_jax.limits import Multipliers, with_multipliers
from dcp_jax.limits.bus_currents import secant
from dcp_jax.operators import network_matrix
from dcp_jax.predictor.anchors import Anchors
from dcp_jax.predictor.change_features import ChangeFeatures
from dcp_jax.predictor.graph import LocalHead, graph_of
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.modules import Inputs, PureModule
from dcp_jax.predictor.network import Features
from dcp_jax.predictor.response import Response
from dcp_jax.xla.indexing import take_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Whitening:
    """Directions among the raw outputs, each as long as training found the bound flat along it."""

    directions: Array  # (blocks, size, size) a column each
    position: Array  # (outputs + 1,) of each raw output among the blocks' rows

    @property
    def size(self) -> int:
        return len(self.directions) * self.directions.shape[1]

    def __call__(self, x: Array) -> Array:
        """(blocks x size, batch) steps along the directions -> (outputs + 1, batch)"""
        blocks = x.reshape(*self.directions.shape[:2], -1).astype(jnp.float32)
        return take_rows((self.directions @ blocks).reshape(x.shape), self.position).astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """Everything that training finds. Only the anchors are trusted; they were verified."""

    features: Features
    weights: Any  # of `network`
    head: Array  # (outputs, code + 1) float64; the last column is the bias
    log_kappa: Array  # (buses,) the pivot floors of `cholesky`
    layout: Layout = field(metadata={"static": True})
    anchors: Anchors | None
    network: PureModule = field(metadata={"static": True})
    whitening: Whitening | None = None  # only refinement uses it
    # A model must be served as it was trained, and older ones were trained without these two.
    opens_limits: bool = field(default=True, metadata={"static": True})  # `without_far_limits`
    ties_prices: bool = field(default=True, metadata={"static": True})  # `tie_prices`
    change_features: ChangeFeatures | None = None  # None unless it was trained on changes
    response: Response | None = None
    statistics: Any = field(default_factory=dict)  # of `network`, such as a batch norm's
    local_head: LocalHead | None = None  # None unless `network` gives codes per bus or branch


def flat_features(
    features: Features, of_changes: ChangeFeatures | None, pd: Array, qd: Array, changes: Changes
) -> Array:
    """(batch, features) float32"""
    chex.assert_rank([pd, qd], 2)
    x = jax.vmap(features)(pd, qd)
    return x if of_changes is None else jnp.hstack([x, of_changes(pd, changes)])


def feature_count(features: Features, of_changes: ChangeFeatures | None) -> int:
    return len(features.mean) + (of_changes.size if of_changes else 0)


def _inputs(grid: Grid, model: Model, pd: Array, qd: Array, changes: Changes) -> Inputs:
    x = flat_features(model.features, model.change_features, pd, qd, changes)
    graph = graph_of(grid, model.features, pd, qd, changes) if model.network.reads_graph else None
    if model.anchors is None:
        return Inputs(x, graph, x[:, :0])
    return Inputs(x, graph, jax.nn.softmax(model.anchors.logits(pd, qd)).astype(jnp.float32))


def codes_of(grid: Grid, model: Model, pd: Array, qd: Array, changes: Changes) -> Array:
    """(batch, any) the code that the head reads."""
    inputs = _inputs(grid, model, pd, qd, changes)
    code = model.network.apply(model.weights, model.statistics, inputs)[0].code
    return inputs.x[:, :0] if code is None else code


def predict(grid: Grid, model: Model, pd: Array, qd: Array, changes: Changes) -> Array:
    """(outputs, batch) the network's multipliers."""
    return forward(grid, model, pd, qd, changes)[0]


# A GPU would round float32 products to 10 bits, and a bound would then depend on the batch.
@jax.default_matmul_precision("highest")
def forward(
    grid: Grid, model: Model, pd: Array, qd: Array, changes: Changes, key: Array | None = None
) -> tuple[Array, Any]:
    """`predict`, and the network's new statistics. With a `key` the network is in training."""
    inputs = _inputs(grid, model, pd, qd, changes)
    codes, statistics = model.network.apply(model.weights, model.statistics, inputs, key)
    code = inputs.x[:, :0] if codes.code is None else codes.code
    outputs = model.head[:, :-1] @ code.T.astype(float) + model.head[:, -1:]
    if model.local_head is not None:
        outputs += model.local_head(grid, model.layout, codes)
    if model.response is not None:
        outputs = outputs.at[: len(model.response.gains)].add(model.response(inputs.x.T))
    if model.anchors is not None:
        logits = model.anchors.logits(pd, qd) + (0 if codes.logits is None else codes.logits)
        outputs += model.anchors.mixture(grid, model.layout, jax.nn.softmax(logits).T)
    return outputs, statistics


def pulled(grid: Grid, y: DualPrediction, pd: Array, qd: Array) -> DualPrediction:
    """With the prices and mu_w that offset the slope of rho_bus's term at the load.

    A network need then not move them along with that multiplier.
    """
    if y.rho_bus is None:
        return y
    pull = 2 * y.rho_bus / jnp.where(grid.vmin > 0, grid.vmax, 1.0)
    mu_w = y.mu_w + secant(grid, y.rho_bus, pd, qd)[1]
    return replace(y, lam_p=y.lam_p + pull * pd, lam_q=y.lam_q + pull * qd, mu_w=mu_w)


def complete(
    grid: Grid,
    layout: Layout,
    outputs: Array,
    load: tuple[Array, Array],
    log_kappa: Array,
    softness: Array | None = None,
    tie: bool = True,
    exact_signs: bool = False,
) -> Completed:
    """Complete (outputs, batch) for (buses, batch) pd and qd, on a grid from `changed_columns`.

    With `exact_signs`, `softness` rounds only the derivative of a multiplier's projection. A
    rounded value is never 0, and on a stiff branch a training would come to rely on that.
    """
    chex.assert_shape(outputs, (layout.size(grid), None))
    chex.assert_type(outputs, jnp.float64)
    parts = layout.split(grid, outputs)
    y = pulled(grid, layout.prices(grid, parts), *load)
    y, limits = project(grid, y, parts.limits, softness)
    if exact_signs:
        limits = list(map(_with_exact_values, limits, parts.limits))
        y = with_multipliers(y, limits)
    y = tie_prices(grid, y) if tie else y
    matrix = network_matrix(grid, y, limits)
    if layout.completion == "cholesky":
        rule = PivotRule(jnp.exp(log_kappa), softness)
        repair = partial(cholesky.complete_voltages_once, rule=rule)
        mu, price = bus_currents.complete_voltages(repair, grid, matrix, y, load, layout.buses)
    elif layout.completion == "eig":
        mu, price = eig.complete_voltages_sparsely(grid, matrix, jnp.zeros_like(y.lam_p))
    else:
        mu, price = soc.complete_voltages(grid, matrix, parts.voltage, softness)
    return Completed(y, limits, mu, price)


def _with_exact_values(rounded: Multipliers, raw: Multipliers) -> Multipliers:
    pairs = zip(rounded.values, raw.projected().values, strict=True)
    return rounded._replace(values=[x + lax.stop_gradient(exact - x) for x, exact in pairs])


def kink_count(grid: Grid) -> int:
    """About how many kinks the objective has; each costs some of the softness."""
    return grid.n_bus + 2 * grid.n_gen + 2 * grid.n_branch
