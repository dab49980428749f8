"""The anchored preset's start: solved duals of the relaxation, for the network to mix."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from dcp_jax.completion import complete_concrete
from dcp_jax.completion.factorization.ratios import pivot_ratios
from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.io.progress import progress_bar
from dcp_jax.limits import with_multipliers
from dcp_jax.limits.bus_currents import allowed_buses
from dcp_jax.operators import matrix_of
from dcp_jax.predictor.anchors import Anchors
from dcp_jax.predictor.basis import root_units
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import pulled
from dcp_jax.proxy import Cuts
from dcp_jax.solvers import make_solver
from dcp_jax.training.survey import least_charge, stakes
from dcp_jax.training.task import Task


class Solved(NamedTuple):
    pd: Array
    qd: Array
    dual: Dual


def solve_anchors(task: Task, show: bool) -> list[Solved]:
    """Solve training loads that are spread ever more finely over the total demand, while it pays.

    Their number doubles with each round. Loads that are proved infeasible are dropped.
    """
    grid, rules, most = task.grid, task.recipe.anchoring, task.recipe.anchors
    pd, qd, _ = task.source.sample(rules.sample)
    places = (np.array(_halving(most)) + 0.5) / most * len(pd)
    rows = list(dict.fromkeys(np.argsort(pd.sum(axis=1))[places.astype(int)]))
    relaxation = task.recipe.full_layout(grid).relaxation
    solver = make_solver(grid, relaxation, "newton", prove=False, bus_currents=relaxation == "sdp+")
    solved: list[Solved] = []
    first, end = 0, rules.first_round
    with progress_bar("solving anchors", len(rows), show, unit="solve") as bar:
        while first < len(rows):
            new = []
            for row in rows[first:end]:
                found = solver(pd[row], qd[row])
                if found.dual is not None:  # a solve that stalls has a nearly optimal one too
                    new.append(Solved(pd[row], qd[row], found.dual))
                bar.update()
            gain = _gain(grid, solved, new) if solved and new else np.inf
            solved, first, end = solved + new, end, 2 * end
            if gain < rules.pays * grid.n_bus * task.scales.cost:
                break
    if not solved:
        raise DcpError(f"{grid.name}: no anchor could be solved; can the loads be served?")
    return solved


def _halving(count: int) -> list[int]:
    """0 to count - 1, in an order whose every beginning is spread evenly."""
    return sorted(range(count), key=lambda k: f"{k:016b}"[::-1])


def _gain(grid: Grid, earlier: Sequence[Solved], new: Sequence[Solved]) -> float:
    """$/h by which a new anchor usually beats the earlier ones at its own load."""
    pd, qd, duals = zip(*new, strict=True)
    known = Cuts.from_duals(grid, [x.dual for x in earlier]).bound(np.array(pd), np.array(qd))
    return float(np.median([dual.bound for dual in duals] - known))


def place_anchors(task: Task, surveyed: Layout, solved: Sequence[Solved]) -> tuple[Layout, Anchors]:
    """The layout widened to the duals' multipliers, and the duals as verified anchors in it."""
    grid, rules = task.grid, task.recipe.anchoring
    for layout in _ever_wider(task, surveyed, solved):
        kept = [_within(grid, layout, x) for x in solved]
        loss = np.array([a.dual.bound - b.dual.bound for a, b in zip(solved, kept, strict=True)])
        spared = loss <= max(rules.loss * task.scales.cost, loss.min())
        if spared.mean() >= rules.spared:
            break
    kept = list(compress(kept, spared))
    Cuts.from_duals(grid, [x.dual for x in kept])  # which verifies them

    outputs = _outputs(grid, layout, kept)
    unpulled = np.column_stack([_unpulled(grid, layout, x) for x in kept])
    intercept = np.array(
        [
            x.dual.bound - np.r_[x.pd, x.qd] @ prices
            for x, prices in zip(kept, unpulled[: 2 * grid.n_bus].T, strict=True)
        ]
    )
    matrices = (matrix_of(grid, x.dual.prediction, layout.buses) for x in kept)
    ratios = np.min([pivot_ratios(*matrix) for matrix in matrices], axis=0)
    floors = np.clip(rules.floor * ratios, task.recipe.kappa_range[0], task.recipe.kappa)
    anchors = Anchors(outputs, intercept, np.array(1.0), unpulled, floors)
    values = np.sort(anchors.values(*task.source.sample(rules.sample)[:2]), axis=1)
    lead = np.median(values[:, -1] - values[:, -min(rules.rival, len(kept))])
    temperature = np.array(rules.warmth * lead + 1e-9 * task.scales.cost)
    return layout, replace(anchors, temperature=temperature)


def _ever_wider(task: Task, surveyed: Layout, solved: Sequence[Solved]) -> Iterator[Layout]:
    """Layouts with the limits and buses that the duals charge ever less, and at last with all.

    On a stiff branch, S can depend on a multiplier that is charged next to nothing.
    """
    grid, rules, full = task.grid, task.recipe.anchoring, surveyed.widest(task.grid)
    full = replace(full, buses=allowed_buses(grid)) if full.strengthened else full
    outputs = _outputs(grid, full, solved)
    charges = stakes(grid, full, outputs)
    roots = full.split(grid, outputs).roots / root_units(grid, full.buses, task.scales.unit_price)
    for share in rules.binds * 0.1 ** np.arange(5):
        listed = dict(surveyed.listed)
        for name, charge in charges.items():
            # The barrier leaves a charge on every slack limit, and a large one where it stalls.
            used = charge > least_charge(task, share, np.median(charge, axis=0))
            listed[name] = np.union1d(listed[name], full.listed[name][used.any(axis=1)])
        buses = full.buses[roots.max(axis=1) ** 2 > share * rules.bus_binds]
        yield replace(surveyed, listed=listed, buses=buses)
    yield full


def _within(grid: Grid, layout: Layout, solved: Solved) -> Solved:
    """Dropping the other multipliers disturbs S, so the dual is completed again."""
    parts = layout.split(grid, layout.outputs(grid, solved.dual.prediction))
    y = with_multipliers(layout.prices(grid, parts), parts.limits)
    return solved._replace(dual=complete_concrete(grid, y, solved.pd, solved.qd))


def _outputs(grid: Grid, layout: Layout, solved: Sequence[Solved]) -> Array:
    return np.column_stack([layout.outputs(grid, x.dual.prediction) for x in solved])


def _unpulled(grid: Grid, layout: Layout, solved: Solved) -> Array:
    """The pull does not depend on what it moves, so it can be taken off."""
    y = solved.dual.prediction
    moved = pulled(grid, y, solved.pd, solved.qd)
    return 2 * layout.outputs(grid, y) - layout.outputs(grid, moved)
