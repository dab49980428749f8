"""Plots of an evaluation. They use no pyplot, so they need no screen and set no global state."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcp_jax.evaluation.assess import Evaluation
from dcp_jax.evaluation.metrics import GAP_FLOOR
from dcp_jax.gaps import gap, scale
from dcp_jax.grid.model import Array
from dcp_jax.io.files import atomic_write


def save_plots(evaluation: Evaluation, folder: Path) -> None:
    """Write each plot that the evaluation has data for, as a PNG file."""
    plots = {"training_curve": _training_curve}
    if evaluation.gaps["proxy"].instances:
        plots |= {"gap_distribution": _gap_distribution, "gap_vs_load": _gap_against_load}
        if len(evaluation.seconds) > 1:
            plots["gap_vs_time"] = _gap_against_time
    for name, draw in plots.items():
        figure = draw(evaluation)
        figure.suptitle(evaluation.grid.name, parse_math=False)
        save_figure(figure, folder / f"{name}.png")


def _new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(2.5 + 4.5 * panels, 4.2), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=130)


def _shown_gaps(evaluation: Evaluation) -> dict[str, Array]:
    """(instances,) raised to the floor, for a logarithmic axis; NaN where there is none."""
    gaps = {name: gap(bound, evaluation.truth.cost) for name, bound in evaluation.bounds.items()}
    return {
        name: np.where(np.isfinite(values), np.maximum(values, GAP_FLOOR), np.nan)
        for name, values in gaps.items()
        if np.isfinite(values).any()
    }


def _layer(name: str) -> int:
    """Where bounds coincide, the proxy's stay visible."""
    return 3 if name == "proxy" else 2


def _training_curve(evaluation: Evaluation) -> Figure:
    figure, (bounds, shortfall) = _new_figure(2)
    step, train, validation = (
        np.array([row.get(key) for row in evaluation.history], float)
        for key in ("step", "train_bound", "validation_bound")
    )
    # Older runs recorded a plain mean, which lies above a capped one and looks like overfitting.
    alike = np.array([row.get("train_capped", False) for row in evaluation.history]) & (step > 0)
    if alike.any():
        bounds.plot(step[alike], train[alike], ".-", color="C7", lw=0.8, label="training batches")
    bounds.plot(step, validation, ".-", label="validation")
    bounds.set(xlabel="step", ylabel="mean bound with the top quarter capped, $/h")
    bounds.ticklabel_format(axis="y", useOffset=False)
    bounds.legend()
    # Late progress is invisible on the bound's own scale.
    best = np.max(validation, initial=-np.inf, where=np.isfinite(validation))
    below = np.isfinite(validation) & (validation < best)
    if below.any():
        shortfall.semilogy(step[below], 100 * (best - validation[below]) / scale(best), ".-")
    shortfall.sharex(bounds)
    shortfall.set(xlabel="step", ylabel="validation bound below its best, %")
    return figure


def _gap_distribution(evaluation: Evaluation) -> Figure:
    figure, (axes,) = _new_figure()
    for name, gaps in _shown_gaps(evaluation).items():
        axes.ecdf(gaps[np.isfinite(gaps)], label=name, zorder=_layer(name))
    axes.set(xscale="log", xlabel="gap, %", ylabel="share of instances with at most this gap")
    figure.legend(loc="outside right center")
    return figure


def _gap_against_load(evaluation: Evaluation) -> Figure:
    figure, (axes,) = _new_figure()
    for name, gaps in _shown_gaps(evaluation).items():
        axes.plot(evaluation.total_load, gaps, ".", alpha=0.7, label=name, zorder=_layer(name))
    if len(unknown := evaluation.total_load[~np.isfinite(evaluation.truth.cost)]):
        along_the_edge = axes.get_xaxis_transform()
        axes.plot(unknown, 0.02 + 0 * unknown, "k|", transform=along_the_edge, label="no cost")
    axes.set(yscale="log", xlabel="total load, MW", ylabel="gap, %")
    figure.legend(loc="outside right center")
    return figure


def _gap_against_time(evaluation: Evaluation) -> Figure:
    """Baselines get a second panel, because a distant one would flatten the proxy's curve."""
    gaps, timed = evaluation.gaps, evaluation.seconds
    baselines = [name for name in gaps if name not in timed and gaps[name].instances]
    figure, panels = _new_figure(2 if baselines else 1)
    time = [1e3 * seconds for seconds in timed.values()]
    steps = [name.removeprefix("refine_").replace("proxy", "0") for name in timed]
    for axes in panels:
        axes.loglog(time, [gaps[k].geometric_mean for k in timed], "o-", label="geometric mean")
        axes.loglog(time, [max(gaps[k].worst, GAP_FLOOR) for k in timed], "s--", label="worst")
        top = axes.secondary_xaxis("top")
        top.set_xticks(time, steps)
        top.minorticks_off()
        top.set_xlabel("refinement steps")
        axes.set(xlabel="time per instance, ms", ylabel="gap, %")
    for number, name in enumerate(baselines):
        mean = gaps[name].geometric_mean
        # Dashes out of step keep baselines that coincide visible.
        dashes, label = (2 * number, (2, 2 * len(baselines))), f"{name}: {mean:.3g}%"
        panels[-1].axhline(mean, label=label, linewidth=2, color=f"C{2 + number}", linestyle=dashes)
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside right center")
    return figure
