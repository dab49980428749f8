"""Charts that stretch to any width: the curves are SVG, and their labels are ordinary text."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dcp_jax.grid.model import Array
from dcp_jax.report.page import Html, tag

MOST_STEPS = 800  # of a curve; longer ones show the highest value of each run of rows
_WIDE = 20  # values that reach this many times their lower quartile get a logarithmic axis


def chart(curves: Mapping[tuple[str, str], Array], unit: str, across: Sequence[str]) -> Html:
    """Each key is a label and CSS classes, and each curve has a step for each value, or NaN.

    The labels `across` are spread evenly below.
    """
    known = np.concatenate([x[np.isfinite(x)] for x in curves.values()])
    height, ticks, is_log = _axis(known, next(iter(curves.values())))
    lines = (tag("div", tag("span", f"{x:,.10g}"), style=f"top:{height(x):.1f}%") for x in ticks)
    paths = (
        tag(f"path.{style}", d=_steps(height(_highest(x)), height(0) if "area" in style else None))
        for (_, style), x in curves.items()
    )
    keys = (tag("span", tag(f"i.{style}"), label) for label, style in curves)
    return tag(
        "figure",
        tag("figcaption", tag("b", unit + " (log)" * is_log), *keys),
        tag(
            "div.plot",
            *lines,
            tag("svg", *paths, viewBox="0 0 1000 100", preserveAspectRatio="none", role="img"),
        ),
        tag("div.across", *(tag("span", label) for label in across)),
    )


def _axis(values: Array, main: Array) -> tuple[Callable[[Array], Array], Array, bool]:
    """From values to their distance from the top in %, the ticks, and whether it is logarithmic."""
    low, high = values.min(initial=0), values.max(initial=0)
    sizes = abs(main[np.isfinite(main) & (main != 0)])
    typical, reach = np.quantile(sizes, 0.25) if sizes.size else np.inf, max(-low, high)
    is_log = bool(reach > _WIDE * typical)
    if is_log:  # and linear about 0, since a price may be negative
        top = np.ceil(np.log10(reach))
        knee = 10 ** max(np.floor(np.log10(typical)), top - 4)
        powers = 10 ** np.arange(np.log10(knee), top + 0.5)
        ticks = np.r_[-powers[powers < -10 * low][::-1], 0, powers[powers < 10 * high]]
    else:
        span = (high - low) or 1.0
        steps = 10 ** np.floor(np.log10(span / 5)) * np.array([1, 2, 5, 10])
        step = steps[steps >= span / 5][0]
        ticks = step * np.arange(np.floor(low / step), max(np.ceil(high / step), 1) + 0.5)

    def scaled(x: Array) -> Array:
        return np.arcsinh(2 * x / knee) if is_log else x

    bottom, top = scaled(min(ticks[0], low)), scaled(max(ticks[-1], high))
    return lambda x: 100 * (top - scaled(x)) / (top - bottom), ticks + 0.0, is_log


def _highest(values: Array) -> Array:
    starts = np.linspace(0, len(values), min(len(values), MOST_STEPS), endpoint=False)
    return np.fmax.reduceat(values, starts.astype(int))


def _steps(heights: Array, floor: float | None) -> str:
    """A path that breaks at each NaN, and is closed along `floor` if there is one."""
    edges, known, parts = np.linspace(0, 1000, len(heights) + 1), np.isfinite(heights), []
    for start, end in np.flatnonzero(np.diff(np.r_[False, known, False])).reshape(-1, 2):
        parts.append(f"M{edges[start]:.1f} {heights[start] if floor is None else floor:.1f}")
        parts += [f"V{heights[k]:.1f}H{edges[k + 1]:.1f}" for k in range(start, end)]
        parts += [] if floor is None else [f"V{floor:.1f}Z"]
    return "".join(parts)


def strip(marks: Mapping[tuple[str, str], Array]) -> Html:
    """A band that shows which rows each mask holds. Later ones are drawn over earlier ones."""
    paths = (
        tag(f"path.area.{tone}", d=_steps(_highest(np.where(mask, 0.0, np.nan)), 100))
        for (_, tone), mask in marks.items()
    )
    keys = (tag("span", tag(f"i.{tone}"), label) for (label, tone), x in marks.items() if x.any())
    band = tag("svg", *paths, viewBox="0 0 1000 100", preserveAspectRatio="none", role="img")
    return tag("figure", tag("div.strip", band), tag("figcaption.under", *keys))
