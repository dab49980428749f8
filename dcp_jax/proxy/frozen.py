"""Copies that cannot be edited, of what a bound was computed for."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.storage import grid_digest


def refuse_edit(what: str) -> DcpError:
    return DcpError(
        f"{what} cannot be edited: its bounds hold only for the grid as it was. For outages, "
        "generator limits or costs, pass changes=dcp_jax.Changes(...) to bound. For anything else, "
        "edit a grid from load_case, and train on it or complete a dual on it"
    )


class _Frozen(np.ndarray):
    """A read-only array whose error says what to do instead. Its copies are free to edit."""

    def _require_editable(self) -> None:
        if not self.flags.writeable:
            raise refuse_edit("an array of a proxy or of Cuts")

    def __setitem__(self, key: Any, value: Any) -> None:
        self._require_editable()
        super().__setitem__(key, value)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        # NumPy's `ufunc.at` would write even to a read-only array.
        for target in inputs[:1] if method == "at" else options.get("out", ()):
            if isinstance(target, _Frozen):
                target._require_editable()
        inputs, options = jax.tree.map(_plain, (inputs, options))
        return getattr(ufunc, method)(*inputs, **options)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.array(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, _Frozen) else value


def frozen(array: Array) -> Array:
    """Its memory is a `bytes` object, so nobody can make it writable again."""
    array = np.asarray(array)
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape).view(_Frozen)


def frozen_grid(grid: Grid) -> Grid:
    """The nominal load stays editable, since no bound depends on it."""
    return replace(jax.tree.map(frozen, grid), pd=np.array(grid.pd), qd=np.array(grid.qd))


def fingerprint(grid: Grid) -> str:
    """A hash of everything that a bound depends on."""
    return grid_digest(replace(grid, pd=np.zeros(0), qd=np.zeros(0)))


def same_but_for_loads(old: Grid, new: Grid, what: str) -> Grid:
    """`new`, frozen, if it differs from `old` in nothing but its nominal load and its name."""
    if not isinstance(new, Grid) or fingerprint(new) != fingerprint(old):
        raise refuse_edit(what)
    return frozen_grid(new)
