"""Write a PGLearn dataset, a few rows at a time."""

import json
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from dcp_jax.datasets.pglearn_case import INFINITE
from dcp_jax.datasets.pglearn_labels import case_fields, solution_groups
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.io.checks import warn
from dcp_jax.io.files import os_errors, sync

_SPLITS = ("train", "test", "infeasible")
_TRAIN_SHARE = 0.8  # as in PGLearn
_STATUSES = ("branch_status", "gen_status")  # the only changes that PGLearn's own tools know
_GROUPS = ("input", "ACOPF/primal", "ACOPF/dual", "ACOPF/meta")
_CHUNK_VALUES, _WAITING_BYTES, _MOST_WAITING = 2**13, 2**23, 256


@contextmanager
def write_pglearn(
    folder: Path,
    grid: Grid,
    pd: np.ndarray,
    qd: np.ndarray,
    changes: Changes,
    nominal: Callable[[], Any],
) -> Iterator[Callable[[int, Any], None]]:
    """Yield write(first row, `DispatchResult` of a run of rows). The dataset appears at the end.

    Args:
        pd, qd, changes: of all instances, each with a row for every one.
        nominal: solves the grid's own load, as a batch of one, for the case's reference solution.
    """
    load_bus = np.flatnonzero(pd.any(axis=0) | qd.any(axis=0) | (grid.pd != 0) | (grid.qd != 0))
    data, further = case_fields(grid, load_bus), [x for x in changes.given if x not in _STATUSES]
    data |= {f"dcp_varies_{name}": True for name in further}
    _require_free(folder)
    if grid.gen.cost.c2.any():
        warn(folder, "the labels have quadratic costs, unlike PGLearn's own; see --costs linear")
    if further:
        warn(folder, f"PGLearn's own tools do not apply the changes of {', '.join(further)}")
    # A row's split does not depend on the other rows' results, so it can be written at once.
    rank = np.random.RandomState(0).permutation(len(pd))
    is_train = rank < int(_TRAIN_SHARE * len(pd))

    def write(first: int, result: Any) -> None:
        rows = first + np.arange(len(result.status))
        own, seed = changes.take(rows), {"seed": rows + 1}
        groups = {f"ACOPF/{k}": x for k, x in solution_groups(grid, own, result).items()}
        groups["ACOPF/meta"] |= seed
        # The multipliers are good to about six digits. All else stays as it was verified.
        groups["ACOPF/dual"] = {k: x.astype(np.float32) for k, x in groups["ACOPF/dual"].items()}
        groups["input"] = _inputs(grid, pd[rows][:, load_bus], qd[rows][:, load_bus], own) | seed
        solved = result.status == "solved"
        chosen = solved & is_train[rows], solved & ~is_train[rows], ~solved
        with os_errors(folder, "write"):
            for split, mine in zip(_SPLITS, chosen, strict=True):
                for group, arrays in groups.items():
                    files[split, group].append({name: x[mine] for name, x in arrays.items()})

    with ExitStack() as stack:
        with os_errors(folder, "write"):
            folder.mkdir(parents=True, exist_ok=True)
            staged = Path(stack.enter_context(tempfile.TemporaryDirectory(".partial", ".", folder)))
            files = {
                (split, group): stack.enter_context(
                    closing(_GrowingFile(staged / split / f"{group}.h5"))
                )
                for split, group in product(_SPLITS, _GROUPS)
            }
        yield write
        document = _document(grid, data, nominal())
        with os_errors(folder, "write"):
            for file in files.values():
                file.flush()
                file.close()
            (staged / "case.json").write_text(json.dumps(document, allow_nan=False))
            _publish(staged, folder)


def _require_free(folder: Path) -> None:
    for name in ("case.json", "case.json.gz", "case.json.bz2", *_SPLITS):
        if os.path.lexists(folder / name):
            raise DcpError(
                f"{folder / name} exists, and a dataset is never replaced: remove it, or "
                "choose another folder"
            )


def _inputs(grid: Grid, pd: np.ndarray, qd: np.ndarray, changes: Changes) -> dict[str, np.ndarray]:
    arrays, no_reserve = (
        changes.given | {"pd": pd, "qd": qd},
        np.zeros((len(pd), grid.n_gen), np.float32),
    )
    for name, size in zip(_STATUSES, (grid.n_branch, grid.n_gen), strict=True):
        arrays[name] = np.broadcast_to(arrays.get(name, 1), (len(pd), size)).astype(np.uint8)
    return arrays | {
        "reserve_requirement": no_reserve.sum(axis=1),
        "rmin": no_reserve,
        "rmax": no_reserve,
    }


def _document(grid: Grid, data: dict[str, Any], nominal: Any) -> dict[str, Any]:
    model = {"type": "ACOPF", "solver": {"name": "dcp_jax"}}
    document = {"data": data, "config": {"pglib_case": grid.name, "OPF": {"ACOPF": model}}}
    if nominal.status[0] == "solved":
        groups = solution_groups(grid, Changes(), nominal).items()
        document["ACOPF"] = {name: {k: x[0] for k, x in group.items()} for name, group in groups}
    return _plain(document)


def _plain(value: Any) -> Any:
    """For JSON, which has no infinity. PGLearn's null for it would stop ML4OPF's parser."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(x) for name, x in value.items()}
    if isinstance(value, list):
        return [_plain(x) for x in value]
    if isinstance(value, float):
        return None if math.isnan(value) else float(max(-INFINITE, min(value, INFINITE)))
    return value


def _publish(staged: Path, folder: Path) -> None:
    """The case comes last, since no split can be read without it."""
    for path in staged.rglob("*"):
        sync(path)
    _require_free(folder)
    for name in (*_SPLITS, "case.json"):
        (staged / name).rename(folder / name)
    sync(folder)


class _GrowingFile:
    """An HDF5 file of arrays with a row per instance. Rows wait, since each write takes long."""

    def __init__(self, path: Path) -> None:
        import h5py

        path.parent.mkdir(parents=True, exist_ok=True)
        self._file, self._text = h5py.File(path, "w"), h5py.string_dtype()
        self._waiting: list[dict[str, np.ndarray]] = []
        self._bytes = 0

    def append(self, arrays: dict[str, np.ndarray]) -> None:
        self._waiting.append(arrays)
        self._bytes += sum(x.nbytes for x in arrays.values())
        if self._bytes > _WAITING_BYTES or len(self._waiting) >= _MOST_WAITING:
            self.flush()

    def flush(self) -> None:
        for name in self._waiting[0] if self._waiting else ():
            rows = np.concatenate([arrays[name] for arrays in self._waiting])
            rows = rows.astype(self._text) if rows.dtype.kind == "U" else rows
            if (stored := self._file.get(name)) is None:
                width = [max(size, 1) for size in rows.shape[1:]]
                chunks = _CHUNK_VALUES // math.prod(width) + 1, *width
                self._file.create_dataset(
                    name, data=rows, chunks=chunks, maxshape=[None] * rows.ndim
                )
            elif len(rows):
                stored.resize(len(stored) + len(rows), axis=0)
                stored[-len(rows) :] = rows
        self._waiting, self._bytes = [], 0

    def close(self) -> None:
        self._file.close()
