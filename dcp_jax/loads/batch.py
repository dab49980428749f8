"""A caller's loads and changes, checked and brought to one batch of instances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion.complete import require_double_precision
from dcp_jax.errors import DcpError
from dcp_jax.grid.changes import Changes, check_changes
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads.checks import check_loads
from dcp_jax.xla.staging import array_module


class Batch(NamedTuple):
    """Every array has a row per instance."""

    pd: Array
    qd: Array
    changes: Changes

    def take(self, rows: Any) -> "Batch":
        return Batch(self.pd[rows], self.qd[rows], self.changes.take(rows))

    @property
    def is_traced(self) -> bool:
        return _is_traced(self.pd, self.qd, *self.changes.given.values())


def as_batch(
    grid: Grid, pd: Any, qd: Any, changes: Changes | None, traceable: bool = False
) -> tuple[Batch, bool]:
    """(the instances, whether the caller gave a single one), or raise `DcpError`."""
    given = list(changes.given.values()) if isinstance(changes, Changes) else []
    if not _is_traced(pd, qd, *given):
        pd, qd = check_loads(grid, pd, qd)
    elif traceable:
        require_double_precision()
        pd, qd = jnp.asarray(pd), jnp.asarray(qd)
        like = [np.zeros(x.shape, complex if jnp.iscomplexobj(x) else float) for x in (pd, qd)]
        check_loads(grid, like[0], like[1])
        pd, qd = pd.astype(float), qd.astype(float)
    else:
        raise DcpError("this call needs concrete arrays: make it outside jit, vmap and grad")
    if changes is None:
        return Batch(
            pd.reshape(-1, grid.n_bus), qd.reshape(-1, grid.n_bus), Changes()
        ), pd.ndim == 1
    count = next((len(x) for x in (pd, *given) if _has_rows(x)), None)
    changes = check_changes(grid, changes, count)

    def rows(x: Array) -> Array:
        if count is None:
            return x[None]
        return x if x.ndim == 2 else array_module(x).broadcast_to(x, (count, len(x)))

    changes = Changes(**{name: rows(x) for name, x in changes.given.items()})
    return Batch(rows(pd), rows(qd), changes), count is None


def _is_traced(*values: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in values)


def _has_rows(values: Any) -> bool:
    if isinstance(values, list | tuple):  # it may be ragged, which `check_changes` reports
        return bool(values) and np.iterable(values[0])
    return np.ndim(values) == 2
