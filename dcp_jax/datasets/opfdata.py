"""OPFData: examples that each hold a whole grid, less the part that is out.

No row has a number, so parts are told apart by their values, and the dataset's grid is the union
of its examples' parts.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from dcp_jax.datasets.archives import files_below, is_archive, json_files, natural
from dcp_jax.datasets.matching import Own, matched
from dcp_jax.datasets.model import Instances, assemble_grid, zero_for_no_limit
from dcp_jax.datasets.opfdata_example import (
    BRANCH_COLUMNS,
    GEN_COLUMNS,
    Example,
    is_example,
    parse_example,
)
from dcp_jax.errors import DcpError
from dcp_jax.grid import Changes, Grid
from dcp_jax.io.checks import check_memory, naming
from dcp_jax.io.kinds import file_kind, split_name
from dcp_jax.io.progress import progress_bar

_EXAMPLES_FOR_THE_GRID = 64  # each lacks one part at most, so these have all between them
_SILENT_BYTES = 2**25
_SNIFFED_FILES = 8
_ONE_GRID = "a dataset must have one grid, of which each example may lack some parts"


@dataclass(frozen=True)
class OpfData:
    path: Path
    files: tuple[Path, ...]  # examples or archives

    def grid(self, left_out: list[str]) -> Grid:
        """Its nominal load is the mean of the first examples."""
        return self._read(_EXAMPLES_FOR_THE_GRID).grid

    def read(self, grid: Grid) -> Instances:
        return matched(self._read(None), grid, np.arange(grid.n_bus))

    @np.errstate(all="ignore")  # the finished grid is checked
    def _read(self, most: int | None) -> Own:
        catalogues = {kind: _Catalogue() for kind in ("generator", "ac_line", "transformer")}
        examples: dict[str, Example] = {}
        show = most is None and sum(file.stat().st_size for file in self.files) > _SILENT_BYTES
        with progress_bar("reading", 0, show, unit=" examples") as bar:
            for name, data in islice(self._examples(), most):
                with naming(name):
                    example = parse_example(data)
                    first = next(iter(examples.values()), example)
                    same = np.array_equal(example.buses, first.buses)
                    if not same or example.base_mva != first.base_mva:
                        raise DcpError(
                            f"its buses or shunts are not the first example's; {_ONE_GRID}"
                        )
                    # Only the parts' numbers in the catalogues are kept.
                    numbers = {kind: c.enter(example.parts[kind]) for kind, c in catalogues.items()}
                examples[name] = replace(
                    example, buses=first.buses, base_kv=first.base_kv, parts=numbers
                )
                # Each example is held once as it was read and once among the finished arrays.
                arrays = (example.load, example.voltage, example.output, *numbers.values())
                size = 2 * sum(array.nbytes for array in arrays) + 1500
                check_memory(self.path, len(examples) * size, "its examples")
                bar.update()
        if not examples:
            raise DcpError(
                f"{self.path}: holds no OPFData example; other archives must be unpacked"
            )
        ordered = {name: examples[name] for name in sorted(examples, key=natural)}
        return self._own(ordered, catalogues)

    def _examples(self) -> Iterator[tuple[str, bytes]]:
        for file in self.files:
            for name, data in json_files(file):
                if split_name(name)[0].startswith("example") or is_example(data):
                    yield name, data

    def _own(self, named: dict[str, Example], catalogues: dict[str, "_Catalogue"]) -> Own:
        examples = list(named.values())
        rows, places, status = {}, {}, {}
        for kind, catalogue in catalogues.items():
            rows[kind], places[kind] = catalogue.table([e.parts[kind] for e in examples])
            status[kind] = np.zeros((len(examples), len(rows[kind])), bool)
            for k, own in enumerate(places[kind]):
                status[kind][k, own] = True
        pd, qd = np.stack([example.load for example in examples], axis=1)
        grid = self._grid(examples[0], pd.mean(axis=0), qd.mean(axis=0), rows)

        pg, qg = output = np.zeros((2, len(examples), grid.n_gen))
        for k, (example, own) in enumerate(zip(examples, places["generator"], strict=True)):
            output[:, k, own] = example.output
        branches = np.hstack([status["ac_line"], status["transformer"]])
        ids = tuple(split_name(name)[0] for name in named)
        if len(set(ids)) < len(ids):
            ids = tuple(name.removeprefix(f"{self.path.as_posix()}/") for name in named)
        changes, cost = Changes(branches, status["generator"]), grid.gen.cost
        objectives = {"ac": np.array([example.objective for example in examples])}
        solution = np.array([example.voltage for example in examples]), pg, qg
        instances = Instances(self.path, ids, pd, qd, changes, objectives, lambda: solution)
        return Own(grid, instances, np.column_stack([cost.c0, cost.c1, cost.c2]))

    def _grid(
        self, first: Example, pd: np.ndarray, qd: np.ndarray, rows: dict[str, np.ndarray]
    ) -> Grid:
        """Buses, generators and branches are numbered from 1, lines before transformers."""
        vmin, vmax, gs, bs = first.buses
        bus = {"pd": pd, "qd": qd, "vmin": vmin, "vmax": vmax, "y_shunt": gs + 1j * bs}
        bus["base_kv"] = first.base_kv
        gen = dict(zip(GEN_COLUMNS, rows["generator"].T, strict=True))
        both = np.vstack([rows["ac_line"], rows["transformer"]])
        branch = dict(zip(BRANCH_COLUMNS, both.T, strict=True))
        y, tap = 1 / (branch["r"] + 1j * branch["x"]), branch["tap"] * np.exp(1j * branch["shift"])
        branch |= {
            "y_ff": (y + 1j * branch["b_fr"]) / branch["tap"] ** 2,
            "y_ft": -y / tap.conj(),
            "y_tf": -y / tap,
            "y_tt": y + 1j * branch["b_to"],
            "smax": branch["rate_a"],
        }
        for table, count in ((bus, len(pd)), (gen, len(gen["bus"])), (branch, len(both))):
            table["ids"] = np.arange(1, count + 1)
        path = Path(os.path.abspath(self.path))
        name = path.name if path.is_dir() else split_name(path)[0]
        with naming(self.path):
            return assemble_grid(name, first.base_mva, bus, zero_for_no_limit(branch), gen)


class _Catalogue:
    """The distinct rows of one table, over all examples."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[bytes, int], int] = {}  # by a row, and which of its twins it is
        self._width = self._longest = 0

    def enter(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row."""
        twins: dict[bytes, int] = {}
        numbers = []
        for row in map(np.ndarray.tobytes, rows + 0.0):  # adding 0 turns -0 into 0
            twins[row] = twins.get(row, 0) + 1
            numbers.append(self._numbers.setdefault((row, twins[row]), len(self._numbers)))
        self._width, self._longest = rows.shape[1], max(self._longest, len(rows))
        if len(self._numbers) > 2 * self._longest + 8:
            raise DcpError(f"its parts differ from earlier examples'; {_ONE_GRID}")
        return np.array(numbers, np.int32)

    def table(self, examples: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """All rows, in the order of the fullest example, and where each example's rows are."""
        fullest = max(examples, key=len)
        order = np.concatenate([fullest, np.setdiff1d(np.arange(len(self._numbers)), fullest)])
        rows = np.frombuffer(b"".join(row for row, _ in self._numbers)).reshape(-1, self._width)
        place = np.argsort(order).astype(np.int32)
        return rows[order], [place[numbers] for numbers in examples]


def find_opfdata(path: Path) -> OpfData | None:
    """One example, an archive, or a folder with either at any depth."""
    if not path.is_dir():
        kind = file_kind(path)
        readable = kind in ("json", "zip") and path.is_file()
        found = kind == "tar" or (readable and _holds_examples(path))
        return OpfData(path, (path,)) if found else None
    files = files_below(path)
    # An archive often lies beside its unpacked examples, which must not count twice.
    for packed in (False, True):
        chosen = tuple(file for file in files if is_archive(file) == packed)
        named = [file for file in chosen if file.name.startswith(("example", "pglib_opf"))]
        if any(map(_holds_examples, (named or chosen)[:_SNIFFED_FILES])):
            return OpfData(path, chosen)
    return None


def _holds_examples(file: Path) -> bool:
    with suppress(DcpError):  # whichever reader takes the file next says what is wrong with it
        return any(is_example(data) for _, data in islice(json_files(file), _SNIFFED_FILES))
    return False
