"""The network's flows as linear maps of voltage products, which all models share."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dcp_jax.duals import DualPrediction
from dcp_jax.formulation.units import select
from dcp_jax.grid.model import Array, Grid

NO_LIMIT = 1e100  # a rating from here up is left out, before its square can overflow


@dataclass(frozen=True)
class Network:
    """Real maps from a model's voltage variables. Branch ends are the from ends, then the to."""

    withdrawal: sparse.csr_array  # (2 buses, variables) into branches and shunts; active first
    limited: Array  # (limited ends,) the ends with a thermal limit
    smax: Array  # (limited ends,)
    flow: sparse.csr_array  # (ends, variables) complex, the power into every branch end


def scale_rows(weights: Array, matrix: sparse.csr_array) -> sparse.csr_array:
    matrix = matrix.tocsr()
    data = np.repeat(weights, np.diff(matrix.indptr)) * matrix.data
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def compact(matrix: sparse.sparray) -> sparse.csc_matrix:
    """Sorted columns without stored zeros, as both solvers want them."""
    columns = sparse.csc_matrix(matrix, copy=True)
    columns.eliminate_zeros()
    columns.sort_indices()
    return columns


def build_network(grid: Grid, w: sparse.csr_array, cross: sparse.csr_array) -> Network:
    """`w` maps the variables to |V|^2 per bus, and `cross` to V_f conj(V_t) per branch."""
    bus = np.r_[grid.topology.f_bus, grid.topology.t_bus]
    own = scale_rows(np.r_[grid.y_ff, grid.y_tt].conj(), w[bus])
    both_ways = sparse.vstack([cross, cross.conj()], format="csr")
    flow = own + scale_rows(np.r_[grid.y_ft, grid.y_tf].conj(), both_ways)
    withdrawal = select(bus, grid.n_bus).T @ flow + scale_rows(grid.y_shunt.conj(), w)
    smax = np.tile(grid.smax, 2)
    limited = np.flatnonzero(smax < NO_LIMIT)
    return Network(
        withdrawal=sparse.vstack([withdrawal.real, withdrawal.imag], format="csr"),
        limited=limited,
        smax=smax[limited],
        flow=flow,
    )


def spread(values: Array, indices: Array, size: int) -> Array:
    """Zeros, with `values` at `indices`."""
    result = np.zeros(size, np.asarray(values).dtype)
    result[indices] = values
    return result


def assemble_prediction(lam: Array, nu: Array, mu_w: Array, **on_branches: Array) -> DualPrediction:
    """From lam (2 buses,), complex nu (ends,), mu_w (buses,), and other fields by their names."""
    (lam_p, lam_q), (nu_fr, nu_to) = np.split(lam, 2), np.split(nu, 2)
    return DualPrediction(
        lam_p, lam_q, nu_fr.real, nu_fr.imag, nu_to.real, nu_to.imag, mu_w, **on_branches
    )


def from_polar(
    grid: Grid,
    voltage: Array,
    lam: Array,
    thermal: Array,
    rated: Array,
    magnitude: Array,
    angle: Array,
) -> DualPrediction:
    """Restate the AC model's multipliers for the relaxation's form of each constraint.

    `thermal` (ends,) multiplies |flow|^2, `rated` (ends,) |current|^2, `magnitude` (buses,) |V|,
    and `angle` (branches,) the angle difference; each is positive at an upper limit.
    """
    v_f, v_t = voltage[grid.topology.f_bus], voltage[grid.topology.t_bus]
    current = np.r_[grid.y_ff * v_f + grid.y_ft * v_t, grid.y_tf * v_f + grid.y_tt * v_t]
    nu = -2 * thermal * np.r_[v_f, v_t] * current.conj()
    angle = _ratio(angle, np.abs(v_f * v_t))
    mu_w = _ratio(magnitude, 2 * np.abs(voltage))
    others = {"mu_angle_min": np.maximum(-angle, 0.0), "mu_angle_max": np.maximum(angle, 0.0)}
    if grid.imax is not None:
        others["mu_current_fr"], others["mu_current_to"] = np.split(rated, 2)
    return assemble_prediction(lam, nu, mu_w, **others)


def _ratio(a: Array, b: Array) -> Array:
    """a / b, and 0 at a bus that has lost its voltage."""
    return np.divide(a, b, out=np.zeros(b.shape), where=b > 0)
