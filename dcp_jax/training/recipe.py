"""The numbers that shape a training. docs/training.md says what each part is worth."""

from collections.abc import Sized
from dataclasses import dataclass

from dcp_jax.grid import Grid
from dcp_jax.predictor.layout import Completion, Layout


@dataclass(frozen=True)
class Paces:
    """How fast raw outputs that are 0 move, relative to a price, and how that grows with them."""

    voltage: float = 0.1
    root: float = 0.3  # of a multiplier on a bus current
    limit: float = 1.0
    cover: float = 0.05  # times the branch's angle at its rating
    size: float = 1e-3  # of the price; a price this large moves 1.4 times as fast as at 0
    most: float = 300.0


@dataclass(frozen=True)
class Survey:
    """The rough trainings that show which limits matter, and how many of them are kept."""

    rank: int = 7
    block: int = 64
    paces: Paces = Paces(limit=0.1)  # it has every limit, and most are slack
    rent: float = 2e-4
    cover_budget: float = 6e-4  # of the cost: what all covers are charged at their start
    grown: float = 1.3  # times its start: a root that has risen so far is kept
    sample: int = 512  # instances
    thorough: int = 500  # steps; after fewer, multipliers and flows must agree on a current
    stands_out: float = 1.5e-5  # of the cost; a limit whose multiplier is charged more is kept
    above_noise: float = 20.0  # and it must be this many times the median limit's charge
    # An end's current gets a multiplier if the `often` quantile of it is above `loaded`.
    loaded: float = 0.92  # of its rating
    often: float = 0.85
    often_under_changes: float = 0.97  # each change loads its own branches
    # Of each kind, at most `fewest` and this share are kept.
    fewest: int = 8
    ends: float = 1 / 20
    ends_under_changes: float = 1 / 6
    # Bus currents are limited to this share of the buses, but never below `few_buses`.
    buses: float = 0.3
    few_buses: int = 1000
    # The second training has the limits that the first one kept, and shows which others it breaks.
    second: float = 1.5  # its length, relative to the first's
    levels: int = 8  # of the total demand, each with a part of the sample
    near: float = 0.015  # a rating counts as broken once the flow is within this share of it
    burns: float = 0.1  # a current so far above its limit is the relaxation burning power
    softness: float = 1e-3  # of the cost per kink; more inflates the currents of stiff branches

    def most(self, candidates: Sized, changing: bool = False) -> int:
        """How many of them may be kept."""
        share = self.ends_under_changes if changing else self.ends
        return self.fewest + int(share * len(candidates))


@dataclass(frozen=True)
class Anchoring:
    """How many anchors are solved, what is kept of them, and how they are mixed at the start."""

    sample: int = 512  # instances to choose among
    first_round: int = 8  # solves
    pays: float = 1e-7  # of the cost, per bus: a round whose anchors gain less is the last
    # A limit is kept if it is charged `binds` times the cost, and a bus if its squared root is
    # `bus_binds` times that. Both are lowered until the share `spared` of the anchors lose at most
    # `loss` of the cost each. The other anchors are dropped.
    binds: float = 1e-7
    bus_binds: float = 4e3
    loss: float = 5e-5
    spared: float = 0.85
    floor: float = 0.5  # of the highest pivot floor that spares every anchor
    # The temperature is `warmth` times the best anchor's usual lead over the `rival`-th best.
    warmth: float = 5.0
    rival: int = 4


@dataclass(frozen=True)
class Recipe:
    completion: Completion
    steps: int
    strengthened: bool = False  # whether the relaxation is sdp+
    batch_size: int = 32
    learning_rate: float = 5e-3
    width: int = 64
    depth: int = 3
    rank: int = 32
    survey_steps: int = 1000  # spent on finding the limits that bind; 0 keeps them all
    block: int = 128  # most outputs that SOAP rotates together; 0 is Adam
    anchors: int = 0  # SDP solves
    smooth_prices: bool = True  # train in the coordinates of `predictor.basis`
    response_rate: float = 1.0  # the learning rate of `predictor.response`, relative; 0 is none
    unit: float = 0.04  # of a raw output, as a fraction of the typical price
    softness: tuple[float, float] | None = (3e-2, 1e-4)  # first, last; of the cost per kink
    kappa: float = 0.7  # every bus's pivot floor at the start
    kappa_rate: float = 2.0  # the floors' learning rate, relative to the weights'
    input_rate: float = 16.0  # the first layer's
    decay: float = 0.0  # of the network's weights, per unit of learning rate
    clip: float = 1.0  # an instance's gradient norm, relative to the batch's geometric mean
    # An instance whose prices are k > 1 times the `high_price` weighs 1 / k^tempering.
    tempering: float = 0.0
    high_price: float = 1.3  # times the batch's median
    low_price: float = 0.1  # of the typical one; prices below it count alike there
    kappa_range: tuple[float, float] = (0.01, 1.5)
    exact_signs: bool = False  # as in `predictor.model.complete`
    warm_up: int = 100  # steps
    paces: Paces | None = Paces()  # None moves all outputs alike, as Adam always does
    survey: Survey = Survey()
    anchoring: Anchoring = Anchoring()
    cover: float = 0.1  # the resistance that a cover adds at the start, relative to the impedance
    # Of a multiplier on a bus current, in `root_units`: a square has no gradient at 0.
    first_root: float = 0.3
    rent: float = 0.0  # of a bus's share of the cost, for using a root well above `small_root`
    small_root: float = 0.03
    longest: int = 256  # side of a matrix that SOAP rotates
    observed: int = 4  # SOAP's moments take one gradient in so many
    refresh: int = 3  # rounds from one of its bases to the next
    # A training goes back one checkpoint, and on at `caution` times its rate, when the lower
    # half of its validation bounds is `setback` times the cost below the best model's.
    setback: float = 0.05
    caution: float = 0.4
    setbacks: int = 3  # at most

    @property
    def surveys_thoroughly(self) -> bool:
        return self.survey_steps >= self.survey.thorough

    def full_layout(self, grid: Grid) -> Layout:
        return Layout.full(grid, self.completion, self.strengthened)


# What the default preset starts from. The fields' own defaults serve the survey's rough model.
DEFAULT = Recipe(
    "cholesky",
    steps=0,
    learning_rate=0.01,
    survey_steps=600,
    softness=(1e-2, 5e-5),
    decay=0.03,
    exact_signs=True,
    tempering=3.0,
)
