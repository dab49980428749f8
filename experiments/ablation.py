"""What each part of the default recipe is worth: train without it, and measure the gap."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax

from dcp_jax.cases import load_case
from dcp_jax.cli.formats import markdown_table, percent
from dcp_jax.cli.program import exit_code, parse
from dcp_jax.errors import DcpError
from dcp_jax.evaluation.instances import first_instances, varied
from dcp_jax.evaluation.metrics import summarize
from dcp_jax.evaluation.references import References
from dcp_jax.grid.changes import Changes
from dcp_jax.grid.model import Array
from dcp_jax.loads import Loads, sample_splits
from dcp_jax.predictor.inference import candidate
from dcp_jax.predictor.layout import Layout
from dcp_jax.proxy import enable_compilation_cache
from dcp_jax.proxy.tiles import tile_size
from dcp_jax.training.config import Kind, TrainConfig, recipe_for
from dcp_jax.training.covers import without_covers
from dcp_jax.training.survey import survey, train_unsaved
from dcp_jax.training.task import Task
from dcp_jax.xla.tiling import map_tiles

Part = Literal[
    "nothing",
    "soap",
    "basis",
    "response",
    "rounding",
    "floors",
    "survey",
    "clipping",
    "tempering",
    "decay",
    "paces",
    "covers",
]

WITHOUT: dict[Part, dict[str, Any]] = {
    "nothing": {},
    "soap": {"block": 0, "learning_rate": 3e-3, "input_rate": 4.0},
    "basis": {"smooth_prices": False},
    "response": {"response_rate": 0.0},
    "rounding": {"softness": None},
    "floors": {"kappa_rate": 0.0},
    "survey": {"survey_steps": 0},
    "clipping": {"clip": math.inf},
    "tempering": {"tempering": 0.0},
    "decay": {"decay": 0.0},
    "paces": {"paces": None},
    "covers": {"cover": 0.0},
}


@dataclass(frozen=True)
class Options:
    """Print the gap on validation loads, with linear costs, as a Markdown table.

    A dash marks a part that the case's recipe does not have.
    """

    # Names or paths of cases.
    cases: tuple[str, ...] = ("ieee118", "ieee300")
    # The parts to leave out, one at a time.
    without: tuple[Part, ...] = tuple(WITHOUT)
    # Steps of each training.
    steps: int = 3000
    # Validation instances per case.
    instances: int = 100
    # What changes beside the load, in the training and in the validation instances.
    vary: tuple[Kind, ...] = ()

    def __post_init__(self) -> None:
        if self.instances < 1 or not self.without:
            raise DcpError("the ablation needs at least one part and one instance")


def main(arguments: Sequence[str]) -> None:
    options = parse(Options, "python -m experiments.ablation", arguments)
    enable_compilation_cache()
    with jax.enable_x64(True):
        gaps = {case: _gaps(case, options) for case in options.cases}
    rows = [{"without": p} | {case: own[p] for case, own in gaps.items()} for p in options.without]
    print(f"Geometric-mean gap to Ipopt's cost, in %.\n\n{markdown_table(rows)}")


def _gaps(case: str, options: Options) -> dict[Part, str]:
    config, grid = TrainConfig(steps=options.steps, vary=options.vary), load_case(case, "linear")
    splits = sample_splits(grid)
    loads = varied(grid, first_instances(splits.validation, options.instances), config.variation, 0)
    cost = References(grid, workers=0).truth(loads).cost
    task = Task.of(grid, splits.train, recipe_for(grid, config), variation=config.variation)
    surveyed, gaps = survey(task, True), {}
    for part in options.without:
        changed = task._replace(recipe=replace(task.recipe, **WITHOUT[part]))
        if WITHOUT[part] and changed.recipe == task.recipe:
            gaps[part] = "-"
            continue
        layout = surveyed if changed.recipe.survey_steps else surveyed.widest(grid)
        layout = layout if changed.recipe.cover else without_covers(layout)
        bounds = _trained_bounds(changed, layout, loads, f"{case} without {part}")
        gaps[part] = percent(summarize(bounds, cost).geometric_mean)
    return gaps


def _trained_bounds(task: Task, layout: Layout, loads: Loads, title: str) -> Array:
    model = train_unsaved(task, layout, title, True)
    bounds = jax.jit(lambda *batch: candidate(task.grid, model, *batch)[1].bound)
    batch = loads.pd, loads.qd, loads.changes or Changes()
    return map_tiles(bounds, batch, tile_size(task.grid.n_bus))


if __name__ == "__main__":
    sys.exit(exit_code(lambda: main(sys.argv[1:])))
