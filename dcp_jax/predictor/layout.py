"""Which multipliers a proxy predicts, and their order in its output vector."""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.completion.soc import bus_pairs
from dcp_jax.duals import DualPrediction
from dcp_jax.grid.model import Array, Grid
from dcp_jax.operators import Ends

Completion = Literal["cholesky", "eig", "soc"]


class Parts(NamedTuple):
    """The output vector, cut along its first axis."""

    lam_p: Array
    lam_q: Array
    voltage: Array  # cholesky: mu_w; eig: empty; soc: the log ratio of each bus pair
    nu_p: Array  # at `Layout.ends`
    nu_q: Array
    mu_angle: Array  # at `Layout.angles`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """Multipliers of limits that are not listed here are 0."""

    ends: Array  # branch ends, as positions in [from ends, to ends]
    angles: Array  # angle limits, as positions in [lower limits, upper limits]
    completion: Completion = field(metadata={"static": True})

    @classmethod
    def full(cls, grid: Grid, completion: Completion) -> "Layout":
        """Every limit that the grid has."""
        limited = np.isfinite(grid.smax), grid.convex_angle_limits
        ends, angles = (np.flatnonzero(np.tile(mask, 2)) for mask in limited)
        return cls(ends, angles, completion)

    def fits(self, grid: Grid) -> bool:
        """Whether it lists only limits that the grid has, each once. Bounds rely on that."""
        full = Layout.full(grid, self.completion)
        return all(
            np.array_equal(own, np.intersect1d(own, every))
            for own, every in ((self.ends, full.ends), (self.angles, full.angles))
        )

    def sizes(self, grid: Grid) -> Parts:
        voltage = grid.n_bus if self.completion == "cholesky" else 0
        if self.completion == "soc":
            voltage = len(bus_pairs(grid.topology).first)
        ends = len(self.ends)
        return Parts(grid.n_bus, grid.n_bus, voltage, ends, ends, len(self.angles))

    def split(self, grid: Grid, outputs: Array) -> Parts:
        ends = list(accumulate(self.sizes(grid)))
        return Parts(*(outputs[a:b] for a, b in zip([0, *ends], ends, strict=False)))

    def thermal(self, parts: Parts) -> Ends:
        return Ends(self.ends, parts.nu_p, parts.nu_q)

    def prediction(self, grid: Grid, parts: Parts) -> DualPrediction:
        """Spread outputs with a trailing batch axis over all branches."""

        def spread(values: Array, places: Array) -> list[Array]:
            zeros = jnp.zeros((2 * grid.n_branch, values.shape[-1]))
            return jnp.split(zeros.at[places].set(values) if len(places) else zeros, 2)

        p_fr, p_to = spread(parts.nu_p, self.ends)
        q_fr, q_to = spread(parts.nu_q, self.ends)
        lower, upper = spread(parts.mu_angle, self.angles) if len(self.angles) else (None, None)
        mu_w = parts.voltage if self.completion == "cholesky" else None
        return DualPrediction(parts.lam_p, parts.lam_q, p_fr, q_fr, p_to, q_to, mu_w, lower, upper)

    def outputs(self, y: DualPrediction) -> Array:
        """(outputs,) the listed multipliers of a complete prediction, for `cholesky`."""
        nu_p = np.concatenate([y.nu_p_fr, y.nu_p_to])[self.ends]
        nu_q = np.concatenate([y.nu_q_fr, y.nu_q_to])[self.ends]
        angle = np.concatenate([y.mu_angle_min, y.mu_angle_max])[self.angles]  # type: ignore[arg-type]
        return np.concatenate([y.lam_p, y.lam_q, y.mu_w, nu_p, nu_q, angle])  # type: ignore[arg-type]
