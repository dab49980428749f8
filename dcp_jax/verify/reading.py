"""The arrays that the verifier is given, as NumPy's doubles of the right shapes."""

from dataclasses import fields, replace

import numpy as np

from dcp_jax.duals import Dual
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid


def _part(name: str) -> str:
    """What a dual variable or a load has one value for."""
    if name.startswith(("mu_pg", "mu_qg", "mu_capability")):
        return "generator"
    if name.endswith(("_fr", "_to", "_branch")) or name.startswith(("mu_angle", "mu_cut")):
        return "branch"
    return "instance" if name == "bound" else "bus"


def read_array(grid: Grid, name: str, given: Array, optional: bool = False) -> Array:
    sizes = {"generator": (grid.n_gen,), "branch": (grid.n_branch,), "bus": (grid.n_bus,)}
    shape = sizes.get(_part(name), ())
    values = np.zeros(shape) if optional and given is None else np.asarray(given)
    if values.shape != shape or values.dtype.kind not in ("fiuc" if name == "s_branch" else "fiu"):
        raise DcpError(
            f"{grid.name}: verify_dual takes one instance, whose {name} holds numbers of shape "
            f"{shape}; got {values.dtype} of shape {values.shape}"
        )
    return np.asarray(values, np.complex128 if np.iscomplexobj(values) else np.float64)


def read_dual(grid: Grid, dual: Dual) -> Dual:
    """The dual with every field an array: zeros stand for None."""
    if not isinstance(dual, Dual):
        raise DcpError(
            f"{grid.name}: a Dual is needed, as complete_dual returns, not {type(dual).__name__}"
        )
    given = [(f.name, getattr(dual, f.name), f.default is None) for f in fields(Dual)]
    return Dual(*(read_array(grid, *field) for field in given))


def zero_dual(grid: Grid) -> Dual:
    return Dual(*(read_array(grid, field.name, None, optional=True) for field in fields(Dual)))


def restricted(dual: Dual, branches: Array, generators: Array) -> Dual:
    """The variables of the branches and generators that the masks select."""
    masks = {"branch": branches, "generator": generators}
    names = [field.name for field in fields(Dual) if _part(field.name) in masks]
    return replace(dual, **{name: getattr(dual, name)[masks[_part(name)]] for name in names})
