"""What a caller asks of a dispatch, and how much work it may take."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Grid

MAX_REFINE = 1_000_000
MOST_SHED = 1e7  # $/MWh; beyond that the other costs are lost in rounding


@dataclass(frozen=True)
class Effort:
    """The keywords of `optimize` and `proxy.solve`."""

    gap: float | None = None
    shed: float | None = None
    time_limit: float | None = None
    workers: int | None = None
    refine: int = 0
    progress: bool = False
    thorough: bool = True  # whether an instance with no dispatch gets conic solves and Ipopt

    def __post_init__(self) -> None:
        for name, kind, fits, wanted in (
            ("gap", Real, lambda x: x >= 0, "a percentage of at least 0, or inf"),
            (
                "shed",
                Real,
                lambda x: 0 <= x <= MOST_SHED,
                f"a price from 0 to {MOST_SHED:g} $/MWh",
            ),
            ("time_limit", Real, lambda x: x > 0, "a positive number of seconds"),
            ("workers", Integral, lambda x: x >= 0, "a whole number of at least 0"),
        ):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, kind) and fits(value)):
                raise DcpError(f"{name} must be {wanted}, not {value!r}")

    def seconds(self, grid: Grid) -> float:
        """Of CPU time, for one instance."""
        return 60 + grid.n_bus / 50 if self.time_limit is None else float(self.time_limit)

    @property
    def shed_price(self) -> float:
        return np.inf if self.shed is None else float(self.shed)
