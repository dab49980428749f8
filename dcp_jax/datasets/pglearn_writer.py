"""Write a PGLearn dataset, a few rows at a time."""

import json
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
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
_CHUNK_BYTES = 2**16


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
        warn(
            folder,
            "the labels include quadratic cost terms, which PGLearn's own models leave out; "
            "for its problem, use --costs linear",
        )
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
                    files.append(staged / split / f"{group}.h5", arrays, mine)

    with ExitStack() as stack:
        with os_errors(folder, "write"):
            folder.mkdir(parents=True, exist_ok=True)
            staged = Path(stack.enter_context(tempfile.TemporaryDirectory(".partial", ".", folder)))
        files = stack.enter_context(closing(_GrowingFiles()))
        yield write
        document = _document(grid, data, nominal())
        with os_errors(folder, "write"):
            files.close()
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


class _GrowingFiles:
    """HDF5 files of arrays with a row per instance."""

    def __init__(self) -> None:
        self._open, self._arrays = ExitStack(), dict[Path, dict[str, Any]]()

    def append(self, path: Path, arrays: Mapping[str, np.ndarray], rows: np.ndarray) -> None:
        """`rows` is a mask."""
        if path not in self._arrays:
            self._arrays[path] = self._create(path, arrays)
        if count := rows.sum():
            for name, stored in self._arrays[path].items():
                stored.resize(len(stored) + count, axis=0)
                stored[-count:] = arrays[name][rows].astype(stored.dtype, copy=False)

    def _create(self, path: Path, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
        import h5py

        path.parent.mkdir(parents=True, exist_ok=True)
        file, created = self._open.enter_context(h5py.File(path, "w")), {}
        for name, x in arrays.items():
            kind, row = h5py.string_dtype() if x.dtype.kind == "U" else x.dtype, x.shape[1:]
            chunks = min(_CHUNK_BYTES // max(x[0].nbytes, 1) + 1, 256), *(max(k, 1) for k in row)
            created[name] = file.create_dataset(
                name, (0, *row), kind, chunks=chunks, maxshape=(None,) * x.ndim
            )
        return created

    def close(self) -> None:
        self._open.close()
