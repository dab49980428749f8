"""`dcp evaluate`."""

import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.cli.formats import as_rows, csv_text, json_text, markdown_table, percent, write_text
from dcp_jax.cli.program import RunArgument, new_folder, parse
from dcp_jax.errors import DcpError
from dcp_jax.evaluation import EvalConfig, Evaluation, evaluate
from dcp_jax.evaluation.metrics import GAP_FLOOR, largest_excess
from dcp_jax.grid import Changes
from dcp_jax.xla.cache import enable_compilation_cache

REPORT_FORMAT = 1


@dataclass(frozen=True)
class Options:
    """Measure a run's gaps on its test split, against Ipopt or stored costs, and plot them."""

    # A run folder made by `dcp train`.
    run: RunArgument
    # What to measure. Every solve is cached, so asking for more later repeats nothing.
    measurement: EvalConfig
    # Folder for the plots, report.json and instances.csv; files of those names are replaced.
    # None: RUN/evaluation, or the first free name after it.
    out: Path | None = None
    # Print JSON.
    json: bool = False


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "dcp evaluate", arguments)
    enable_compilation_cache()
    evaluation = evaluate(options.run, options.measurement)
    report = _report(evaluation)
    print(json_text(report) if options.json else _text(report, evaluation), flush=True)
    _save(evaluation, report, options.out or new_folder(options.run / "evaluation"))
    if claims := _false_claims(evaluation):
        cause = "this is a bug in dcp_jax; do not rely on this run"
        if evaluation.truth.stored:
            cause = "the bounds or the stored costs are wrong, or less exact than --tolerance"
        raise DcpError(f"{options.run}: {'; '.join(claims)}: {cause}")


def _false_claims(evaluation: Evaluation) -> list[str]:
    """What the known costs contradict."""
    claims, cost, gaps = [], evaluation.truth.cost, evaluation.gaps
    # A relaxation's stored objective is not our claim, and may overshoot by its solver's error.
    ours = set(evaluation.bounds) - set(evaluation.loads.relaxations)
    if invalid := sorted(name for name in ours if gaps[name].invalid):
        size = max(largest_excess(evaluation.bounds[name], cost) for name in invalid)
        claims.append(
            f"bounds above the cost ({', '.join(invalid)}), by up to {size:.2g}, relative"
        )
    if (served := evaluation.proved_infeasible & np.isfinite(cost)).any():
        first = evaluation.loads.ids[served.argmax()]
        claims.append(
            f"{served.sum()} instances with a cost are called infeasible (first: {first!r})"
        )
    return claims


def _report(evaluation: Evaluation) -> dict[str, Any]:
    truth, closed = evaluation.truth, evaluation.gap_closed
    known = np.isfinite(truth.cost)
    return {
        "format": REPORT_FORMAT,
        "case": evaluation.grid.name,
        "ground_truth": "stored" if truth.stored else "ipopt",
        "changes": list((evaluation.loads.changes or Changes()).given),
        "instances": len(known),
        "with_cost": known.sum(),
        "infeasible": truth.infeasible.sum(),
        "unsolved": truth.unsolved.sum(),
        "proved_infeasible": evaluation.proved_infeasible.sum(),
        "gap_floor": GAP_FLOOR,
        "gaps": {name: asdict(summary) for name, summary in evaluation.gaps.items()},
        "stored_relaxations": sorted(set(evaluation.bounds) & set(evaluation.loads.relaxations)),
        "gap_closed": None if closed is None else asdict(closed),
        "gap_split": evaluation.gap_split or None,
        "diagnosis": evaluation.diagnosis and asdict(evaluation.diagnosis),
        "seconds_per_instance": evaluation.seconds or None,
        "dispatch": evaluation.dispatch and asdict(evaluation.dispatch),
    }


def _text(report: dict[str, Any], evaluation: Evaluation) -> str:
    source = "a stored cost" if report["ground_truth"] == "stored" else "a cost from Ipopt"
    rows = [
        {
            "gap, %": name,
            "geometric mean": percent(gaps["geometric_mean"]),
            "std": percent(gaps["std"]),
            "99th percentile": percent(gaps["p99"]),
            "worst": percent(gaps["worst"]),
            **{key.replace("_", " "): gaps[key] for key in ("at_floor", "invalid", "missing")},
        }
        for name, gaps in report["gaps"].items()
    ]
    if seconds := report["seconds_per_instance"]:
        for row in rows:
            time = seconds.get(row["gap, %"])
            row["ms each"] = None if time is None else f"{1e3 * time:.3f}"
    parts = [
        f"{report['case']}: {report['instances']} instances; {report['with_cost']} with {source}, "
        f"{report['infeasible']} infeasible, {report['unsolved']} unsolved. "
        f"The proxy proves {report['proved_infeasible']} infeasible.",
        markdown_table(rows),
        f"A gap under the floor of {percent(GAP_FLOOR)}% enters the geometric mean at the floor.",
    ]
    if changes := report["changes"]:
        parts.append(f"The instances change the grid's {', '.join(changes)}.")
    if stored := report["stored_relaxations"]:
        parts.append(
            f"Stored with the loads, not certified: {', '.join(stored)}. PGLearn's SOC and SDP "
            "relaxations are not those of dcp_jax, so their objectives are not the optima that "
            "this proxy approaches. --ignore-stored solves dcp_jax's own."
        )
    if closed := report["gap_closed"]:
        parts.append(
            f"Gap closed from the SOC proxy to the SDP optimum: {percent(closed['mean'])}% "
            f"(std {percent(closed['std'])}, {closed['instances']} instances)."
        )
    if split := report["gap_split"]:
        terms = [*split.items(), ("total", sum(split.values()))]
        rows = [{"the proxy's gap": name, "mean, %": percent(term)} for name, term in terms]
        parts.append(markdown_table(rows))
    if evaluation.diagnosis is not None:
        parts.append(f"Of the proxy's gap, {evaluation.diagnosis}")
    if evaluation.dispatch is not None:
        parts.append(str(evaluation.dispatch))
    return "\n\n".join(parts)


def _save(evaluation: Evaluation, report: dict[str, Any], folder: Path) -> None:
    from dcp_jax.evaluation.plots import save_plots  # matplotlib is slow to import

    columns = {
        "id": evaluation.loads.ids,
        "total_load_mw": evaluation.total_load,
        "cost": evaluation.truth.cost,
        **evaluation.bounds,
    }
    write_text(folder / "report.json", json_text(report))
    write_text(folder / "instances.csv", csv_text(as_rows(columns)))
    save_plots(evaluation, folder)
    print(f"plots, report.json and instances.csv are in {folder}", file=sys.stderr)
