"""What a caller hands to a function that may be traced. Only shapes and types can be checked."""

from typing import Any

import jax.numpy as jnp

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid

_PARTS = dict.fromkeys(("voltage", "pd", "qd"), "bus") | dict.fromkeys(("pg", "qg"), "generator")


def instance_vector(grid: Grid, name: str, given: Any, source: str = "") -> Array:
    each = _PARTS.get(name, "DC line")
    size = {"bus": grid.n_bus, "generator": grid.n_gen, "DC line": grid.n_dcline}[each]
    if given is None and size:
        raise DcpError(f"{grid.name}: {source}{name} is needed, with a number for each {each}")
    try:
        values = jnp.asarray(() if given is None else given)
    except (TypeError, ValueError) as error:
        raise DcpError(f"{grid.name}: {source}{name} is not an array of numbers") from error
    kinds, number = ("fiuc", "complex") if name == "voltage" else ("fiu", "real")
    if values.shape != (size,) or values.dtype.kind not in kinds:
        raise DcpError(
            f"{grid.name}: {source}{name} must hold one {number} number per {each}, shape "
            f"({size},); got {values.dtype} of shape {values.shape}"
            + "; use jax.vmap for a batch"
            * (values.ndim > 1)
        )
    return values.astype(complex if name == "voltage" else float)
