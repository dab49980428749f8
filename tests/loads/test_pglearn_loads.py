import bz2
import dataclasses
import gzip
import json

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from dcp_jax.cases import load_case
from dcp_jax.datasets import pglearn_splits
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_digest
from dcp_jax.loads import brings_loads, read_loads, read_solutions, read_splits
from tests.loads.mutations import mutants

# Three buses in a line. Loads 1 and 3 share bus 3; the second generator is out of service.
CASE = {
    "case": "tiny", "base_mva": 100.0, "N": 3, "E": 2, "G": 2, "L": 3, "ref_bus": 1,
    "vnom": [1.0] * 3, "vmin": [0.9] * 3, "vmax": [1.1] * 3, "gs": [0.0] * 3, "bs": [0.0] * 3,
    "bus_loads": [[], [2], [1, 3]], "pd": [0.5, 0.25, 0.125], "qd": [0.1, 0.1, 0.1],
    "bus_gens": [[1], [2], []], "gen_status": [True, False],
    "pgmin": [0.0, 0.0], "pgmax": [5.0, 5.0], "qgmin": [-5.0, -5.0], "qgmax": [5.0, 5.0],
    "c0": [0.0, 0.0], "c1": [1000.0, 2000.0], "c2": [0.0, 0.0],
    "bus_fr": [1, 2], "bus_to": [2, 3], "branch_status": [True, True],
    "bus_arcs_fr": [[1], [2], []], "bus_arcs_to": [[], [1], [2]],
    "smax": [9.0, 9.0], "dvamin": [-0.5, -0.5], "dvamax": [0.5, 0.5],
    **{name: [1.0, 1.0] for name in ("g", "gff", "gtt")},
    **{name: [-1.0, -1.0] for name in ("gft", "gtf")},
    **{name: [-10.0, -10.0] for name in ("b", "bff", "btt")},
    **{name: [10.0, 10.0] for name in ("bft", "btf")},
}  # fmt: skip


def write_h5(path, **arrays):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values


def write_split(folder, seeds):
    seeds = np.array(seeds)
    pd = np.float32(np.outer(seeds, CASE["pd"]))
    statuses = {k: np.uint8([CASE[k]] * len(seeds)) for k in ("branch_status", "gen_status")}
    write_h5(folder / "input.h5", seed=seeds, pd=pd, qd=-pd, **statuses)
    solved = {"vm": np.ones((len(seeds), 3)), "va": pd, "pg": pd[:, :2], "qg": -pd[:, :2]}
    write_h5(folder / "ACOPF" / "primal.h5", **{k: np.float32(x) for k, x in solved.items()})
    for name, slope in [("ACOPF", 100), ("SOCOPF", 98), ("SparseSDPOPF", 99)]:
        write_h5(
            folder / name / "meta.h5",
            seed=seeds,
            primal_objective_value=np.float32(slope * seeds),
            termination_status=["ITERATION_LIMIT" if s == 7 else "LOCALLY_SOLVED" for s in seeds],
            primal_status=["INFEASIBLE_POINT" if s == 9 else "FEASIBLE_POINT" for s in seeds],
        )


def replace_array(path, name, values):
    with h5py.File(path, "r+") as file:
        del file[name]
        if values is not None:
            file[name] = values


@pytest.fixture
def root(tmp_path):
    (tmp_path / "case.json").write_text(json.dumps({"data": CASE}))
    write_split(tmp_path / "test", [4, 7, 9])
    write_split(tmp_path / "train", range(10, 50))
    return tmp_path


@pytest.fixture
def grid(root):
    return load_case(root)


@pytest.mark.parametrize("zipped", [False, True])
def test_root_means_the_test_split(root, grid, zipped):
    for path in [*root.rglob("*.h5"), root / "case.json"] if zipped else []:
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    loads = read_loads(root, grid)
    np.testing.assert_array_equal(loads.pd, np.outer([4, 7, 9], [0, 0.25, 0.625]), strict=True)
    np.testing.assert_array_equal(loads.qd, -loads.pd)
    assert loads.ids == ("4", "7", "9")
    np.testing.assert_array_equal(loads.cost, [400, np.nan, np.nan])
    assert {model: values[0] for model, values in loads.relaxations.items()} == {
        "soc": 392,
        "sdp": 396,
    }


def test_outages_cover_the_parts_in_service(root, grid):
    assert read_loads(root, grid).changes is None
    replace_array(root / "test" / "input.h5", "branch_status", [[1, 1], [1, 0], [1, 1]])
    replace_array(root / "test" / "input.h5", "gen_status", [[1, 0], [1, 0], [0, 0]])
    changes = read_splits(root, grid).test.changes
    assert changes.branch_status.tolist() == [[True, True], [True, False], [True, True]]
    assert changes.gen_status.tolist() == [[True], [True], [False]]


def test_slow_progress_counts_only_at_a_feasible_point(root, grid):
    replace_array(root / "test" / "ACOPF" / "meta.h5", "termination_status", ["SLOW_PROGRESS"] * 3)
    np.testing.assert_array_equal(read_loads(root, grid).cost, [400, 700, np.nan])


@pytest.mark.parametrize("place", ["", "test", "test/ACOPF/primal.h5"])
def test_stored_solutions(root, grid, place):
    solutions = read_solutions(root / place, grid)
    np.testing.assert_array_equal(solutions.pg, [[2], [np.nan], [np.nan]])
    np.testing.assert_allclose(solutions.voltage[0], np.exp([2j, 1j, 0.5j]))
    assert solutions.rounding == 2**-24


def as_parquet(root, with_case):
    """The same dataset in two shards a split, with the case in a file or in a column."""
    target = root / "packed" / "repository"
    (target / "tiny").mkdir(parents=True)
    case = (root / "case.json").read_text()
    for split in ("train", "test"):
        columns = {}
        for path in sorted((root / split).rglob("*.h5")):
            with h5py.File(path) as file:
                for name, array in file.items():
                    values = array.asstr()[()] if array.dtype == object else array[()]
                    values = values == 1 if name in ("gen_status", "branch_status") else values
                    group = path.relative_to(root / split).with_suffix("").as_posix()
                    columns[f"{group}/{name}"] = list(values)
        if not with_case:
            columns["case/json"] = [case] * len(columns["input/seed"])
        table = pyarrow.table(columns)
        for k, shard in enumerate([table[:2], table[2:]]):
            pyarrow.parquet.write_table(
                shard, target / "tiny" / f"{split}-0000{k}-of-00002.parquet"
            )
    if with_case:
        (target / "case.json.bz2").write_bytes(bz2.compress(case.encode()))
    return target


@pytest.mark.parametrize("with_case", [False, True])
def test_the_parquet_form_reads_like_the_hdf5_form(root, grid, with_case):
    replace_array(root / "test" / "input.h5", "branch_status", [[1, 1], [1, 0], [1, 1]])
    folder = as_parquet(root, with_case)
    assert grid_digest(load_case(folder)) == grid_digest(grid) and brings_loads(folder)
    for read in (read_solutions, read_splits):
        np.testing.assert_equal(*(dataclasses.asdict(read(x, grid)) for x in (folder, root)))
    assert read_loads(folder / "tiny" / "test-00001-of-00002.parquet", grid).ids == ("9",)


def test_mutated_shards(root, grid):
    path = as_parquet(root, True) / "tiny" / "test-00000-of-00002.parquet"
    refused = 0
    for mutant in mutants(path.read_bytes(), 40, text=False):
        path.write_bytes(mutant)
        try:
            assert np.isfinite(read_solutions(path.parent, grid).loads.pd).all()
        except DcpError:
            refused += 1
    assert refused


def test_a_split_and_an_unsplit_dataset(root, grid, monkeypatch):
    monkeypatch.chdir(root / "train")
    assert len(read_loads(".", grid)) == 40
    assert len(read_splits(".", grid).train) == 36
    write_split(root, [1, 2])
    assert read_loads(root, grid).ids == ("1", "2")


def test_training_keeps_the_datasets_test_split(root, grid):
    splits = read_splits(root, grid, seed=0)
    assert splits.test.ids == ("4", "7", "9") and splits.test.cost[0] == 400
    assert len(splits.validation) == 2
    assert sorted(map(int, splits.train.ids + splits.validation.ids)) == list(range(10, 50))


def test_objectives_of_other_costs_are_not_used(root, grid, warned):
    cost = dataclasses.replace(grid.gen.cost, c2=np.ones(1))
    loads = read_loads(
        root, dataclasses.replace(grid, gen=dataclasses.replace(grid.gen, cost=cost))
    )
    assert (loads.cost, loads.relaxations) == (None, {})
    assert "--costs linear" in warned()


def test_the_case_must_be_the_grid(root, grid):
    assert len(read_loads(root, dataclasses.replace(grid, y_ff=grid.y_ff * (1 + 1e-14)))) == 3
    with pytest.raises(DcpError, match=r"differs from the grid.* in y_shunt;"):
        read_loads(root, dataclasses.replace(grid, y_shunt=grid.y_shunt + 1e-4))


@pytest.mark.parametrize(
    ("file", "name", "values", "message"),
    [
        ("input", "branch_status", [[1, 1], [1, 2], [1, 1]], "seed 7.*number 2 must be 0 or 1"),
        ("input", "gen_status", [[1, 0], [1, 0], [1, 1]], "seed 9.*the case has it out"),
        ("input", "gen_status", None, "no array 'gen_status'"),
        ("input", "pd", np.ones((3, 2)), r"pd has shape \(3, 2\)"),
        ("input", "pd", [["1"] * 3] * 3, "unexpected type"),
        ("input", "pd", h5py.ExternalLink("other.h5", "pd"), "no array 'pd'"),
        ("input", "qd", [[1, 1, 1], [1, np.nan, 1], [1, 1, 1]], r"is nan \(bus 2\)"),
        ("ACOPF/meta", "seed", [4, 9, 7], "seeds are not those"),
    ],
)
def test_refusals(root, grid, file, name, values, message):
    replace_array(root / "test" / f"{file}.h5", name, values)
    with pytest.raises(DcpError, match=rf"{file}\.h5.*{message}"):
        read_loads(root, grid)


def test_damaged_and_oversized_files(root, grid, monkeypatch):
    path = root / "test" / "input.h5"
    good = path.read_bytes()
    with h5py.File(path, "w") as file:
        file.create_dataset("seed", (10**12,), "i8", chunks=(8,))[0] = 1
    with pytest.raises(DcpError, match="more than the limit"):
        read_loads(root, grid)
    path.write_bytes(good[: len(good) // 2])
    with pytest.raises(DcpError, match="cannot read as HDF5"):
        read_loads(root, grid)
    path.unlink()
    with pytest.raises(DcpError, match=r"needs input\.h5"):
        read_loads(root, grid)

    monkeypatch.setattr(pglearn_splits, "MAX_UNPACKED_BYTES", 10**6)
    for data, message in [
        (gzip.compress(good)[:-20], "cannot read as gzip"),
        (gzip.compress(bytes(10**7)), "limit"),
    ]:
        path.with_suffix(".h5.gz").write_bytes(data)
        with pytest.raises(DcpError, match=message):
            read_loads(root, grid)


@pytest.mark.parametrize("place", ["", "test", "test/ACOPF/primal.h5"])
def test_a_cache_in_which_every_file_is_a_link(root, grid, tmp_path_factory, place):
    blobs, snapshot = tmp_path_factory.mktemp("blobs"), tmp_path_factory.mktemp("snapshot")
    for k, file in enumerate([path for path in root.rglob("*") if path.is_file()]):
        (link := snapshot / file.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(file.rename(blobs / str(k)))
    assert read_solutions(snapshot / place, grid).loads.ids == ("4", "7", "9")
    assert grid_digest(load_case(snapshot / place)) == grid_digest(grid)


def test_links_to_a_split_or_its_files(root, grid, tmp_path_factory):
    shard = as_parquet(root, False) / "tiny" / "test-00001-of-00002.parquet"
    links = tmp_path_factory.mktemp("links")
    targets = {"mine": root / "test", "primal.h5": root / "test/ACOPF/primal.h5", "blob": shard}
    for name, target in targets.items():
        (links / name).symlink_to(target)
        assert read_loads(links / name, grid).ids[-1] == "9"
    (root / "moved").symlink_to((root / "train").rename(links / "elsewhere"))
    assert len(read_loads(root / "moved", grid)) == 40
