"""Which runs can be trained further, and with what."""

from dataclasses import asdict
from os import PathLike

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.loads import Splits
from dcp_jax.runs import Run
from dcp_jax.runs.stored_splits import describe_splits
from dcp_jax.training.config import TrainConfig

# The other settings shape the model, or the scales that its weights have learned to expect.
_FREE = ("steps", "learning_rate", "batch_size", "seed")


def run_to_start_from(
    path: str | PathLike[str], grid: Grid, config: TrainConfig, data: Splits | None
) -> Run:
    run = Run.open(path)
    if run.status != "finished":
        advice = "continue it with --resume" if run.status == "unfinished" else "train a new run"
        raise DcpError(f"{path}: the run is {run.status}, so none can start from it; {advice}")
    own, given = asdict(TrainConfig(**run.config)), asdict(config)
    differences = [
        f"{name} was {own[name]!r}, now {given[name]!r}"
        for name in own
        if name not in _FREE and own[name] != given[name]
    ]
    if fields := grid_differences(run.grid, grid):
        differences.append(f"the grid differs in {', '.join(fields[:4])}")
    elif data is not None and describe_splits(grid, data) != describe_splits(grid, run.splits):
        differences.append("the loads differ")
    if differences:
        raise DcpError(
            f"{path}: to train it further, change only {', '.join(_FREE)}: {'; '.join(differences)}"
        )
    return run
