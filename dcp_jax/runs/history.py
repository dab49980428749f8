"""What the rows of a run's metrics say of its training."""

from collections.abc import Sequence
from typing import Any

from dcp_jax.gaps import gap


def kept_checkpoint(metrics: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The row of the checkpoint whose model the run keeps."""
    return [row for row in metrics if row["improved"]][-1]


def late_gain(metrics: Sequence[dict[str, Any]]) -> float:
    """In %, of the validation bounds over the last quarter of the steps."""
    if not metrics:
        return 0.0
    last = metrics[-1]
    earlier = [row for row in metrics if row["step"] <= 0.75 * last["step"]][-1]
    key = "lower_half" if "lower_half" in earlier else "validation_bound"
    return float(gap(earlier[key], last[key]))
