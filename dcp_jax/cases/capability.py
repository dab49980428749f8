"""MATPOWER's sloped limits on reactive power: capability curves and constant power factors."""

import numpy as np

from dcp_jax.cases.costs import Limits
from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import LARGEST, Table
from dcp_jax.grid import Capability

_MARGIN = 100  # a reactive box is cut at the lines' values for this many times the active limits


def has_constant_power_factor(p: Limits, q: Limits) -> np.ndarray:
    """MATPOWER's test: a unit that only consumes, with exactly one reactive limit of zero."""
    return (p[0] < 0) & (p[1] == 0) & ((q[0] == 0) != (q[1] == 0))


def read_capability(
    gen: Table, p: Limits, q: Limits, base: float, notes: Notes
) -> tuple[Capability | None, Limits]:
    """The lines, per unit, and reactive limits in MVAr that are finite wherever there is a line."""
    # `slope` and `offset` are (2, units): the lower line and the upper one. `ends` and `far` are
    # (2, 2, units): those lines' values at a low and at a high active power.
    first, second = (np.array([gen[f"QC{k}MIN"], gen[f"QC{k}MAX"]]) for k in (1, 2))
    span = gen["PC2"] - gen["PC1"]
    slope = (second - first) / span
    offset = first - slope * gen["PC1"]
    ends = offset + slope * np.array(p)[:, None]
    cuts = (np.abs(span) > 0) & ~np.array([ends[:, 0] <= q[0], ends[:, 1] >= q[1]]).all(axis=1)
    curve = cuts.any(axis=0)

    # The power factor is that of the corner where the load is largest.
    tied = has_constant_power_factor(p, q)
    slope, offset = np.where(tied, (q[0] + q[1]) / p[0], slope), np.where(tied, 0.0, offset)
    ends = offset + slope * np.array(p)[:, None]
    usable = (np.abs(ends) < LARGEST).all(axis=(0, 1)) & (tied | (span > 0))
    present = (cuts | tied) & usable
    has_line = present.any(axis=0)

    # A dual prices a line against a finite box. Cutting the box to what the lines allow changes
    # nothing, and the margin keeps it so when a scenario moves PMIN or PMAX.
    far = offset + slope * np.array([[[-1]], [[1]]]) * _MARGIN * np.abs(p).max(axis=0)
    qmin = np.where(has_line, np.maximum(q[0], far[:, 0].min(axis=0)), q[0])
    qmax = np.where(has_line, np.minimum(q[1], far[:, 1].max(axis=0)), q[1])
    gen.require(qmin <= qmax, "the capability curve lies outside the limits", "QMIN", "QMAX")
    gen.note(
        notes.warnings,
        (curve & tied) | ((curve | tied) & ~usable),
        "capability curve or constant power factor left out, as it needs finite numbers, "
        "PC1 < PC2, and only one of the two; bounds stay valid but may be weaker",
    )
    for mask, what in ((~tied, "PQ capability curve"), (tied, "constant power factor")):
        gen.note(
            notes.warnings,
            has_line & mask,
            f"{what} enforced, as in MATPOWER; PowerModels ignores it, so its cost can lie below "
            "these bounds",
        )
    if not has_line.any():
        return None, q
    offset, slope = (
        np.where(present, offset / base, [[-np.inf], [np.inf]]),
        np.where(present, slope, 0.0),
    )
    return Capability(offset[0], slope[0], offset[1], slope[1]), (qmin, qmax)
