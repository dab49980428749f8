"""Outages, new limits and new costs, as changes that keep a grid's shapes."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Capability, Generators, Grid
from dcp_jax.xla.batching import batch_of_one
from dcp_jax.xla.staging import array_module, refusing_derivatives


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Changes:
    """What differs from the grid. Every field is optional, and may have a leading batch axis."""

    branch_status: Array | None = None  # (branches,) true or 1 = in service
    gen_status: Array | None = None  # (generators,)
    pmin: Array | None = None  # (generators,) per unit, in place of the grid's
    pmax: Array | None = None
    cost_factor: Array | None = None  # (generators,) >= 0, multiplies each whole cost curve
    smax: Array | None = None  # (branches,) per unit, in place of the grid's; inf for no limit
    vmin: Array | None = None  # (buses,) likewise
    vmax: Array | None = None  # finite

    @property
    def given(self) -> dict[str, Array]:
        """The fields that are not None."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def take(self, rows: Any) -> "Changes":
        """The instances `rows` of a batch. A field with no batch axis holds for all of them."""
        return Changes(**{k: x[rows] if x.ndim == 2 else x for k, x in self.given.items()})

    def require_only(self, handled: Collection[str], by: str) -> None:
        """Refuse any other field. To drop one would be to answer for another problem."""
        if unknown := sorted(self.given.keys() - handled):
            raise DcpError(f"{by} cannot apply a change of {unknown[0]}")


class ChangeField(NamedTuple):
    """What one field of `Changes` holds."""

    part: str  # "bus", "branch" or "generator": what each of its values belongs to
    kind: str  # a "status", a "limit" in per unit, or a "factor"
    usual: Callable[[Grid], Array]  # the values that change nothing


# Checks, readers and writers follow this table. Code that gives a field its meaning lists the ones
# that it handles, and calls `require_only`.
CHANGE_FIELDS = {
    "branch_status": ChangeField("branch", "status", lambda grid: np.ones(grid.n_branch, bool)),
    "gen_status": ChangeField("generator", "status", lambda grid: np.ones(grid.n_gen, bool)),
    "pmin": ChangeField("generator", "limit", lambda grid: grid.gen.pmin),
    "pmax": ChangeField("generator", "limit", lambda grid: grid.gen.pmax),
    "cost_factor": ChangeField("generator", "factor", lambda grid: np.ones(grid.n_gen)),
    "smax": ChangeField("branch", "limit", lambda grid: grid.smax),
    "vmin": ChangeField("bus", "limit", lambda grid: grid.vmin),
    "vmax": ChangeField("bus", "limit", lambda grid: grid.vmax),
}
_OF_GRID = ("smax", "vmin", "vmax")  # the fields that replace those of `Grid` itself
_ON_OR_OFF = (
    "{} is on or off, and has no derivative. Compare both, as `screen` does, or scale the grid's "
    "admittances or limits and differentiate in those"
)
# The values that a field, or else its kind, may hold: in words, and as a test that NaN fails.
_NOT_NEGATIVE = "finite and at least 0", lambda x: (x >= 0) & (x < np.inf)
_ALLOWED: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "status": ("0 or 1", lambda x: (x == 0) | (x == 1)),
    "limit": ("a number", lambda x: ~np.isnan(x)),
    "factor": _NOT_NEGATIVE,
    "smax": ("at least 0, or inf for no limit", lambda x: x >= 0),
    "vmin": _NOT_NEGATIVE,
    "vmax": _NOT_NEGATIVE,
}


def unchanged(grid: Grid) -> dict[str, Array]:
    """For each field of `Changes`, the values that change nothing."""
    return {name: field.usual(grid) for name, field in CHANGE_FIELDS.items()}


def apply_changes(grid: Grid, changes: Changes | None) -> Grid:
    """The grid of one changed instance, with the same shapes. Pure and traceable.

    A branch that is out has no admittance and no limits. A generator that is out produces nothing
    and costs nothing, whatever new limits it was given.
    """
    return changed_grid(grid, check_changes(grid, changes))


def changed_grid(grid: Grid, changes: Changes) -> Grid:
    """`apply_changes` without its checks. All arrays may share a trailing batch axis."""
    changes.require_only(
        ("branch_status", "gen_status", "pmin", "pmax", "cost_factor", *_OF_GRID), "apply_changes"
    )
    grid = replace(grid, **{name: x for name, x in changes.given.items() if name in _OF_GRID})
    xp = array_module(grid, changes)
    if changes.branch_status is not None:
        absent = {"smax": np.inf, "imax": np.inf, "angmin": -np.inf, "angmax": np.inf}
        absent |= dict.fromkeys(("y_ff", "y_ft", "y_tf", "y_tt"), 0.0)
        grid = replace(grid, **_unless_out(grid, absent, changes.branch_status))
    limits = {name: x for name, x in changes.given.items() if name in ("pmin", "pmax")}
    gen, factor = replace(grid.gen, **limits), changes.cost_factor
    if changes.gen_status is not None:
        gen = _switched(gen, changes.gen_status)
        factor = xp.where(changes.gen_status != 0, 1.0 if factor is None else factor, 0.0)
    if factor is not None:
        scaled = {name: getattr(gen.cost, name) * factor for name in ("c0", "c1", "c2")}
        gen = replace(gen, cost=replace(gen.cost, kink=gen.cost.kink * factor[:, None], **scaled))
    return replace(grid, gen=gen)


def changed_columns(grid: Grid, changes: Changes) -> Grid:
    """The grid with a trailing axis: the batch where (batch, parts) changes reach, else 1."""
    return changed_grid(batch_of_one(grid), jax.tree.map(lambda x: x.T, changes))


def _switched(gen: Generators, status: Array) -> Generators:
    idle = _unless_out(gen, dict.fromkeys(("pmin", "pmax", "qmin", "qmax"), 0.0), status)
    if gen.capability is not None:
        lines = {"low": -np.inf, "low_slope": 0.0, "high": np.inf, "high_slope": 0.0}
        idle["capability"] = Capability(**_unless_out(gen.capability, lines, status))
    return replace(gen, **idle)


def _unless_out(part: Any, when_out: dict[str, float], status: Array) -> dict[str, Array]:
    """The named arrays of `part`, with the given values where the status is 0."""
    xp = array_module(part, status)
    return {
        name: xp.where(status != 0, getattr(part, name), value)
        for name, value in when_out.items()
        if getattr(part, name) is not None
    }


def check_changes(
    grid: Grid, changes: Changes | None, batch: int | None = None, source: str = "changes"
) -> Changes:
    """Return the changes as arrays, statuses boolean and the rest float64, or raise `DcpError`.

    With `batch`, a field may have that many rows. Of traced arrays only the shapes are checked.
    """
    if changes is None:
        return Changes()
    if not isinstance(changes, Changes):
        raise DcpError(f"{source} must be a dcp_jax.Changes, not {type(changes).__name__}")
    changes.require_only(CHANGE_FIELDS, source)
    given = changes.given.items()
    checked = Changes(**{name: _checked(grid, name, x, batch, source) for name, x in given})
    running = True if checked.gen_status is None else checked.gen_status
    for what, names, counts in (
        ("output", ("pmin", "pmax"), running),
        ("voltage", ("vmin", "vmax"), True),
    ):
        if not checked.given.keys() & names:
            continue
        low, high = itemgetter(*names)(unchanged(grid) | checked.given)
        if not _traced(low, high, counts):
            empty = np.asarray(((low > high) | (low == np.inf) | (high == -np.inf)) & counts)
            if empty.any():
                place = _place(grid, names[0], empty)
                raise DcpError(f"{source}: no {what} lies between {' and '.join(names)} {place}")
    return checked


def _traced(*arrays: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in arrays)


def _checked(grid: Grid, name: str, given: Any, batch: int | None, source: str) -> Array:
    try:
        values = given if _traced(given) else np.asarray(given)
    except (TypeError, ValueError) as error:
        raise DcpError(f"{source}: {name} is not an array of numbers: {error}") from error
    each, kind, usual = CHANGE_FIELDS[name]
    size = len(usual(grid))
    shapes = [(size,)] if batch is None else [(size,), (batch, size)]
    if values.shape not in shapes or values.dtype.kind not in "bfiu":
        raise DcpError(
            f"{source}: {name} must hold a real number for each {each} in service, shape "
            f"{' or '.join(map(str, shapes))}; got {values.dtype} of shape {values.shape}"
        )
    if not (_traced(values) or values.dtype == bool):
        wanted, allows = _ALLOWED.get(name, _ALLOWED[kind])
        if (bad := ~allows(values)).any():
            place = _place(grid, name, bad)
            raise DcpError(f"{source}: {name} must be {wanted}, not {values[bad][0]} {place}")
    if kind == "status":
        values = refusing_derivatives(values, _ON_OR_OFF.format(name))
    return values.astype(bool if kind == "status" else float, copy=False)


def _place(grid: Grid, name: str, bad: Array) -> str:
    *row, column = np.argwhere(bad)[0]
    part = CHANGE_FIELDS[name].part
    return f"at {part} {grid.ids(part)[column]}" + "".join(f" in instance {k + 1}" for k in row)
