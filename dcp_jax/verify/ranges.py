"""Inequalities that hold where the power p + j q into each branch's from end lies in a box.

With w = |V_f|^2 and l = |I_f|^2, every AC point has w l = p^2 + q^2. The right side lies below
its secants over the box. The left lies above its tangent plane at (w, l) = (a, b) wherever
(w - a) (l - b) >= 0, so at the lowest and at the highest corner of their ranges:

    a l + b w - a b <= (p_min + p_max) p - p_min p_max + (q_min + q_max) q - q_min q_max
"""

from collections.abc import Mapping

import numpy as np

from dcp_jax.grid.model import Array, Grid
from dcp_jax.verify.inequalities import Added, Form
from dcp_jax.verify.rounding import EPS, STEPS


def range_terms(grid: Grid, mu: Mapping[str, Array], box: Array, own_box: Array) -> Added:
    """What the multipliers add to the Lagrangian.

    The boxes are (lower and upper, p and q, branches). The secants are taken over `box`, and the
    limits themselves are those of `own_box`, which lies within it.
    """
    f, (low, high) = grid.topology.f_bus, box
    w = np.array([grid.vmin[f], grid.vmax[f]]) ** 2
    nearest, farthest = np.clip(0.0, low, high), np.maximum(abs(low), abs(high))
    least = np.where(w[1] > 0, (nearest**2).sum(axis=0) / w[1], 0.0) * (1 - STEPS * EPS)
    most = (farthest**2).sum(axis=0) / w[0] * (1 + STEPS * EPS)

    secants = np.array([mu["mu_secant_min"], mu["mu_secant_max"]])
    at_low, at_high = (np.array([mu[f"mu_p_{x}"], mu[f"mu_q_{x}"]]) for x in ("min", "max"))
    weight, on_w = secants.sum(axis=0), _times(secants, np.array([least, most]))
    # Each list holds the terms of one coefficient.
    constant = [-on_w * w, _times(weight, low * high)]
    constant += [_times(at_low, own_box[0]), -_times(at_high, own_box[1])]
    of_flows = np.array([at_high, -at_low, -_times(weight, low), -_times(weight, high)])
    of_l = (secants * w).sum(axis=0)

    a, b = grid.y_ff, grid.y_ft
    c, c_size = np.array([1, 1j]) @ of_flows.sum(axis=0), abs(of_flows).sum(axis=(0, 1))
    value = Form(
        np.sum(constant, axis=(0, 1)),
        on_w.sum(axis=0) + of_l * abs(a) ** 2 + (c * a).real,
        of_l * abs(b) ** 2,
        of_l * a.conj() * b + c * b / 2,
    )
    size = Form(
        np.abs(constant).sum(axis=(0, 1)),
        on_w.sum(axis=0) + of_l * abs(a) ** 2 + c_size * abs(a),
        value.at_to,
        of_l * abs(a * b) + c_size * abs(b) / 2,
    )
    return Added(value, Form(*(2 * x for x in size)))  # these terms take more roundings than most


def _times(multiplier: Array, limit: Array) -> Array:
    """An infinite limit counts only if it has a multiplier, and then spoils the bound."""
    return np.where(multiplier != 0, multiplier * limit, 0.0)
