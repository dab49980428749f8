"""Train many runs side by side. The run folders are the only record, so a kill loses no more."""

import shutil
import tempfile
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import jax

from dcp_jax.errors import DcpError
from dcp_jax.grid import Grid
from dcp_jax.io.files import os_errors
from dcp_jax.io.parallel import Failure, run_tasks
from dcp_jax.io.progress import progress_bar
from dcp_jax.loads import Splits
from dcp_jax.runs import Run
from dcp_jax.runs.manifest import GRID, Manifest, find_manifest
from dcp_jax.runs.run import stored_grid
from dcp_jax.runs.stored_splits import load_splits
from dcp_jax.training import TrainConfig, train


@dataclass(frozen=True)
class Trial:
    """One training, and the folder on this machine where its run belongs."""

    grid: Grid
    config: TrainConfig
    folder: Path


@dataclass(frozen=True)
class StoredTraining:
    """What a run was started with, however early it was stopped."""

    folder: Path
    manifest: Manifest
    config: TrainConfig  # settings that are newer than the run have their defaults
    grid: Grid | None = None  # None, like the splits, if it was stopped before they were stored
    splits: Splits | None = None


def stored_training(folder: Path) -> StoredTraining | None:
    """None if no run was started in `folder`. Unlike `Run.open`, this needs no checkpoint."""
    if not (manifest := find_manifest(folder)):
        return None
    try:
        config = TrainConfig(**manifest.config)
    except TypeError as error:
        raise DcpError(
            f"{folder}: the run has settings unknown to this dcp_jax: {error}"
        ) from error
    if GRID not in manifest.files:
        return StoredTraining(folder, manifest, config)
    grid = stored_grid(folder, manifest)
    return StoredTraining(folder, manifest, config, grid, load_splits(folder, manifest, grid))


def run_trials(
    trials: Sequence[Trial], *, workers: int | None = None, scheduler: str | None = None
) -> Generator[tuple[int, Run | Failure], None, None]:
    """Yield (position, run): first those that had ended before, then the rest as they end.

    Local trials resume from their checkpoints. On a cluster, a trial starts afresh in the
    worker's temporary folder and is sent back whole.
    """
    todo = []
    for index, trial in enumerate(trials):
        with suppress(DcpError):  # training reports a damaged run
            if (run := Run.open(trial.folder)).status != "unfinished":
                yield index, run
                continue
        todo.append(index)
    if workers is None and jax.default_backend() != "cpu":
        workers = 0  # one after another on the accelerator
    function = _train_in_place if scheduler is None else _train_and_pack
    results = run_tasks(function, [trials[k] for k in todo], workers=workers, scheduler=scheduler)
    bar = progress_bar("training", len(trials), bool(todo), len(trials) - len(todo), "run")
    with closing(results), bar:
        for position, result in results:
            folder = trials[todo[position]].folder
            if isinstance(result, bytes):
                _unpack(result, folder)
            bar.update()
            yield todo[position], result if isinstance(result, Failure) else Run.open(folder)


def _train_in_place(trial: Trial) -> None:
    train(trial.grid, trial.config, trial.folder, resume=True, progress=False)


def _train_and_pack(trial: Trial) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "run")
        _train_in_place(replace(trial, folder=folder))
        return Path(shutil.make_archive(str(folder), "zip", folder)).read_bytes()


def _unpack(archive: bytes, folder: Path) -> None:
    """The run appears whole or not at all, in place of any unfinished local attempt."""
    with os_errors(folder, "write"):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as scratch:
            Path(scratch, "run.zip").write_bytes(archive)
            shutil.unpack_archive(Path(scratch, "run.zip"), Path(scratch, "run"))
            if folder.exists():
                folder.rename(Path(scratch, "superseded"))
            Path(scratch, "run").rename(folder)
