"""The page of a series of dispatches."""

import numpy as np

from dcp_jax.dispatch.result import DispatchResult
from dcp_jax.gaps import proven_gap
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads import Loads
from dcp_jax.loads.times import step_hours
from dcp_jax.report.charts import MOST_STEPS, chart, strip
from dcp_jax.report.page import (
    Html,
    bars,
    counted,
    figure,
    gap_figure,
    page,
    section,
    table,
    tag,
    tiles,
)

_RANKED, _LISTED = 10, 50  # parts in a ranking; rows of each status without a dispatch
_TRACE = 1e-3  # MW; less is what an interior method leaves at a limit
_OF_ROWS = "cost bound gap shed_cost load shed curtailed losses price low_price high_price"


class _Tally:
    """Of each part, over the solved rows."""

    def __init__(self, parts: int) -> None:
        self.total, self.peak = np.zeros((2, parts))
        self.rows = np.zeros(parts, int)

    def add(self, values: Array) -> None:
        self.total += values.sum(axis=0)
        self.peak = np.maximum(self.peak, values.max(axis=0, initial=0))
        self.rows += (values > 0).sum(axis=0)


class SeriesReport:
    """`add` the results of all `loads`, in order, and then take the `html`.

    It keeps a few numbers for each row and for each part, and no result.
    """

    def __init__(self, grid: Grid, loads: Loads) -> None:
        self._grid, self._loads, self._done = grid, loads, 0
        self._step = step_hours(loads.ids, loads.time_columns)
        self._rows = {name: np.full(len(loads), np.nan) for name in _OF_ROWS.split()}
        self._unsolved = {x: np.zeros(len(loads), bool) for x in ("failed", "infeasible")}
        self._reasons: dict[str, list[tuple[str, str]]] = {x: [] for x in self._unsolved}
        self._congestion, self._loading = _Tally(grid.n_branch), _Tally(grid.n_branch)
        self._shed, self._curtailed = _Tally(grid.n_bus), _Tally(grid.n_gen)
        self._noun = "hour" if self._step == 1 else "row"

    def add(self, result: DispatchResult) -> None:
        """The batch of the next rows."""
        rows = self._done + np.arange(len(result.status))
        self._done += len(rows)
        base, pd = self._grid.base_mva, self._loads.pd[rows]
        self._rows["load"][rows] = base * pd.sum(axis=1)
        for status, listed in self._reasons.items():
            self._unsolved[status][rows] = found = result.status == status
            for k in np.flatnonzero(found)[: _LISTED - len(listed)]:
                listed.append((self._loads.ids[rows[k]], str(result.reason[k])))
        solved = result.status == "solved"
        result, rows, weights = result.take(solved), rows[solved], pd[solved].clip(0)
        weights[~weights.any(axis=1)] = 1
        powers = base * result.shed, base * self._unused(rows, result.pg)
        shed, curtailed = (np.where(x > _TRACE, x, 0.0) for x in powers)
        shed_prices = [proof.shed if proof else np.nan for proof in result.proof]
        figures = {
            "cost": result.cost,
            "bound": result.bound,
            "gap": result.gap_percent,
            "shed_cost": np.where(shed.any(axis=1), shed_prices, 0) * powers[0].sum(axis=1),
            "shed": shed.sum(axis=1),
            "curtailed": curtailed.sum(axis=1),
            "losses": base * result.losses.sum(axis=1),
            "price": (weights * result.price).sum(axis=1) / weights.sum(axis=1),
            "low_price": result.price.min(axis=1),
            "high_price": result.price.max(axis=1),
        }
        for name, values in figures.items():
            self._rows[name][rows] = values
        self._congestion.add(result.congestion_price)
        self._loading.add(100 * result.loading)
        self._shed.add(shed)
        self._curtailed.add(curtailed)

    def _unused(self, rows: Array, pg: Array) -> Array:
        """What running units could add at no cost."""
        cost, changes = self._grid.gen.cost, self._loads.changes
        given = changes.take(rows).given if changes else {}
        pmax: Array = given.get("pmax", self._grid.gen.pmax)
        is_free = (cost.c1 + cost.kink.sum(axis=1) <= 0) & (cost.c2 == 0) & np.isfinite(pmax)
        return np.where(is_free & (given.get("gen_status", 1) != 0), pmax - pg.clip(0), 0.0)

    def html(self) -> str:
        ids, solved = self._loads.ids, np.isfinite(self._rows["cost"])
        each = f" of {self._step * 60:g} minutes" if self._step and self._step != 1 else ""
        span = f"{counted(len(ids), self._noun)}{each}, {ids[0]}" + f" to {ids[-1]}" * (
            len(ids) > 1
        )
        sections = [self._scope(solved), self._totals(solved) if solved.any() else None]
        if len(ids) > 1:
            sections += [self._course(solved), self._durations(solved) if solved.any() else None]
        if solved.any():
            sections += [self._lines(solved), self._places(solved)]
        subtitle = f"AC optimal power flow with proven bounds · {span}"
        return page(f"Dispatch of {self._grid.name}", subtitle, *sections, self._failures())

    def _weight(self, solved: Array) -> float:
        """From a sum over the solved rows to a total over time, or else to their mean."""
        return self._step or 1 / solved.sum()

    def _scope(self, solved: Array) -> Html | None:
        notes, count = [], counted(len(solved), self._noun)
        if not solved.all():
            failed, infeasible = (x.sum() for x in self._unsolved.values())
            notes.append(
                f"{solved.sum():,} of {count} solved: {infeasible:,} proved infeasible, {failed:,} "
                "failed. Cost, energy and prices cover only those that are solved."
            )
        if self._step is None and len(solved) > 1:
            notes.append(
                "The rows are not distinct times an hour or less apart, so their length is "
                "unknown: the figures are means, not totals."
            )
        return tag("p.alert", " ".join(notes)) if notes else None

    def _totals(self, solved: Array) -> Html:
        of = {name: self._weight(solved) * x[solved].sum() for name, x in self._rows.items()}
        kind, per, energy = ("Total", "", "MWh") if self._step else ("Mean", "/h", "MW")
        count, noun, gaps = solved.sum(), self._noun, self._rows["gap"][solved]
        shedding, bounded = (self._rows["shed"] > 0).sum(), np.isfinite(of["bound"])
        cost = f"{kind} cost" if len(solved) > 1 else "Cost"
        least = _dollars(f"{np.floor(of['bound']):,.0f}")
        where = " where solved" * (not solved.all())
        return tiles(
            (
                cost + where,
                _dollars(figure(of["cost"])) + per,
                f"{_dollars(figure(of['shed_cost']))}{per} of it is for load shed" * bool(shedding),
            ),
            (
                "Proven gap",
                f"{gap_figure(proven_gap(of['bound'], of['cost']))}%" if bounded else "none",
                f"The optimum is at least {least}{per}" * bool(bounded),
            ),
            (
                "Solved",
                f"{count:,} of {counted(len(solved), noun)}",
                f"Widest gap of one: {gap_figure(gaps.max())}%" * bool(bounded),
            ),
            (
                "Load served" + where,
                f"{figure(of['load'] - of['shed'])} {energy}",
                f"Losses in branches: {figure(of['losses'])} {energy}",
            ),
            (
                "Load shed" + where,
                f"{figure(of['shed'])} {energy}",
                f"in {counted(shedding, noun)}",
            ),
            (
                "Curtailed" + where,
                f"{figure(of['curtailed'])} {energy}",
                "by running units with no marginal cost",
            ),
        )

    def _course(self, solved: Array) -> Html:
        rows, ids = self._rows, self._loads.ids
        curves = {
            ("Load", "area.pale"): rows["load"],
            ("Curtailed", "area.green"): rows["curtailed"],
            ("Shed", "area.red"): rows["shed"],
        }
        curves = {key: x for key, x in curves.items() if key[0] == "Load" or (x > 0).any()}
        marks = {
            ("Solved", "pale"): solved,
            ("Solved with load shed", "amber"): rows["shed"] > 0,
            ("Proved infeasible", "red"): self._unsolved["infeasible"],
            ("Failed", "dark"): self._unsolved["failed"],
        }
        thinned = " Each step shows the highest of several." * (len(ids) > MOST_STEPS)
        middle = [ids[len(ids) // 2]] * (len(ids) > 2)
        return section(
            "Load",
            f"Each {self._noun} in the order of the file.{thinned}",
            chart(curves, "MW", [ids[0], *middle, ids[-1]]),
            strip(marks),
        )

    def _durations(self, solved: Array) -> Html:
        falling = {name: -np.sort(-x[solved]) for name, x in self._rows.items()}
        across = ["0", f"{counted(solved.sum(), f'solved {self._noun}')}"]
        prices = {
            ("Mean, by load", "blue"): falling["price"],
            ("Dearest bus", "thin.amber"): falling["high_price"],
            ("Cheapest bus", "thin.green"): falling["low_price"],
        }
        return tag(
            "div.pair",
            section(
                "Price duration",
                "The cost of serving one more MW. Each curve is sorted by itself.",
                chart(prices, "$/MWh", across),
            ),
            section(
                "Proven gaps",
                "No dispatch is cheaper than the one found by more than this.",
                chart({("Gap", "area.blue"): falling["gap"]}, "% of cost", across),
            ),
        )

    def _lines(self, solved: Array) -> Html:
        worth, loading, grid = self._congestion, self._loading, self._grid
        order = np.lexsort((-loading.peak, -worth.total))[:_RANKED]
        order = order[loading.peak[order] > 0]
        if not len(order):
            return section("Congestion", "No branch with a rating carries power.")
        branches, buses, at = grid.labels("branch"), grid.labels("bus"), grid.topology
        unit = "$/MVA" if self._step else "$/MVAh"
        ends = [f"{buses[at.f_bus[k]]} to {buses[at.t_bus[k]]}" for k in order]
        columns = {
            "Branch": [branches[k] for k in order],
            f"Worth, {unit}": bars(self._weight(solved) * worth.total[order], "blue"),
            f"{self._noun.title()}s binding": [f"{x:,}" for x in worth.rows[order]],
            "Peak loading": [f"{x:.0f}%" for x in loading.peak[order]],
        }
        note = (
            f"Ratings that bind: {np.count_nonzero(worth.rows):,}. Worth is the fall in "
            f"{'total' if self._step else 'mean'} cost for one more MVA of rating, at the margin."
        )
        return section("Congestion", note, table(columns, ends))

    def _places(self, solved: Array) -> Html:
        sections = []
        for title, part, tone, tally in (
            ("Where load is shed", "bus", "red", self._shed),
            ("Where output is curtailed", "generator", "green", self._curtailed),
        ):
            if count := np.count_nonzero(tally.rows):
                order = np.argsort(-tally.total, kind="stable")[: min(count, _RANKED)]
                labels, totals = self._grid.labels(part), self._weight(solved) * tally.total[order]
                columns = {
                    part.title(): [labels[k] for k in order],
                    "MWh" if self._step else "Mean MW": bars(totals, tone),
                    "Peak MW": [figure(x) for x in tally.peak[order]],
                }
                note = f"The largest {len(order)} of {count:,}." if count > len(order) else ""
                sections.append(section(title, note, table(columns)))
        return tag("div.pair", *sections)

    def _failures(self) -> Html:
        sections = []
        for status, title, meaning in (
            ("failed", "Failed", "No dispatch was found, and no proof that none exists."),
            ("infeasible", "Proved infeasible", "No operating point meets the limits."),
        ):
            if listed := self._reasons[status]:
                count, (ids, reasons) = int(self._unsolved[status].sum()), zip(*listed, strict=True)
                note = meaning + f" These are the first {len(listed)}." * (count > len(listed))
                rows = table({f"{self._noun.title()}, and the reason": ids}, reasons)
                sections.append(section(f"{title}: {counted(count, self._noun)}", note, rows))
        return tag("div.stack", *sections)


def _dollars(amount: str) -> str:
    return f"${amount}".replace("$-", "-$")
