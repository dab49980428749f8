"""The benchmark's tables and plots."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from dcp_jax.cli.formats import markdown_table, percent
from dcp_jax.solvers import Model
from experiments.timing import BATCHES, MAPPED, Timings
from experiments.tradeoff import Tradeoff

LABELS = {
    **{f"proxy_{size}": f"proxy, batch {size:,}" for size in BATCHES},
    "changes": "proxy for changes",
    "no_changes": "proxy for changes, given none",
    "cholesky": "cholesky",
    "gradient": "cholesky with gradient",
    "cholesky_far": "cholesky, far from the cone",
    "eig": "eig",
    "step": "training step",
    "ac": "Ipopt",
    "sdp": "Clarabel SDP",
}
_BATCHED = f"proxy_{max(BATCHES)}"
_RATIOS = {
    "Clarabel SDP / batched proxy": ("sdp", _BATCHED),
    "Ipopt / batched proxy": ("ac", _BATCHED),
    "Ipopt / proxy on one instance": ("ac", "proxy_1"),
    "proxy for changes / given none": ("changes", "no_changes"),
    "proxy for changes / batched proxy": ("changes", _BATCHED),
    "eig / cholesky": ("eig", "cholesky"),
    "cholesky with gradient / without": ("gradient", "cholesky"),
}
_SOLVERS = {"ac": "Ipopt", "soc": "Clarabel SOC", "sdp": "Clarabel SDP"}


def tables(timings: Mapping[str, Timings], peak: Mapping[str, float], base: str) -> str:
    """`peak` is in operations per second, by type. Growth is measured from the case `base`."""

    def table(cells: Callable[[Timings], Mapping[str, str]]) -> str:
        columns = {name: cells(found) for name, found in timings.items()}
        keys = dict.fromkeys(key for column in columns.values() for key in column)
        rows = [{"": key} | {name: own.get(key) for name, own in columns.items()} for key in keys]
        return markdown_table(rows) if rows else ""

    rates = " and ".join(f"{_rounded(x / 1e9)} GFLOP/s in {kind}" for kind, x in peak.items())
    sections = {
        "Warm time per instance; of a training step, per step.": table(_warm),
        "Ratios of times.": table(lambda found: _ratios(found) | _growth(found, timings, base)),
        f"The arithmetic limit, at a measured peak of {rates}.": table(partial(_limit, peak=peak)),
        "Compilation by XLA (tracing by JAX before it), in s.": table(_compiling),
        "Peak memory of the process, in GB.": table(_memory),
    }
    return "\n\n".join(f"{title}\n\n{text}" for title, text in sections.items() if text)


def _duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{_rounded(seconds / size)} {unit}"


def _rounded(value: float) -> str:
    """Three significant digits."""
    digits = 2 - math.floor(math.log10(value))
    return f"{round(value, digits):,.{max(digits, 0)}f}"


def _warm(found: Timings) -> dict[str, str]:
    times = {label: _duration(found.warm[k]) for k, label in LABELS.items() if k in found.warm}
    return {"buses": f"{found.buses:,}", "updates": f"{found.updates:,}", **times}


def _compiling(found: Timings) -> dict[str, str]:
    return {LABELS[k]: f"{s:.1f} ({found.tracing[k]:.1f})" for k, s in found.compiling.items()}


def _memory(found: Timings) -> dict[str, str]:
    return {f"after {what}": f"{size / 1e9:.2f}" for what, size in found.peak_bytes.items()}


def _ratios(found: Timings) -> dict[str, str]:
    return {
        name: _rounded(found.warm[top] / found.warm[bottom])
        for name, (top, bottom) in _RATIOS.items()
        if top in found.warm and bottom in found.warm
    }


def _growth(found: Timings, timings: Mapping[str, Timings], base: str) -> dict[str, str]:
    if base not in timings:
        return {}
    own, other = (t.warm["cholesky"] / max(t.updates, 1) for t in (found, timings[base]))
    return {f"cholesky per update at batch {MAPPED} / {base}'s": _rounded(own / other)}


def _limit(found: Timings, peak: Mapping[str, float]) -> dict[str, str]:
    least = sum(count / peak[kind] for kind, count in found.operations.items())
    return {
        **{f"operations in {kind}": f"{count:,}" for kind, count in found.operations.items()},
        "limit": _duration(least),
        "batched proxy / limit": _rounded(found.warm[_BATCHED] / least),
    }


def tradeoff_table(found: Tradeoff) -> str:
    points = {f"proxy, {steps:,} steps of refinement": x for steps, x in found.proxy.items()}
    points["optimize"] = found.optimized
    points |= {_SOLVERS[model]: x for model, x in found.solvers.items()}
    rows = [
        {found.case: name, "time per instance": _duration(x.seconds), "gap, %": percent(x.gap)}
        for name, x in points.items()
    ]
    seconds, gap = found.training
    return (
        f"{markdown_table(rows)}\n\nA training of {found.steps:,} steps reaches a gap of "
        f"{percent(gap)}% in {_duration(seconds)}, the time of "
        f"{_rounded(seconds / found.solvers['sdp'].seconds)} SDP solves."
    )


def tradeoff_plot(found: Tradeoff) -> Figure:
    """Ipopt's cost is what gaps are measured from, so it has a time and no gap."""
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()

    def label(text: str, at: tuple[float, float], color: str, **style: Any) -> None:
        style |= {"textcoords": "offset points", "ha": "right", "color": color}
        axes.annotate(text, at, (-6, 5), **style)

    axes.loglog(*zip(*found.proxy.values(), strict=True), "o-", color="C0")
    for steps, point in found.proxy.items():
        label(f"refine={steps}" if steps else "proxy", point, "C0")
    colors: dict[Model, str] = {"soc": "C2", "sdp": "C1"}
    for model, color in colors.items():
        axes.plot(*found.solvers[model], "s", color=color)
        label(model.upper(), found.solvers[model], color)
    axes.plot(*found.optimized, "D", color="C4")
    label("dcp.optimize", found.optimized, "C4")
    ipopt = found.solvers["ac"].seconds
    axes.axvline(ipopt, color="C3", linestyle="--")
    label("Ipopt: a cost, no bound", (ipopt, 0.2), "C3", xycoords=axes.get_xaxis_transform())
    axes.set(xlabel="time per instance, s", ylabel="gap of the bound to Ipopt's cost, %")
    axes.set_title(
        f"{found.case}: our proxy and solver beside Clarabel and Ipopt", parse_math=False
    )
    axes.margins(0.12)
    axes.grid(alpha=0.3)
    return figure


def plot(timings: Sequence[Timings]) -> Figure:
    """Time per instance against the number of buses."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for key in ("sdp", "ac", "eig", "proxy_1", "gradient", "cholesky", _BATCHED):
        if points := sorted((t.buses, t.warm[key]) for t in timings if key in t.warm):
            axes.loglog(*zip(*points, strict=True), "o-", label=LABELS[key])
    axes.set(xlabel="buses", ylabel="time per instance, s")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    return figure
