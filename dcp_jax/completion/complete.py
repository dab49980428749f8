"""From any prediction to a feasible dual solution: the paper's Algorithm 1."""

from dataclasses import fields
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax import native
from dcp_jax.completion import bus_currents, cholesky, eig
from dcp_jax.completion.objective import Completed, load_value, safe_bound
from dcp_jax.completion.projection import project
from dcp_jax.completion.ties import tie_prices
from dcp_jax.completion.units import unit_multipliers
from dcp_jax.duals import Dual, DualPrediction
from dcp_jax.errors import DcpError
from dcp_jax.grid.invariants import checked_grid, holds
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import without_far_limits
from dcp_jax.kinks import norm
from dcp_jax.limits import BRANCH_FIELDS, multipliers_of
from dcp_jax.operators import Hermitian, flow_multipliers, network_matrix
from dcp_jax.xla.batching import batch_of_one
from dcp_jax.xla.indexing import sum_rows
from dcp_jax.xla.meshes import on_any_mesh, varying_with
from dcp_jax.xla.staging import xp
from dcp_jax.xla.tiling import in_tiles

Method = Literal["cholesky", "eig"]


def complete_dual(
    grid: Grid, prediction: DualPrediction, pd: Array, qd: Array, method: Method = "cholesky"
) -> Dual:
    """Complete a prediction to a feasible dual solution, whose `bound` is valid for (pd, qd).

    Pure, for one instance; works under `jit`, `vmap`, `grad`, `jvp`, `scan` and `shard_map`.

    Args:
        grid: closed over or traced. One that breaks an invariant, such as convex costs, raises
            `DcpError`; if it is traced, the bound is -inf instead. A limit far beyond reach, such
            as 1e9, counts as absent and gets no multiplier.
        prediction: any multipliers, in $/h per unit.
        pd, qd: (buses,) the load, per unit.
        method: "cholesky" repairs mu_w bus by bus in a sparse factorization. "eig" shifts it
            everywhere by a dense eigenvalue; without `mu_w` that is the paper's algorithm.
    """
    if method not in ("cholesky", "eig"):
        raise DcpError(f"unknown completion method {method!r}: use 'cholesky' or 'eig'")
    require_double_precision()
    grid = checked_grid(grid)
    prediction = checked_prediction(grid, prediction)
    load = _vector(grid, "pd", pd), _vector(grid, "qd", qd)
    arguments = without_far_limits(grid), prediction, *load, holds(grid)
    return on_any_mesh(partial(_complete, method=method), *arguments)


def checked_prediction(grid: Grid, prediction: DualPrediction) -> DualPrediction:
    """One instance's, with float64 arrays; or raise `DcpError`."""
    if not isinstance(prediction, DualPrediction):
        advice = ": give its `.prediction`" if isinstance(prediction, Dual) else ""
        raise DcpError(f"a DualPrediction is needed, not a {type(prediction).__name__}{advice}")
    arrays = {
        field.name: _vector(grid, field.name, getattr(prediction, field.name))
        for field in fields(prediction)
        if field.default is not None or getattr(prediction, field.name) is not None
    }
    return DualPrediction(**arrays)


@partial(jax.jit, static_argnames="method")
def _complete(
    grid: Grid, y: DualPrediction, pd: Array, qd: Array, valid: Array, method: Method
) -> Dual:
    arguments = grid, y, pd, qd, valid
    return in_tiles(partial(_complete_one, method=method), *varying_with(arguments, arguments))


def _complete_one(
    grid: Grid, y: DualPrediction, pd: Array, qd: Array, valid: Array, method: Method
) -> Dual:
    valid &= jnp.isfinite(sum(map(sum_rows, jax.tree.leaves(y))))
    dual = complete_columns(*batch_of_one((grid, y, pd, qd)), valid, method)
    return jax.tree.map(lambda x: x[..., 0], dual)


def complete_concrete(
    grid: Grid, y: DualPrediction, pd: Array, qd: Array, extra: Hermitian | None = None
) -> Dual:
    """`complete_dual` of checked NumPy arrays. With the C++ kernels, it compiles nothing.

    They are one instance's, or all have a trailing batch axis, of length 1 where it is shared.
    `extra` is a part of S that comes from further inequalities, whose constants the bound lacks.
    """
    if pd.ndim == 1:
        return jax.tree.map(
            lambda x: x[..., 0], complete_concrete(*batch_of_one((grid, y, pd, qd, extra)))
        )
    with np.errstate(all="ignore"), jax.enable_x64(True), jax.core.eval_context():
        valid = np.isfinite(sum(map(sum_rows, jax.tree.leaves(y))))
        complete = complete_columns if native.built() else _compiled_columns
        return jax.device_get(complete(without_far_limits(grid), y, pd, qd, valid, extra=extra))


def complete_columns(
    grid: Grid,
    y: DualPrediction,
    pd: Array,
    qd: Array,
    valid: Array,
    method: Method = "cholesky",
    extra: Hermitian | None = None,
) -> Dual:
    """The algorithm, on arrays with a trailing batch axis. The bound is -inf unless `valid`."""
    y, limits = project(grid, y, multipliers_of(grid, y))
    y = tie_prices(grid, y)
    matrix = network_matrix(grid, y, limits)
    if extra is not None:
        matrix = Hermitian(*map(xp.add, matrix, extra))
    sparsely = partial(cholesky.complete_voltages, scale=abs(load_value(y, pd, qd)))
    repair = eig.complete_voltages if method == "eig" else sparsely
    mu, price = bus_currents.complete_voltages(repair, grid, matrix, y, (pd, qd))
    bound = xp.where(valid, safe_bound(grid, Completed(y, limits, mu, price), pd, qd), -np.inf)
    return recover(grid, y, matrix, mu, bound)


_compiled_columns = jax.jit(complete_columns)


def recover(grid: Grid, y: DualPrediction, matrix: Hermitian, mu: Array, bound: Array) -> Dual:
    """Every variable of Model 3, from projected multipliers and a mu that makes S semidefinite."""
    lam_p_fr, lam_q_fr, lam_p_to, lam_q_to = flow_multipliers(grid, y)
    multipliers = {name: getattr(y, name) for name in BRANCH_FIELDS}
    for name in ("mu_angle_min", "mu_angle_max"):
        if multipliers[name] is None:
            multipliers[name] = xp.zeros_like(y.nu_p_fr)
    return Dual(
        bound=bound,
        lam_p=y.lam_p,
        lam_q=y.lam_q,
        lam_p_fr=lam_p_fr,
        lam_q_fr=lam_q_fr,
        lam_p_to=lam_p_to,
        lam_q_to=lam_q_to,
        nu_s_fr=norm(y.nu_p_fr, y.nu_q_fr),
        nu_s_to=norm(y.nu_p_to, y.nu_q_to),
        mu_w_min=xp.maximum(-mu, 0),
        mu_w_max=xp.maximum(mu, 0),
        s_diag=matrix.diagonal + mu,
        s_branch=matrix.real + 1j * matrix.imag,
        rho_bus=y.rho_bus,
        **multipliers,
        **unit_multipliers(grid, y),
    )


def require_double_precision(user: str = "the completion") -> None:
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise DcpError(
            f"{user} needs 64-bit floats: "
            'call jax.config.update("jax_enable_x64", True) at the start of your program'
        )


def _vector(grid: Grid, name: str, value: Array) -> Array:
    size, each = (grid.n_branch, "branch") if name in BRANCH_FIELDS else (grid.n_bus, "bus")
    array = jnp.asarray(value)
    if array.shape != (size,):
        raise DcpError(
            f"{name} has shape {array.shape}, not ({size},): one value per {each}; "
            "use jax.vmap for a batch"
        )
    if jnp.iscomplexobj(array):
        raise DcpError(f"{name} is complex: it must be real")
    return array.astype(jnp.float64)
