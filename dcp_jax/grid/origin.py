"""What a grid remembers of the file that it was read from. No bound depends on it."""

from dataclasses import dataclass

from dcp_jax.errors import DcpError


@dataclass(frozen=True, eq=False)
class Origin:
    """Any two are equal, so grids that differ only in origin are the same pytree to JAX.

    A grid that comes out of a compiled function may therefore carry another grid's origin.
    """

    warnings: tuple[str, ...] = ()  # where the grid may differ from what its author meant
    # The file's own number for each part in service: a MATPOWER row from 1. None if unknown.
    branch_rows: tuple[int, ...] | None = None
    gen_rows: tuple[int, ...] | None = None
    dcline_rows: tuple[int, ...] | None = None
    areas: tuple[int, ...] | None = None  # of each bus
    merged: tuple[tuple[int, int], ...] = ()  # (a bus number that was merged away, its new one)
    # (bus number, pd, qd) per unit for each member of a merged bus, the surviving one included
    merged_loads: tuple[tuple[int, float, float], ...] = ()
    # The grid was stored without its origin. Unlike a grid built by a program, it did come from a
    # file, whose row numbers are not its positions if any row was out of service.
    lost: bool = False
    base_kv: tuple[float, ...] | None = None  # of each bus; 0 where the file gives none

    def require_rows(self) -> None:
        """Call this before taking a user's number as a branch's, generator's or DC line's row."""
        if self.lost:
            raise DcpError(
                "this run was stored without the row numbers of its case file, so branches and "
                "generators cannot be named by row; train a new run on the case"
            )

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)
