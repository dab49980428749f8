"""Lists of outages, and the instances that they make of one load."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid import Array, Changes, Grid
from dcp_jax.grid.changes import unchanged
from dcp_jax.loads.batch import Batch, as_batch

INTACT = -1  # in place of an outage's position in its list: no further outage


@dataclass(frozen=True)
class Outages:
    """A part is a position, counting a grid's branches and then its generators."""

    parts: Sequence[Sequence[int]]  # for each outage, all that go out together
    names: Sequence[str] | None = None

    @classmethod
    def single(cls, grid: Grid) -> "Outages":
        """Each branch, and then each generator."""
        return cls([(part,) for part in range(grid.n_branch + grid.n_gen)])

    def screened(self, grid: Grid, changes: Changes) -> Array:
        """The positions of those that take out anything more than one instance's changes do."""
        live = _in_service(grid, changes)
        for part in (part for parts in self.parts for part in parts):
            if not (isinstance(part, Integral) and 0 <= part < len(live)):
                raise DcpError(f"a part is a position from 0 to {len(live) - 1}, not {part!r}")
        return np.flatnonzero([any(live[part] for part in parts) for parts in self.parts])

    def applied(self, grid: Grid, instance: tuple[Array, Array, Changes], which: Array) -> Batch:
        """One checked instance, repeated with each of these outages as well."""
        pd, qd, changes = instance
        live = np.tile(_in_service(grid, changes), (len(which), 1))
        for row in np.flatnonzero(which != INTACT):
            live[row, list(self.parts[which[row]])] = False
        branches, gens = np.hsplit(live, [grid.n_branch])
        return as_batch(grid, pd, qd, replace(changes, branch_status=branches, gen_status=gens))[0]

    def columns(self, grid: Grid) -> dict[str, Array]:
        """What each outage is, in the case's own numbers and names."""
        at, buses = grid.topology, grid.bus_ids
        kinds = ["branch"] * grid.n_branch + ["generator"] * grid.n_gen
        numbers = np.r_[grid.branch_ids, grid.gen_ids].tolist()
        of_parts = {
            "outage": [*kinds, "contingency"],
            "number": [*numbers, None],
            "bus": [*buses[np.r_[at.f_bus, at.gen_bus]].tolist(), None],
            "to_bus": [*buses[at.t_bus].tolist(), *[None] * (grid.n_gen + 1)],
        }
        if any(names := part_names(grid)):
            of_parts["name"] = [*names, ""]
        only = [parts[0] if len(parts) == 1 else -1 for parts in self.parts]
        columns = {key: np.array(values, object)[only] for key, values in of_parts.items()}
        if self.names is not None:
            listed = ("; ".join(f"{kinds[k]} {numbers[k]}" for k in parts) for parts in self.parts)
            columns |= {"name": np.array(self.names, object), "parts": np.array([*listed], object)}
        return columns


def part_names(grid: Grid) -> list[str]:
    """The case's name for each part, or ""."""
    found: list[str] = []
    for kind, count in (("branch", grid.n_branch), ("generator", grid.n_gen)):
        found.extend([""] * count if (names := grid.names(kind)) is None else names)
    return found


def _in_service(grid: Grid, changes: Changes) -> Array:
    given = unchanged(grid) | changes.given
    return np.concatenate([given["branch_status"], given["gen_status"]])
