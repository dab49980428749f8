"""What a family of limits must tell the completion and the proxy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from dcp_jax.grid.model import Array
from dcp_jax.kinks import positive_part
from dcp_jax.limits.sides import Sides
from dcp_jax.xla.staging import never, xp


class Term(NamedTuple):
    """What a multiplier of 1 adds to S[f, f], S[t, t] and S[f, t]. None stands for 0."""

    ff: Array | None
    tt: Array | None
    ft: Array  # complex; S[t, f] gets its conjugate


class Findings(NamedTuple):
    """What a brief training on the plain SDP shows, as positions in [first, second sides]."""

    standing_out: Mapping[str, Array]  # by family, the limits whose multipliers rose above noise
    violated: Callable[["Family"], Array]  # the limits that the relaxation often breaks
    loaded: Array  # the branch ends that seem to be at `smax`
    near_imax: Array  # and at `imax`
    changing: bool  # whether the grid changes between instances


class Family(ABC):
    """One kind of limit on branches. Its multiplier has one or more real components.

    Where a limit does not exist, every method must still give finite numbers.
    """

    name: str
    # For each component, the fields of `DualPrediction` that hold its two sides.
    fields: tuple[tuple[str, str], ...]
    strengthens = False  # whether the AC problem only implies it, so that it belongs to sdp+ alone
    is_rating = False  # whether it caps a branch's power or current
    limit = "limit"  # what an explanation calls it, or the limit that implies it

    def predicted(self, found: Findings, branches: int) -> Array:
        """The limits that get a multiplier in a proxy. Any that the grid lacks are dropped."""
        return found.violated(self) if self.strengthens else found.standing_out[self.name]

    @abstractmethod
    def exists(self, at: Sides) -> Array:
        """Where the grid has the limit."""

    @abstractmethod
    def terms(self, at: Sides) -> Sequence[Term]:
        """Each component's term in S."""

    @abstractmethod
    def allowance(self, at: Sides) -> Array:
        """The limit's right-hand side: the bound is charged this times `size`."""

    @abstractmethod
    def size(self, values: Sequence[Array], softness: Array | None = None) -> Array:
        """The length of projected multipliers, with any corner rounded off by `softness`."""

    def project(self, values: Sequence[Array], softness: Array | None = None) -> Sequence[Array]:
        """The nearest multipliers with the signs that the dual allows."""
        return values

    @abstractmethod
    def stake(self, at: Sides) -> Array:
        """Roughly what a multiplier of size 1 costs in $/h where its limit is far from binding."""

    def unit(self, at: Sides) -> Array:
        """The multiplier that training treats as comparable to a price of 1."""
        return 1.0

    def pull(self, at: Sides, flow: Array | None) -> Sequence[Array]:
        """How each component drives prices apart, where `flow` is the usual power into each end.

        It is the source that the component puts into the Laplacian of lam_p + j lam_q, at the
        limit's own end and negated at the other. It only helps training, and may be left out.
        """
        return ()


class Inequality(Family):
    """A limit V^H T V <= allowance, where T is its term. Its multiplier is at least 0."""

    def size(self, values: Sequence[Array], softness: Array | None = None) -> Array:
        return values[0]

    def project(self, values: Sequence[Array], softness: Array | None = None) -> Sequence[Array]:
        if softness is not None:
            return [positive_part(values[0], softness)]
        # Unlike a maximum's, this derivative is whole at 0, so an ascent can start there.
        return [xp.where(values[0] >= 0, values[0], 0.0)]


class Multipliers(NamedTuple):
    """The multipliers of some limits of one family."""

    family: Family
    at: Sides
    values: Sequence[Array]  # for each component, (limits, ...)

    def projected(self, softness: Array | None = None) -> "Multipliers":
        """With the allowed signs, and 0 where there is no limit. `softness` is in $/h."""
        values = self.family.project(self.values, self._scaled(softness))
        return self._replace(values=values).only_where(self.family.exists(self.at))

    def only_where(self, keep: Array) -> "Multipliers":
        if never(~keep):
            return self
        return self._replace(values=[xp.where(keep, x, 0.0) for x in self.values])

    def charge(self, softness: Array | None = None) -> Array:
        """(limits, ...) what projected multipliers take from the bound, in $/h."""
        return self.family.allowance(self.at) * self.family.size(
            self.values, self._scaled(softness)
        )

    def _scaled(self, softness: Array | None) -> Array | None:
        return None if softness is None else softness / self.family.stake(self.at)
