"""The table, the summary and the plot of `experiments.pglib`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcp_jax.cli.formats import Rows, markdown_table, percent
from dcp_jax.evaluation.plots import save_figure
from experiments.pglib_cases import Published

VARIANTS = {"": "typical", "api": "congested (api)", "sad": "small angles (sad)"}
_ROUNDING = 0.01  # of the published gaps, in %
_FLOOR = 1e-4  # %; a smaller gap is within the solvers' accuracy, and counts as closed


def row_of(published: Published, found: dict[str, Any]) -> dict[str, Any]:
    """Without a feasible cost of our own, the gap is to the published one."""
    cost = published.cost if found["cost"] is None else found["cost"]
    bound = found["bound"]
    return {
        "case": published.case,
        "buses": published.buses,
        "cost": found["cost"],
        "certified_bound": bound,
        "gap_percent": 100 * (cost - bound) / abs(cost) if cost and bound is not None else None,
        "published_cost": published.cost,
        "published_qc_gap_percent": published.qc_gap,
        "published_soc_gap_percent": published.soc_gap,
        **{name: found[name] for name in ("ac_status", "sdp_status", "sdp_message")},
        **{name: found[name] for name in ("ac_seconds", "sdp_seconds", "time_limit")},
    }


def _gaps(rows: Rows) -> np.ndarray:
    """(3, cases): ours, QC's and SOC's; inf where there is none."""
    names = ("gap_percent", "published_qc_gap_percent", "published_soc_gap_percent")
    return np.array([[np.inf if row[k] is None else row[k] for row in rows] for k in names])


def _by_variant(rows: Rows) -> dict[str, Rows]:
    groups = {
        title: [row for row in rows if row["case"].partition("__")[2] == suffix]
        for suffix, title in VARIANTS.items()
    }
    return {title: group for title, group in groups.items() if group}


def summary(rows: Rows) -> str:
    """Markdown: medians by variant, then every case that needs a word."""
    table = []
    for title, group in (_by_variant(rows) | {"all": rows}).items():
        ours, qc, soc = _gaps(group)
        medians = {"sdp+": ours, "QC": qc, "SOC": soc}
        table.append(
            {"variant": title, "cases": len(group), "below QC": int((ours < qc).sum())}
            | {"under 0.01%": int((ours < 0.01).sum())}
            | {f"median {name}, %": percent(np.median(x)) for name, x in medians.items()}
        )
    ours, qc, _ = _gaps(rows)
    remarks = {
        "Not below QC": ours >= qc,
        "Below QC by less than the rounding of its figure": (ours < qc) & (ours > qc - _ROUNDING),
        "No feasible cost, so the gap is to the published one": [r["cost"] is None for r in rows],
        "The relaxation did not converge": [row["sdp_status"] == "failed" for row in rows],
        "Bound above the cost": ours < -_FLOOR,
    }
    lines = [markdown_table(table), ""]
    for remark, applies in remarks.items():
        cases = [
            f"{rows[k]['case']} ({percent(ours[k])} against {qc[k]:.2f})"
            for k in np.flatnonzero(applies).tolist()
        ]
        lines.append(f"- {remark}: {', '.join(cases) or 'none'}.")
    return "\n".join(lines)


def save_plot(rows: Rows, path: Path) -> None:
    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    axes = figure.subplots()
    for (title, group), marker in zip(_by_variant(rows).items(), "os^", strict=False):
        ours, qc, _ = _gaps(group)
        area = 8 * np.log2([row["buses"] for row in group])
        axes.scatter(qc, ours.clip(_FLOOR), area, marker=marker, alpha=0.6, lw=0, label=title)
    axes.plot([0.005, 100], [0.005, 100], color="gray", linewidth=1, label="equal gaps")
    axes.set(xscale="log", yscale="log", xlabel="PGLib's published QC gap, %", axisbelow=True)
    axes.set_ylabel(f"certified sdp+ gap, % (drawn at {_FLOOR:g} if smaller)")
    axes.set_title(f"{len(rows)} PGLib cases at nominal load; larger marks are larger grids")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    save_figure(figure, path)
