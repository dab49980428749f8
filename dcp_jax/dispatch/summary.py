"""How a batch of dispatches compares with reference solutions."""

from dataclasses import dataclass

import numpy as np

from dcp_jax.dispatch.result import FALLBACKS, DispatchResult
from dcp_jax.grid.model import Array

MATCH = 1e-5  # a cost no further above the reference's than this, relative, matches it


@dataclass(frozen=True)
class DispatchSummary:
    """A figure is NaN where no instance has what it needs."""

    instances: int
    solved: int
    infeasible: int  # proved
    failed: int
    # Shares in %, of the instances that have a reference cost.
    solved_percent: float
    without_fallback_percent: float
    cost_matches_percent: float
    worst_cost_excess: float  # above the reference's cost, relative to it
    median_gap_percent: float  # proven, of the solved instances
    worst_gap_percent: float
    # The distance from the reference's prices in $/MWh, over all buses of the solved instances.
    mean_price_error: float
    worst_price_error: float

    def __str__(self) -> str:
        text = (
            f"Dispatch of {self.instances} instances: {self.solved} solved, {self.infeasible} "
            f"proved infeasible, {self.failed} failed."
        )
        if self.solved:
            median, worst = self.median_gap_percent, self.worst_gap_percent
            text += f" Proven gap: median {median:.3g}%, worst {worst:.3g}%."
        if not np.isnan(self.solved_percent):
            text += (
                f" Of those with a reference cost, {self.solved_percent:.4g}% are solved, "
                f"{self.without_fallback_percent:.4g}% without Ipopt, and "
                f"{self.cost_matches_percent:.4g}% within {MATCH:g} of that cost or below it"
            )
            known = not np.isnan(self.worst_cost_excess)
            text += f" (worst: {self.worst_cost_excess:+.1e})." if known else "."
        if not np.isnan(self.mean_price_error):
            mean, worst = self.mean_price_error, self.worst_price_error
            text += f" Error of the prices: mean {mean:.2g}, worst {worst:.2g} $/MWh."
        return text


def summarize_dispatch(
    result: DispatchResult, cost: Array, price: Array | None = None
) -> DispatchSummary:
    """Compare with reference costs (instances,) and prices (instances, buses); NaN is unknown."""
    solved, known = result.status == "solved", np.isfinite(cost)
    excess = (result.cost - cost) / np.maximum(np.abs(cost), 1.0)
    error = np.abs(result.price - (np.nan if price is None else price))

    def share(where: Array) -> float:
        return float(100 * where[known].mean()) if known.any() else np.nan

    def of_known(values: Array, statistic: str) -> float:
        values = values[~np.isnan(values)]
        return float(getattr(np, statistic)(values)) if values.size else np.nan

    return DispatchSummary(
        instances=len(solved),
        solved=int(solved.sum()),
        infeasible=int((result.status == "infeasible").sum()),
        failed=int((result.status == "failed").sum()),
        solved_percent=share(solved),
        without_fallback_percent=share(solved & ~np.isin(result.path, FALLBACKS)),
        cost_matches_percent=share(excess <= MATCH),
        worst_cost_excess=of_known(excess, "max"),
        median_gap_percent=of_known(result.gap_percent, "median"),
        worst_gap_percent=of_known(result.gap_percent, "max"),
        mean_price_error=of_known(error, "mean"),
        worst_price_error=of_known(error, "max"),
    )
