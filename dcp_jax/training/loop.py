"""A whole training: set-up, rounds of steps, validation and checkpoints."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from dcp_jax import native
from dcp_jax.cases.load import Case
from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.grid.reach import without_far_limits
from dcp_jax.io.progress import progress_bar
from dcp_jax.loads import LoadSet, Splits, changes_of, load_envelope, sample_splits
from dcp_jax.predictor.inference import candidate
from dcp_jax.predictor.model import Model
from dcp_jax.predictor.modules import as_network
from dcp_jax.proxy import Proxy
from dcp_jax.proxy.proxy import proxy_of
from dcp_jax.proxy.storage import model_from_tree, model_to_tree
from dcp_jax.proxy.tiles import tile_size
from dcp_jax.runs import Checkpoint, Run, RunWriter
from dcp_jax.runs.history import kept_checkpoint, late_gain
from dcp_jax.runs.manifest import find_manifest
from dcp_jax.runs.trees import Tree
from dcp_jax.training.anchors import place_anchors, solve_anchors
from dcp_jax.training.config import TrainConfig, checked_arguments
from dcp_jax.training.further import run_to_start_from
from dcp_jax.training.learner import ROUND, Learner, State
from dcp_jax.training.released import VERSION, recipe_of
from dcp_jax.training.survey import survey
from dcp_jax.training.task import Task
from dcp_jax.xla.compiling import quick_jit
from dcp_jax.xla.tiling import map_tiles

_CHECKPOINTS = 20
_FEWEST_BETWEEN_CHECKPOINTS, _MOST_BETWEEN_CHECKPOINTS = 100, 5000  # steps
_VALUES = 2**21  # in a validation: most instances x buses, or x entries of a dense matrix
_FEWEST = 64  # instances in one
_GAINING = 0.1  # %


@dataclass(frozen=True)
class TrainResult:
    proxy: Proxy  # the best on validation
    validation_bound: float  # its mean bound in $/h, with the top quarter capped at the quartile
    seconds: float  # of training, over all resumptions
    steps: int
    late_gain: float = 0.0  # % by which validation bounds rose in the last quarter of the steps

    @property
    def still_gaining(self) -> bool:
        """Whether more steps, as with `start`, are likely to pay."""
        return self.late_gain > _GAINING


def train(
    grid: Grid | Case,
    config: TrainConfig = TrainConfig(),  # noqa: B008 (frozen)
    out: str | PathLike[str] | None = None,
    *,
    data: Splits | None = None,
    resume: bool = False,
    progress: bool = True,
    network: Any = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    start: str | PathLike[str] | None = None,
) -> TrainResult:
    """Train a proxy into the run folder `out`, by default runs/<the grid's name>.

    `data` replaces the sampled loads. With `resume`, training continues from the folder's last
    checkpoint and ends with the weights that it would have reached uninterrupted.
    `network` is a Flax module to train in place of our MLP; see docs/research.md.
    `callback` gets each row of the metrics, once its checkpoint is stored.
    `start` is the folder of a finished run to train further, on its loads. It is left as it is.
    """
    grid = checked_arguments(grid, config, data)
    sizes = [name for name in ("width", "depth", "rank") if getattr(config, name)]
    if network is not None and sizes:
        raise DcpError(f"{sizes[0]} sizes the default network, so it cannot go with `network`")
    if not (callback is None or callable(callback)):
        raise DcpError(f"callback must be a function of one row, not {type(callback).__name__}")
    earlier = None if start is None else run_to_start_from(start, grid, config, data)
    data = earlier.splits if earlier else data
    out = Path("runs", grid.name) if out is None else Path(out)
    load_range = config.load_range
    if resume and (began := find_manifest(out)):
        # The defaults of the relaxation and of the load range are those from when the run began.
        was_default = began.began_in_format_1 and began.config.get("relaxation") == "sdp"
        if was_default and config.relaxation == "sdp+":
            warnings.warn(f"{out}: continuing with sdp, the relaxation it began with", stacklevel=2)
            config = replace(config, relaxation="sdp")
        load_range = load_range or began.splits["train"].get("load_range")
    data = data or sample_splits(grid, config.data_seed, load_range, config.samples)
    own_changes = changes_of(data.train, [0]) is not None
    writer = RunWriter(out, grid, asdict(config), data, resume, defaults=asdict(TrainConfig()))
    with jax.enable_x64(True), writer:
        checkpoint = writer.restore()
        origin = _origin(checkpoint, earlier, out)
        version = _recipe_version(origin)
        recipe = recipe_of(version, grid, config, own_changes)
        # A run from before far limits were opened has multipliers for them, and keeps them.
        grid = without_far_limits(grid) if version else grid
        task = Task.of(grid, data.train, recipe, config.seed, config.variation)
        metrics = _fit(task, network, data.validation, writer, origin, progress, callback)
    best = kept_checkpoint(metrics)["validation_bound"]
    proxy = proxy_of(Run.open(out), network)
    return TrainResult(proxy, best, metrics[-1]["seconds"], metrics[-1]["step"], late_gain(metrics))


class _Origin(NamedTuple):
    """The checkpoint that a training goes on from: its own, or the last of an earlier run."""

    checkpoint: Checkpoint
    folder: Path
    earlier_steps: int
    best: Tree | None = None  # of an earlier run, which stays the best until it is beaten


def _origin(own: Checkpoint | None, earlier: Run | None, out: Path) -> _Origin | None:
    if own is not None:
        return _Origin(own, out, own.metrics[0].get("earlier_steps", 0))
    if earlier is None:
        return None
    steps = earlier.metrics[0].get("earlier_steps", 0) + earlier.metrics[-1]["step"]
    return _Origin(Checkpoint(0, earlier.state(), []), earlier.path, steps, earlier.best())


def _recipe_version(origin: _Origin | None) -> int:
    """A run goes on with the recipe that it began with."""
    if origin is None:
        return VERSION
    state = origin.checkpoint.state
    if (version := int(state.get("recipe", 1))) > VERSION:
        raise DcpError(f"{origin.folder}: it was trained by recipe {version}; upgrade dcp_jax")
    return version if state["model"].get("opens_limits", False) else 0


def _fit(
    task: Task,
    network: Any,
    validation: LoadSet,
    writer: RunWriter,
    origin: _Origin | None,
    show: bool,
    callback: Callable[[dict[str, Any]], object] | None,
) -> list[dict[str, Any]]:
    started, total = time.monotonic(), task.recipe.steps
    step, metrics = (origin.checkpoint.step, origin.checkpoint.metrics) if origin else (0, [])
    started -= metrics[-1]["seconds"] if metrics else 0.0
    if origin is None:
        if network is not None:
            task = _with_network(task, network)
        layout, anchors = survey(task, show), None
        if task.recipe.anchors:
            layout, anchors = place_anchors(task, layout, solve_anchors(task, show))
        learner = Learner(task, layout, anchors)
        state, best_bounds = learner.initial_state(), np.array([-np.inf])
    else:
        task = task._replace(earlier_steps=origin.earlier_steps)
        learner, state = _restore(task, network, origin)
        best_bounds = origin.checkpoint.state["best_bounds"]
    validate = _validator(task, validation)
    envelopes = {
        "envelope": asdict(load_envelope(task.source.loads)),
        "change_envelope": asdict(task.source.change_envelope()),
    }
    version, setbacks = _recipe_version(origin), metrics[-1].get("setbacks", 0) if metrics else 0

    def save(train_bound: float | None) -> bool:
        """Checkpoint, unless the training has diverged, or has fallen back and may try again."""
        nonlocal best_bounds
        model = replace(learner.model(state), opens_limits=version > 0)
        bounds = validate(model)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves((bounds, state))):
            return False
        fell = lower_half(bounds) < lower_half(best_bounds) - task.recipe.setback * task.scales.cost
        if fell and metrics and setbacks < task.recipe.setbacks:
            return False
        stored = model_to_tree(task.grid, model)
        best, improved = {"model": stored} | envelopes, beats(bounds, best_bounds)
        if origin and origin.best and not metrics:
            best, bounds, improved = origin.best, best_bounds, True
        elif step and not task.earlier_steps and not any(row["improved"] for row in metrics[1:]):
            # The start's one price can be almost exact on most instances, and useless on the rest.
            improved |= bool(bounds.mean() > best_bounds.mean())
        best_bounds, mean = bounds if improved else best_bounds, score(bounds)
        row = {"step": step, "seconds": time.monotonic() - started, "validation_bound": mean}
        train_bound = mean if train_bound is None else train_bound
        row |= {"train_bound": train_bound, "train_capped": True, "improved": improved}
        row["lower_half"] = lower_half(bounds)
        rare = {"earlier_steps": task.earlier_steps, "setbacks": setbacks}
        metrics.append(row | {name: count for name, count in rare.items() if count})
        leaves = {str(k): np.asarray(x) for k, x in enumerate(jax.tree.leaves(state))}
        latest = {"model": stored, "state": leaves, "best_bounds": best_bounds}
        latest["recipe"] = np.array(max(version, 1))
        writer.checkpoint(step, latest, metrics, best if improved else None)
        if callback is not None:
            callback(dict(metrics[-1]))
        return True

    if not metrics and not save(None):
        raise DcpError(f"{task.grid.name}: no price gives a finite bound; is the cost unbounded?")
    between = np.clip(total // _CHECKPOINTS, _FEWEST_BETWEEN_CHECKPOINTS, _MOST_BETWEEN_CHECKPOINTS)
    healthy = True
    with progress_bar("training", total, show, step) as bar:
        while healthy and step < total:
            bounds, saved = [], (state, step)
            for _ in range(min(between // ROUND, -((step - total) // ROUND))):
                state, found = learner.advance(state, step, setbacks)
                bounds.append(found)
                step = min(step + ROUND, total)
                bar.update(step - bar.n)
            finite = np.extract(np.isfinite(bounds), bounds)
            healthy = len(finite) > 0 and save(score(finite))
            if not healthy and setbacks < task.recipe.setbacks:
                (state, step), setbacks, healthy = saved, setbacks + 1, True
            bar.set_postfix_str(f"validation {metrics[-1]['validation_bound']:.2f} $/h", False)
    _finish(writer, metrics, healthy, step)
    return metrics


def _finish(writer: RunWriter, metrics: list[dict[str, Any]], healthy: bool, step: int) -> None:
    best = kept_checkpoint(metrics)
    first, last = metrics[0]["validation_bound"], metrics[-1]["validation_bound"]
    if healthy and last >= first - max(abs(first), abs(best["validation_bound"])):
        return writer.finish("finished")
    cause = "fell far below where it began" if healthy else "or the weights stopped being finite"
    message = (
        f"training diverged: by step {step:,} the bound {cause}; the best checkpoint, from step "
        f"{best['step']:,}, is kept. Try a lower learning rate"
    )
    writer.finish("diverged", message)
    warnings.warn(f"{writer.path}: {message}", stacklevel=4)


def _with_network(task: Task, given: Any) -> Task:
    """A module that does not fit is refused here, before the survey has taken its time."""
    network = as_network(given, task.scales.feature_count, task.seed)
    probe = network.probe(task.grid, task.scales.feature_count, task.recipe.anchors)
    network.shapes(task.grid, probe)
    return task._replace(network=network)


def _restore(task: Task, network: Any, origin: _Origin) -> tuple[Learner, State]:
    checkpoint = origin.checkpoint
    model = model_from_tree(checkpoint.state["model"], str(origin.folder), task.grid, network)
    learner = Learner(task._replace(network=model.network), model.layout, model.anchors)
    fresh, structure = jax.tree.flatten(learner.initial_state())
    stored = checkpoint.state["state"]
    leaves = [stored[str(k)] for k in range(len(stored))]
    if [np.shape(x) for x in leaves] != [np.shape(x) for x in fresh]:
        raise DcpError(
            f"{origin.folder}: the optimizer's state does not fit this version of dcp_jax; resume "
            "with the version that started the run. Its best model can still be loaded"
        )
    return learner, jax.tree.unflatten(structure, leaves)


def _validator(task: Task, loads: LoadSet) -> Callable[[Model], Array]:
    """What gives a model's bounds on these loads, by which it is judged without labels.

    An infeasible load's bound can grow without limit, and must not decide which model is kept.
    """
    grid = task.grid
    dense = task.recipe.completion == "eig" and not native.available()
    values = grid.n_bus**2 if dense else grid.n_bus
    batch = replace(task.source, loads=loads).sample(max(_VALUES // values, _FEWEST))
    tile = tile_size(grid.n_bus, task.recipe.completion)
    bounds = quick_jit(lambda *inputs: candidate(grid, *inputs)[1].bound)
    return lambda model: np.minimum(map_tiles(partial(bounds, model), batch, tile), task.scales.cap)


def score(bounds: Array) -> float:
    """The mean, with the highest quarter counted as the upper quartile."""
    return float(np.minimum(bounds, np.quantile(bounds, 0.75, method="higher")).mean())


def lower_half(bounds: Array) -> float:
    """The mean of the lower half, which is steady even where many loads are infeasible."""
    return float(np.sort(bounds)[: -(-len(bounds) // 2)].mean())


def beats(bounds: Array, others: Array) -> bool:
    """Whether a model scores higher than another, or is tighter at least as often as looser."""
    return bool(np.sum(bounds > others) >= np.sum(bounds < others)) or score(bounds) > score(others)
