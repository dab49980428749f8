"""The picture of a screen. It uses no pyplot, so it needs no display and sets no global state."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcp_jax.grid import Array, Grid
from dcp_jax.io.files import atomic_write
from dcp_jax.studies.outages import Outages
from dcp_jax.studies.screening import Tally

_BARS = 15  # the most in a panel
_LONGEST = 32  # characters of a label
_RED, _AMBER, _GREY, _GREEN, _BLUE = "#c0392b", "#e69f00", "#a0a4a8", "#3a9b6e", "#3b75af"


def save_outage_plot(grid: Grid, outages: Outages, tally: Tally, path: Path) -> None:
    """The outcomes in one strip, above the outages that lose most load and those that cost most."""
    labels, loads = _labels(outages.columns(grid)), f"{tally.loads:,} loads"
    largest = "largest " * (tally.loads > 1)
    panels: list[tuple[str, str, dict[str, Array]]] = []
    if tally.settled:
        lost = {"shed": grid.base_mva * tally.shed, "cut off": grid.base_mva * tally.cut_off}
        panels.append(("load that is lost", f"{largest}loss, MW", lost))
    elif tally.loads > 1:  # with one load, every such bar would be as long as the next
        panels.append(("proved infeasible", f"of {loads}", {"": tally.infeasible}))
    title, what = ("no load is lost", "cost") if tally.settled else ("bounded", "lower bound")
    panels.append((title, f"{largest}rise of the {what}, %", {"rise": tally.largest_rise}))
    panels = [panel for panel in panels if _total(panel[2]).any()]

    bars = min(max((np.count_nonzero(_total(x)) for *_, x in panels), default=0), _BARS)
    heights = 1.2, 0.25 * bars + 1.1 * bool(panels) + 0.01
    figure = Figure(figsize=(11, sum(heights) + 0.4), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=heights)
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    _outcomes(top.add_subplot(), tally)
    for k, (title, label, values) in enumerate(panels):
        axes = bottom.add_subplot(1, len(panels), k + 1, xlabel=label, ylim=(bars - 0.4, -0.6))
        _worst(axes, title, labels, values)
    scope = f"{np.count_nonzero(tally.screened):,} outages" + f" at {loads}" * (tally.loads > 1)
    figure.suptitle(f"{grid.name}: {scope}", parse_math=False)
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=130)


def _outcomes(axes: Axes, tally: Tally) -> None:
    infeasible, solved = tally.infeasible.sum(), tally.solved.sum()
    rest, left = "unknown" if tally.settled else "bounded, which does not prove feasible", 0
    for name, count, color in (
        ("proved infeasible", infeasible, _RED),
        ("solved, with load lost", tally.losing_load, _AMBER),
        (rest, tally.screened.sum() - infeasible - solved, _GREY),
        ("solved", solved - tally.losing_load, _GREEN),
    ):
        if count:
            axes.barh(0, count, left=left, color=color, label=f"{count:,} {name}")
            left += count
    axes.set_axis_off()
    if left:
        axes.set_xlim(0, left)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)


def _total(values: Mapping[str, Array]) -> Array:
    return np.fmax(np.sum(list(values.values()), axis=0), 0)


def _worst(axes: Axes, title: str, labels: list[str], values: Mapping[str, Array]) -> None:
    """Stacked bars. An infinite value gets words in place of one."""
    total = _total(values)
    count, rows = np.count_nonzero(total), np.argsort(-total, kind="stable")
    worst = rows[: min(count, _BARS)]
    places, end = np.arange(len(worst)), np.zeros(len(worst))
    for name, x in values.items():
        if (length := np.where(total[worst] < np.inf, x[worst], 0)).any():
            color = {"cut off": _AMBER, "rise": _BLUE}.get(name, _RED)
            axes.barh(places, length, left=end, color=color, label=name)
            end = end + length
    for place, at, value in zip(places, end, total[worst], strict=True):
        text = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        text = text if value < np.inf else "infeasible, and no shedding was found to help"
        axes.annotate(text, (at, place), (3, 0), textcoords="offset points", va="center")
    axes.set_yticks(places, [labels[k] for k in worst], parse_math=False)
    axes.set_xlim(0, 1.15 * end.max() or 1)
    axes.set_title(title + f": the worst {len(worst)} of {count:,}" * int(count > len(worst)))
    axes.spines[["top", "right"]].set_visible(False)
    if len(values) > 1 and end.any():
        axes.legend(loc="lower right", frameon=False)


def _labels(columns: Mapping[str, Array]) -> list[str]:
    labels = []
    for k, kind in enumerate(columns["outage"]):
        number, bus, to_bus = (columns[key][k] for key in ("number", "bus", "to_bus"))
        name = columns["name"][k] if "name" in columns else ""
        if number is not None and (not name or name.isdecimal()):
            name = f"{kind} {number} " + (f"(bus {bus})" if to_bus is None else f"({bus}-{to_bus})")
        labels.append(" ".join(name.split())[:_LONGEST])
    return labels
