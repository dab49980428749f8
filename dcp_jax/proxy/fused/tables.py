"""A grid and a model as the tables that the headers in native/ read.

A table has a row per part, and a column per field of the C++ struct that is named above it.
Those comments list the fields in order: "Bus: head, ..." stands for `struct Bus` in bound.h.
"""

import numpy as np

from dcp_jax.completion.factorization.slots import Slots, lay_out
from dcp_jax.completion.objective import ROUNDING, limit_magnitude, power_scale
from dcp_jax.completion.projection import price_limits, reactive_price_limits
from dcp_jax.completion.units import finite, finite_range
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, changed_grid
from dcp_jax.grid.model import Array, Grid
from dcp_jax.limits import Family
from dcp_jax.limits.bus_currents import WIDENING, Stars, current_magnitude, stars_at
from dcp_jax.limits.family import Inequality
from dcp_jax.limits.thermal import Thermal
from dcp_jax.native.tables import table
from dcp_jax.predictor.change_features import BISECTIONS, LOSSES
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Model
from dcp_jax.predictor.network import REACH
from dcp_jax.xla.indexing import add_rows

_LAYER_STEP, _HEAD_STEP = 32, 8  # as in network.h and head.h
_SILU, _RESIDUAL_SILU, _CODE, _LOGITS = range(4)


def has_known_cone(family: Family) -> bool:
    """Whether its multiplier is at least 0, or is free and charged by its length."""
    cone = type(family).project, type(family).size
    return cone in ((Inequality.project, Inequality.size), (Thermal.project, Thermal.size))


def completion_tables(grid: Grid, model: Model) -> list[Array]:
    """The members of `Completion`, in order."""
    at, gen, stars = grid.topology, grid.gen, stars_at(grid.topology, model.layout.buses)
    slots = lay_out(stars.links)
    head, slot, sign = slots.head_of_bus, slots.slot_of_branch, slots.sign
    # The kernel adds the generators' share of the margin itself, since their limits may change.
    power = power_scale(changed_grid(grid, Changes(gen_status=np.zeros(grid.n_gen))))
    own = add_rows(add_rows(grid.y_shunt, at.f_bus, grid.y_ff), at.t_bus, grid.y_tt)
    # Bus: head, shunt, own admittance, the ranges of lam_p, lam_q and w, kappa, power
    ranges = *price_limits(grid), *reactive_price_limits(grid), grid.vmin**2, grid.vmax**2
    buses = table([head], grid.y_shunt + 0j, own + 0j, *ranges, np.exp(model.log_kappa), power)
    # Branch: f, t, their heads, slot, sign, what prices are multiplied by
    places = at.f_bus, at.t_bus, head[at.f_bus], head[at.t_bus], slot[: grid.n_branch]
    admittances = grid.y_ff, grid.y_tt, grid.y_ft / 2, grid.y_tf / 2
    branches = table(places, sign[: grid.n_branch], *(y + 0j for y in admittances))
    # Generator: bus, limits, finite limits, finite reactive limits, their size, cost
    reactive = finite(gen.qmin, finite(gen.qmax)), finite(gen.qmax, finite(gen.qmin))
    limits = gen.pmin, gen.pmax, *finite_range(gen), *reactive
    q_size, cost = abs(finite(gen.qmin)) + abs(finite(gen.qmax)), gen.cost
    generators = table([at.gen_bus], *limits, q_size, cost.c0, cost.c1, cost.c2)
    order = np.argsort(cost.knot, axis=1)
    kinks = table([], *(np.take_along_axis(x, order, 1).ravel() for x in (cost.knot, cost.kink)))
    settings = table([model.layout.size(grid)], ROUNDING, WIDENING)
    on_limits = _limit_tables(grid, model.layout)
    on_stars = _star_tables(grid, stars, slots)
    return [slots.table, settings, buses, branches, *on_limits, generators, kinks, *on_stars]


def _star_tables(grid: Grid, stars: Stars, slots: Slots) -> list[Array]:
    buses, m = stars.buses, grid.n_branch
    shunt = np.pad(grid.y_shunt[buses], (0, len(stars.bus) - len(buses)))
    own, mutual = np.r_[grid.y_ff, grid.y_tt][stars.ends], np.r_[grid.y_ft, grid.y_tf][stars.ends]
    suppliers = np.argsort(grid.topology.gen_bus).astype(np.int64)
    first, end = np.searchsorted(grid.topology.gen_bus[suppliers], [buses, buses + 1])
    return [
        table([buses, first, end], 2 / grid.vmax[buses], current_magnitude(grid)[buses]),  # Star
        table([stars.star, slots.head_of_bus[stars.bus]], shunt + 0j),  # Node
        table([stars.ends % m, stars.near, stars.far], own + 0j, mutual + 0j),  # End
        table([*stars.pairs, slots.slot_of_branch[m:]], slots.sign[m:]),  # Pair
        suppliers,
    ]


def _limit_tables(grid: Grid, layout: Layout) -> tuple[Array, Array]:
    """All that the kernel knows of a family comes from the family's own methods.

    Under changes it assumes that a limit depends on no other branch and no generator, and that it
    goes when its branch does.
    """
    limits, terms = [np.zeros((0, 4), np.int64)], [np.zeros((0, 6), np.int64)]
    for multipliers in layout.split(grid, np.arange(layout.size(grid))).limits:
        family, at, outputs = multipliers
        # Limit: branch, components, nonnegative, allowance
        signed = type(family).project is Inequality.project
        limits.append(table([at.branch, len(outputs), signed], family.allowance(at)))
        components = []
        for output, term, unit in zip(outputs, family.terms(at), np.eye(len(outputs)), strict=True):
            # Term: output, ff, tt, ft, magnitude
            own = (0.0 if x is None else x for x in (term.ff, term.tt))
            magnitude = limit_magnitude(multipliers._replace(values=list(unit)))
            components.append(table([output], *own, term.ft + 0j, magnitude))
        terms.append(np.stack(components, axis=1).reshape(-1, 6))
    return np.concatenate(limits), np.concatenate(terms)


def _in_blocks(matrix: Array, step: int) -> Array:
    """(rows, columns) -> (blocks, rows, step), with columns of zeros to fill the last block."""
    padded = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % step)))
    return padded.reshape(len(matrix), -1, step).swapaxes(0, 1)


def _require(fits: bool) -> None:
    """The kernel trusts its tables, and a model comes from a file."""
    if not fits:
        raise DcpError("the model's arrays do not fit its network or its grid")


def _require_positions(positions: Array, count: int) -> None:
    _require(bool(((positions >= 0) & (positions < count)).all()))


def _feature_tables(grid: Grid, model: Model) -> list[Array]:
    """The members of `Features`, in order."""
    loads, changes = model.features, model.change_features
    _require_positions(loads.varying, 2 * grid.n_bus)
    # Feature: source, mean, slope, scale, weight, reach
    source, count = np.r_[0, loads.varying], len(loads.varying)
    weight = np.r_[1, np.full(count, max(1, count) ** -0.5)]
    of_loads = table([source], loads.mean, loads.slope, loads.scale, weight, REACH)
    if changes is None:
        return [of_loads, *np.zeros((3, 0))]
    _require_positions(changes.varying, 1 + 4 * grid.n_gen)
    of_market = table([changes.varying], changes.mean, 0.0, changes.scale, changes.weight, REACH)
    offers = table([], changes.pmin, changes.pmax, changes.start, changes.end)  # Offer
    market = table([BISECTIONS], LOSSES, changes.blur, changes.ceiling)  # Market
    _require(len(offers) == grid.n_gen and len(of_market) == len(changes.varying))
    return [of_loads, of_market, offers, market]


def _outage_parts(grid: Grid, model: Model) -> Array:
    """The parts whose outage is an input of the network, counting branches and then generators."""
    if (changes := model.change_features) is None:
        return np.zeros(0, int)
    _require_positions(changes.branches, grid.n_branch)
    _require_positions(changes.generators, grid.n_gen)
    return np.r_[changes.branches, grid.n_branch + changes.generators].astype(int)


def _response_tables(grid: Grid, model: Model, parts: Array, inputs: int) -> list[Array]:
    """The members of `Response`, in order, for a network with so many inputs."""
    if (response := model.response) is None:
        return [*np.zeros((4, 0))]
    factor, first = response.factor, len(model.features.mean)
    used = np.flatnonzero(factor.values)
    ends = [np.ravel(x)[used] for x in (factor.rows, factor.columns)]
    reached = np.concatenate([response.outputs, *ends])
    _require(np.shape(response.gains) == (len(factor.scale),) == (3 * grid.n_bus,))
    _require_positions(response.inputs, inputs)
    _require_positions(reached, 3 * grid.n_bus)
    # The kernel counts outages apart from the other inputs.
    is_outage = (response.inputs >= first) & (response.inputs < first + len(parts))
    position = np.r_[np.arange(first), parts, np.arange(first, inputs - len(parts))]
    # Source: input, output, weight
    sources = table([position[response.inputs], response.outputs], response.weights)
    of_outages = sources[is_outage][np.argsort(sources[is_outage, 0], kind="stable")]
    steps = table(ends, np.ravel(factor.values)[used])  # Step: row, column, value
    gains = (response.gains * np.ravel(factor.scale) ** 2)[: reached.max(initial=-1) + 1]
    gains = np.pad(np.asarray(gains, float), (0, -len(gains) % _HEAD_STEP))
    return [sources[~is_outage], of_outages, steps, gains]


def _anchor_tables(grid: Grid, model: Model) -> tuple[Array, list[Array]]:
    """(outputs, anchors) the mixture's columns of the head, and the members of `Anchors`."""
    shape = model.layout.size(grid), model.network.module.anchors
    if (anchors := model.anchors) is None:
        _require(not shape[1])
        return np.zeros(shape), [*np.zeros((5, 0))]
    _require(np.shape(anchors.outputs) == np.shape(anchors.mixed) == shape)
    _require(np.shape(anchors.intercept) == shape[1:])
    verified, mixed, linear = (np.array(x, float) for x in (anchors.outputs, *[anchors.mixed] * 2))
    roots = model.layout.split(grid, linear).roots
    squares, roots[:] = roots**2, 0.0
    slopes = _in_blocks(mixed[: 2 * grid.n_bus] / anchors.temperature, _HEAD_STEP)
    tables = anchors.intercept / anchors.temperature, slopes, squares, verified.T, mixed.T
    return linear, [np.asarray(x, float).ravel() for x in tables]


def network_tables(grid: Grid, model: Model) -> list[Array]:
    """The members of `Network`, in order."""
    features, parts = _feature_tables(grid, model), _outage_parts(grid, model)
    mlp = model.network.module
    hidden = _RESIDUAL_SILU if mlp.rank else _SILU
    kinds = {"input": _SILU} | {f"hidden{k}": hidden for k in range(1, mlp.depth)}
    kinds |= {"logits": _LOGITS} if mlp.anchors else {}
    kinds |= {"code": _CODE} if mlp.rank else {}
    kernels, inputs = {}, len(features[0]) + len(parts) + len(features[1])
    response = _response_tables(grid, model, parts, inputs)
    inputs += mlp.anchors
    for name, kind in kinds.items():
        kernels[name] = np.asarray(model.weights[name]["kernel"], np.float32)
        width = {_CODE: mlp.rank, _LOGITS: mlp.anchors}.get(kind, mlp.width)
        _require(kernels[name].shape == (inputs + 1, width))
        inputs = inputs if kind == _LOGITS else width
    _require(np.shape(model.head) == (model.layout.size(grid), inputs + 1))

    # The first layer's rows for outages are looked up instead of multiplied.
    rows, count = len(features[0]) + np.arange(len(parts)), grid.n_branch + grid.n_gen
    outages = add_rows(
        np.zeros((count if len(parts) else 0, mlp.width), np.float32), parts, kernels["input"][rows]
    )
    outages = np.pad(outages, ((0, 0), (0, -mlp.width % _LAYER_STEP)))
    kernels["input"] = np.delete(kernels["input"], rows, axis=0)

    blocks = [_in_blocks(kernel, _LAYER_STEP) for kernel in kernels.values()]
    # Layer: inputs, width, kind
    sizes = [x.shape[1] - 1 for x in blocks], [len(x) * _LAYER_STEP for x in blocks]
    layers = table([*sizes, list(kinds.values())])
    linear, of_anchors = _anchor_tables(grid, model)
    head = np.hstack([model.head[:, :-1], linear, model.head[:, -1:]], dtype=float)
    head = _in_blocks(head.T, _HEAD_STEP)
    weights = np.concatenate(blocks, axis=None), outages.ravel(), head.ravel()
    return [*features, *response, layers, *weights, *of_anchors]
