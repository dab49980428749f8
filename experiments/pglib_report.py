"""The table, the summary and the plot of `experiments.pglib`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dcp_jax.cli.formats import Rows, markdown_table, percent
from dcp_jax.dispatch.result import FALLBACKS
from dcp_jax.evaluation.plots import save_figure
from experiments.pglib_cases import RECORDS, Published

VARIANTS = {"": "typical", "api": "congested (api)", "sad": "small angles (sad)"}
_ROUNDING = 0.01  # of the published gaps, in %
_MATCH = 1 + 1e-4  # the published costs have five digits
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
        **{name: found[name] for name in ("path", "proof_steps", "seconds", "peak_gb")},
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
        medians = {"gap": ours, "QC": qc, "SOC": soc}
        table.append(
            {"variant": title, "cases": len(group), "at or below QC": int((ours <= qc).sum())}
            | {"under 0.01%": int((ours < 0.01).sum())}
            | {f"median {name}, %": percent(np.median(x)) for name, x in medians.items()}
        )
    ours, qc, _ = _gaps(rows)
    remarks = {
        "Above QC": ours > qc,
        "Within the rounding of QC's figure": (ours <= qc)
        & (ours > qc - _ROUNDING)
        & (ours > 1e-3),
        "No feasible cost, so the gap is to the published one": [r["cost"] is None for r in rows],
        "Solved by Ipopt": [row["path"] in FALLBACKS for row in rows],
        "Dearer than published": [
            (r["cost"] or 0) > _MATCH * (r["published_cost"] or np.inf) for r in rows
        ],
        "Bound above the cost": ours < -_FLOOR,
    }
    lines = [markdown_table(table), ""]
    for remark, applies in remarks.items():
        cases = [
            f"{rows[k]['case']} ({percent(ours[k])} against {qc[k]:.2f})"
            for k in np.flatnonzero(applies).tolist()
        ]
        lines.append(f"- {remark}: {', '.join(cases) or 'none'}.")
    hours, memory = sum(row["seconds"] for row in rows) / 3600, max(row["peak_gb"] for row in rows)
    return "\n".join([*lines, f"- In all {hours:.2f} CPU hours, and at most {memory:.1f} GB."])


def closing_summary(rows: Rows, aim: float) -> str:
    """Markdown: the cases that have a published record or that missed the aim, and the counts."""
    ours = _gaps(rows)[0]
    table = [
        {"case": row["case"], "gap, %": percent(gap), "CPU seconds": f"{row['seconds']:.0f}"}
        | {"steps of the proof": f"{row['proof_steps']:,}", "record, %": RECORDS.get(row["case"])}
        for row, gap in zip(rows, ours, strict=True)
        if gap > aim or row["case"] in RECORDS
    ]
    counts = ", ".join(f"{(ours <= x).sum()} at most {x:g}%" for x in sorted({aim, 0.1, 1}))
    return f"{markdown_table(table) if table else ''}\n\nOf {len(rows)} cases: {counts}."


def save_plot(rows: Rows, path: Path) -> None:
    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    axes = figure.subplots()
    for (title, group), marker in zip(_by_variant(rows).items(), "os^", strict=False):
        ours, qc, _ = _gaps(group)
        area = 8 * np.log2([row["buses"] for row in group])
        axes.scatter(qc, ours.clip(_FLOOR), area, marker=marker, alpha=0.6, lw=0, label=title)
    axes.plot([0.005, 100], [0.005, 100], color="gray", linewidth=1, label="equal gaps")
    axes.set(xscale="log", yscale="log", xlabel="PGLib's published QC gap, %", axisbelow=True)
    axes.set_ylabel(f"certified gap, % (drawn at {_FLOOR:g} if smaller)")
    axes.set_title(f"{len(rows)} PGLib cases at nominal load; larger marks are larger grids")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    save_figure(figure, path)
