"""The page of a screen, from the columns that `dcp screen` prints."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcp_jax.report.charts import chart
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

_LISTED = 50
_TRACE = 1e-3  # MW
# By falling severity: the words, and their colour.
_OUTCOMES = {
    "infeasible": ("Proved infeasible", "red"),
    "shed": ("Load is lost", "amber"),
    "unknown": ("Unknown", "dark"),
    "bounded": ("Only bounded", "pale"),
    "solved": ("Solved", "green"),
}
_ORDER = list(_OUTCOMES)


@dataclass(frozen=True)
class _Row:
    id: str
    outcome: str
    shed: float  # MW; these three are NaN where unknown
    cut_off: float
    rise: float  # %
    cost: float
    gap: float
    rank: float
    reason: str

    @property
    def severity(self) -> tuple[float, ...]:
        """The lower, the worse."""
        lost, rise = np.nansum([self.shed, self.cut_off]), np.nan_to_num(self.rise)
        if self.outcome == "infeasible" and math.isnan(self.shed):  # no amount is known to help
            lost = math.inf
        return -lost * (lost > _TRACE), _ORDER.index(self.outcome), -rise


@dataclass
class _Outage:
    worst: _Row
    outcomes: Counter[str] = field(default_factory=Counter)


class ScreenReport:
    """`add` the tables of a screen, and then take the `html`. It keeps each outage's worst row."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._outages: dict[tuple[str, str], _Outage] = {}
        self._rising = "cost"
        self._peaks = np.full(3, np.nan)  # of all rows: load shed, load cut off, and rise

    def add(self, columns: Mapping[str, Any]) -> None:
        """Only `id`, `outage` and one of `status` and `verdict` are needed."""
        self._rising = "cost" if "cost_rise_percent" in columns else "lower bound"
        for values in zip(*columns.values(), strict=True):
            row = _row(given := dict(zip(columns, values, strict=True)))
            outage = self._outages.setdefault(_label(given), _Outage(row))
            outage.worst = min(outage.worst, row, key=lambda x: x.severity)
            outage.outcomes[row.outcome] += 1
            self._peaks = np.fmax(self._peaks, (row.shed, row.cut_off, row.rise))

    def html(self) -> str:
        outages = self._outages
        loads = max((x.outcomes.total() for x in outages.values()), default=0)
        several = len({x.worst.id for x in outages.values()}) > 1 or loads > 1
        # With one load, the order is that of the command's table.
        order = sorted(
            outages,
            key=lambda x: (0 if several else outages[x].worst.rank, outages[x].worst.severity),
        )
        rows = [outages[label].worst for label in order]
        scope = "each at its worst load" if several else "".join(f"at {x.id}" for x in rows[:1])
        subtitle = (
            f"AC optimal power flow with proven bounds · {counted(len(rows), 'outage')} {scope}"
        )
        sections = (
            [self._totals(), self._ranking(order, several), self._rises(rows)] if rows else []
        )
        return page(f"Outages of {self._name}", subtitle, self._scope(), *sections)

    def _count(self, outcome: str) -> int:
        return sum(outcome in x.outcomes for x in self._outages.values())

    def _scope(self) -> Html | None:
        if not (count := self._count("bounded")):
            return None
        return tag(
            "p.alert",
            f"Only a lower bound on the cost is known for {counted(count, 'outage')}. It does not "
            "show that the load can still be served.",
        )

    def _totals(self) -> Html:
        clean = sum(x.outcomes.keys() == {"solved"} for x in self._outages.values())
        unsettled = sum(
            bool(x.outcomes.keys() & {"unknown", "bounded"}) for x in self._outages.values()
        )
        shed, cut_off, rise = map(figure, self._peaks)
        figures = [
            (
                "Proved infeasible",
                f"{self._count('infeasible'):,}",
                "the load cannot all be served",
            ),
            ("Solved", f"{clean:,}", f"with no load lost, and {self._count('shed'):,} with some"),
            ("Not settled", f"{unsettled:,}", "neither solved nor proved infeasible"),
            ("Most load shed", shed and f"{shed} MW", "to keep within the limits"),
            ("Most load cut off", cut_off and f"{cut_off} MW", "outside the largest island"),
            ("Largest rise", rise and f"{rise}%", f"in the {self._rising}"),
        ]
        return tiles(*(x for x in figures if x[1]))

    def _ranking(self, order: list[tuple[str, str]], several: bool) -> Html:
        outages = [self._outages[label] for label in order[:_LISTED]]
        rows = [x.worst for x in outages]
        columns: dict[str, list[Any]] = {
            "Outage": [
                tag("div", tag(f"i.{_OUTCOMES[row.outcome][1]}"), name)
                for (name, _), row in zip(order, rows, strict=False)
            ]
        }
        for title, name, tone in (
            ("Shed, MW", "shed", "red"),
            ("Cut off, MW", "cut_off", "amber"),
            (f"Rise in {self._rising}, %", "rise", "blue"),
        ):
            if any(abs(getattr(x, name)) > 0 for x in rows):
                columns[title] = bars([getattr(x, name) for x in rows], tone)
        for title, name, shown in (("Cost, $/h", "cost", figure), ("Gap, %", "gap", gap_figure)):
            if any(math.isfinite(getattr(x, name)) for x in rows):
                columns[title] = [shown(getattr(x, name)) for x in rows]
        note = f"The worst {len(rows)} of {len(order):,}." * (len(order) > len(rows))
        remarks = [
            _remark(x, place, several) for x, (_, place) in zip(outages, order, strict=False)
        ]
        return section("By severity", note, table(columns, remarks))

    def _rises(self, rows: list[_Row]) -> Html | None:
        rises = -np.sort([-x.rise for x in rows if math.isfinite(x.rise)])
        if len(rises) < 2:
            return None
        return section(
            f"Rise in {self._rising}",
            "Over that of the intact grid. Outages that are known to lose load are left out.",
            chart({("Rise", "area.blue"): rises}, "%", ["0", counted(len(rises), "outage")]),
        )


def _number(value: Any) -> float:
    """NaN for an empty cell, and for the infinite bound of an infeasible outage."""
    number = math.nan if value is None or value == "" else float(value)
    return number if math.isfinite(number) else math.nan


def _row(given: Mapping[str, Any]) -> _Row:
    names = "shed_mw", "cut_off_mw", "cost", "gap_percent", "rank"
    shed, cut_off, cost, gap, rank = (_number(given.get(name)) for name in names)
    rise = _number(given.get("cost_rise_percent", given.get("rise_percent")))
    outcome = str(given.get("status") or given["verdict"])
    if outcome == "solved" and (shed > _TRACE or cut_off > _TRACE):
        outcome, rise = "shed", math.nan  # the cost of serving less is not comparable
    outcome, reason = outcome if outcome in _OUTCOMES else "unknown", str(given.get("reason") or "")
    return _Row(
        str(given["id"]), outcome, shed, cut_off, rise, cost, gap, np.nan_to_num(rank), reason
    )


def _label(given: Mapping[str, Any]) -> tuple[str, str]:
    """What is out, and where it is."""
    kind, number, name, parts, *ends = (
        "" if given.get(key) is None else str(given[key])
        for key in ("outage", "number", "name", "parts", "bus", "to_bus")
    )
    place = " to ".join(f"bus {bus}" for bus in ends if bus) or parts
    return f"{kind} {number}".strip() + f" ({name})" * bool(name), place


def _remark(outage: _Outage, place: str, several: bool) -> str:
    row, counts = outage.worst, outage.outcomes
    outcome = _OUTCOMES[row.outcome][0]
    if several:
        outcome += (
            f" at {counts[row.outcome]:,} of {counted(counts.total(), 'load')}, worst at {row.id}"
        )
    return " · ".join(filter(None, [place, outcome, row.reason]))
