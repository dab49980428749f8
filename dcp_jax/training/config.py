"""What a user may set, and the recipe that follows from it and the grid."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal, get_args

from dcp_jax.cases.load import Case, load_case
from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.invariants import checked_grid
from dcp_jax.loads import Splits
from dcp_jax.loads.sampler import MAX_SAMPLES
from dcp_jax.loads.variation import Kind, Variation
from dcp_jax.predictor.layout import Completion, Relaxation
from dcp_jax.training.recipe import DEFAULT, Recipe

Preset = Literal["default", "paper", "anchored"]

_LIMITS = {
    "steps": (1, 10**9),
    "seed": (0, 2**32 - 1),
    "data_seed": (0, 2**32 - 1),
    "batch_size": (1, 65_536),
    "width": (1, 8192),
    "depth": (1, 64),
    "rank": (1, 1024),
    "anchors": (1, 512),
    "samples": (3, MAX_SAMPLES),
}
_PAPER = Recipe(
    "eig",
    steps=8000,
    batch_size=64,
    learning_rate=1e-3,
    width=128,
    rank=0,
    survey_steps=0,
    block=0,
    smooth_prices=False,
    response_rate=0.0,
    unit=0.01,
    softness=None,
    input_rate=1.0,
    clip=3.0,
    paces=None,
)


@dataclass(frozen=True)
class TrainConfig:
    """Training settings. None stands for a value derived from the grid and the preset."""

    # default: the sparse completion, no solver. paper: the dense eigenvalue completion with Adam.
    # anchored: the default, started from solved SDP duals.
    preset: Preset = "default"
    # The relaxation whose dual is predicted. sdp is the paper's, sdp+ adds inequalities that lift
    # the bound above it, and soc is the paper's baseline. None: sdp+, or sdp in the paper preset.
    relaxation: Relaxation | None = None
    # Optimizer steps. None: derived from the grid's size.
    steps: int | None = None
    # Seed of the initial weights and the order of batches.
    seed: int = 0
    # Instances per step. None: from 8 to 128, by the grid's size, its changes and the preset.
    batch_size: int | None = None
    # Peak learning rate. None: 0.006 to 0.01; 0.005 if anchored or with changes; 0.001 in paper.
    learning_rate: float | None = None
    # Units in a hidden layer. None: 64; 128 with changes, and in the paper and anchored presets.
    width: int | None = None
    # Hidden layers. None: 3.
    depth: int | None = None
    # Length of the code that the linear head reads. None: 32; 48 if anchored; 64 with changes.
    rank: int | None = None
    # The most SDP solves of the anchored preset, up to 512. It stops sooner if more do not pay.
    anchors: int = 64
    # Lowest and highest factor on the nominal load. None: the case's usual range.
    load_range: tuple[float, float] | None = None
    # Sampled instances, split 90/5/5 into training, validation and test.
    samples: int = 20_000
    # Seed of the sampled loads and of the split.
    data_seed: int = 0
    # What changes from one instance to the next, beside the load.
    vary: tuple[Kind, ...] = ()
    # With --vary limits: lowest and highest factor on each generator's pmax.
    limit_range: tuple[float, float] = (0.8, 1.0)
    # With --vary costs: lowest and highest factor on each generator's cost.
    cost_range: tuple[float, float] = (0.8, 1.2)

    @property
    def variation(self) -> Variation | None:
        """How the changes of training and test instances are drawn."""
        return Variation(self.vary, self.limit_range, self.cost_range) if self.vary else None

    def __post_init__(self) -> None:
        if self.load_range is not None:
            object.__setattr__(self, "load_range", tuple(self.load_range))
            if (
                len(self.load_range) != 2
                or not 0 <= self.load_range[0] <= self.load_range[1] < math.inf
            ):
                raise DcpError(
                    f"the load range needs finite 0 <= low <= high, not {self.load_range}"
                )
        if self.relaxation is None:
            object.__setattr__(self, "relaxation", "sdp" if self.preset == "paper" else "sdp+")
        checked = Variation(self.vary or get_args(Kind), self.limit_range, self.cost_range)
        object.__setattr__(self, "vary", checked.kinds if self.vary else ())
        object.__setattr__(self, "limit_range", checked.limit_range)
        object.__setattr__(self, "cost_range", checked.cost_range)
        for name, kind in (("preset", Preset), ("relaxation", Relaxation)):
            if getattr(self, name) not in get_args(kind):
                choices = ", ".join(get_args(kind))
                raise DcpError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Integral) and low <= int(value) <= high
            ):
                raise DcpError(
                    f"{name} must be a whole number from {low} to {high:,}, not {value!r}"
                )
        rate = self.learning_rate
        if rate is not None and not (isinstance(rate, int | float) and 0 < rate < math.inf):
            raise DcpError(f"learning_rate must be positive and finite, not {rate!r}")
        if self.preset == "anchored" and self.relaxation == "soc":
            raise DcpError("the anchored preset needs the sdp relaxation, or sdp+")


def checked_arguments(grid: Grid | Case, config: TrainConfig, data: Splits | None) -> Grid:
    grid = checked_grid(grid if isinstance(grid, Grid) else load_case(grid))
    if not isinstance(config, TrainConfig):
        raise DcpError(f"config must be a TrainConfig, not {type(config).__name__}")
    if not isinstance(data, Splits | None):
        raise DcpError(f"data must be Splits, as from read_splits, not {type(data).__name__}")
    return grid


def recipe_for(grid: Grid, config: TrainConfig, own_changes: bool = False) -> Recipe:
    """`own_changes` says whether the training loads come with changes to the grid."""
    completion: Completion = "soc" if config.relaxation == "soc" else "cholesky"
    if config.preset == "paper":
        return as_set(replace(_PAPER, completion="soc" if completion == "soc" else "eig"), config)
    # One instance averages over all its buses, so on a larger grid steps gain more than a batch.
    size, changes = grid.n_bus, bool(config.vary or own_changes)
    affordable = min(1.6e5 / size**0.25, 3.2e7 / size) / (1.5 if changes else 1)
    steps = min(max(int(round(affordable, -2)), 5000), 10_000 + 300 * size)
    batch_size = 4 * min(max(round(180 / size**0.5), 2), 8)
    anchored = config.preset == "anchored"
    # A smaller batch is noisier, and so is a larger network.
    rate = 5e-3 if changes or anchored else DEFAULT.learning_rate * max(batch_size / 32, 0.6)
    recipe = replace(DEFAULT, completion=completion, steps=steps, batch_size=batch_size)
    recipe = replace(recipe, learning_rate=rate)
    if anchored:
        recipe = replace(recipe, anchors=config.anchors, first_root=0.0, kappa_range=(1e-4, 1.5))
    if changes:
        # Changes add noise to the gradient, and a small grid can afford more instances.
        steps = max(steps, min(10_000 + 1000 * size, 40_000, int(round(6e6 / size, -2))))
        batch_size *= min(-(-500 // size), 4)
        recipe = replace(recipe, steps=steps, batch_size=batch_size, width=128, rank=64)
    elif anchored:
        # The anchors start near the optimum, so the network makes finer moves. Each costs more.
        steps = min(steps, max(int(round(7e6 / size, -2)), 2000), 30_000)
        recipe = replace(recipe, steps=steps, width=128, rank=48, unit=0.002, softness=(1e-3, 1e-5))
    elif size < 1000:
        # A small grid has the steps for a gentler start. After a hasty one, the network can miss
        # for good the few loads on which other limits bind.
        recipe = replace(recipe, input_rate=8.0, softness=(0.1, 5e-5), decay=0.0)
    return as_set(recipe, config)


def as_set(recipe: Recipe, config: TrainConfig) -> Recipe:
    """With what the user chose."""
    names = ("steps", "batch_size", "learning_rate", "width", "depth", "rank")
    chosen = {name: getattr(config, name) for name in names if getattr(config, name) is not None}
    recipe = replace(recipe, strengthened=config.relaxation == "sdp+", **chosen)
    # A survey too short to tell binding limits from slack ones is worse than none.
    survey_steps = min(recipe.survey_steps, recipe.steps // 2)
    return replace(recipe, survey_steps=survey_steps if survey_steps >= 200 else 0)
