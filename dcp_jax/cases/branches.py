"""MATPOWER's branch rows as admittances and limits."""

import numpy as np

from dcp_jax.cases.report import Notes
from dcp_jax.cases.table import LARGEST, Table

_UNLIMITED_MVA = 1e10  # MATPOWER takes a rating from here up as no limit


def is_tie(branch: Table) -> np.ndarray:
    """Where a branch has no impedance, so that its two buses share one voltage."""
    z_fr, z_to = _impedances(branch)
    tie = (z_fr == 0) & (z_to == 0) & np.isin(branch["TAP"], (0, 1)) & (branch["SHIFT"] == 0)
    branch.require(
        tie | ((z_fr != 0) & (z_to != 0)),
        "zero impedance is modelled only without a tap ratio or phase shift; give the branch a "
        "reactance",
        "TAP",
        "SHIFT",
    )
    return tie


def _impedances(branch: Table) -> tuple[np.ndarray, np.ndarray]:
    z_fr = branch.finite("BR_R") + 1j * branch.finite("BR_X")
    return z_fr, z_fr + branch.optional("branch_r_asym") + 1j * branch.optional("branch_x_asym")


def admittances(branch: Table, tie: np.ndarray) -> np.ndarray:
    """(4, branches): y_ff, y_ft, y_tf and y_tt. A tie has only its charging."""
    shunt_fr = branch.optional("branch_g") + 1j * branch.finite("BR_B")
    shunt_to = shunt_fr + branch.optional("branch_g_asym") + 1j * branch.optional("branch_b_asym")
    ratio = branch.finite("TAP")
    branch.require(ratio >= 0, "the tap ratio is negative", "TAP")
    ratio = np.where(ratio == 0, 1.0, ratio)
    tap = ratio * np.exp(1j * np.radians(branch.finite("SHIFT")))
    y_fr, y_to = (np.where(tie, 0, 1 / z) for z in _impedances(branch))
    y = np.array(
        [(y_fr + shunt_fr / 2) / ratio**2, -y_fr / tap.conj(), -y_to / tap, y_to + shunt_to / 2]
    )
    ok = (np.abs(y) < LARGEST).all(axis=0)
    branch.require(ok, "the admittance overflows", "BR_R", "BR_X", "TAP")
    return y


def ratings(branch: Table, notes: Notes) -> np.ndarray:
    """(2, branches): limits on apparent power and on current, in MVA at 1 p.u.; inf for none."""
    limits = np.full((2, len(branch)), np.inf)
    for k, column in enumerate(["RATE_A"] + ["C_RATING_A"] * ("C_RATING_A" in branch.extra)):
        rating = branch[column]
        branch.require(~(rating < 0), "the rating is negative", column)
        branch.note(notes.warnings, np.isnan(rating), f"{column} is NaN, read as no limit")
        limits[k] = as_limit(rating)
    return limits


def as_limit(rating: np.ndarray) -> np.ndarray:
    """MATPOWER's ratings, in MVA, with inf for those that mean none."""
    return np.where((rating > 0) & (rating < _UNLIMITED_MVA), rating, np.inf)


def angle_limits(branch: Table, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Radians; infinite where there is no limit."""
    low, high = branch["ANGMIN"], branch["ANGMAX"]
    branch.require(branch.widths != 12, "the row has 12 columns: ANGMIN without ANGMAX")
    unknown = (branch.widths > 12) & (np.isnan(low) | np.isnan(high))
    branch.note(notes.warnings, unknown, "an angle limit is NaN, read as no limit")
    # MATPOWER 8 and PowerModels enforce a lone 0 and PYPOWER does not; this is the weaker reading.
    lone_zero = (low == 0) != (high == 0)
    branch.note(notes.warnings, lone_zero, "an angle limit of 0 on one side is read as no limit")
    low = np.where((low != 0) & (low > -360), low, -np.inf)
    high = np.where((high != 0) & (high < 360), high, np.inf)
    ok = (low <= high) & (low < 360) & (high > -360)
    branch.require(ok, "no angle lies within the limits", "ANGMIN", "ANGMAX")
    return np.radians(low), np.radians(high)
