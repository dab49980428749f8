import json
import shutil
import tarfile

import numpy as np
import pytest

from dcp_jax import load_case
from dcp_jax.datasets import archives
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_digest
from dcp_jax.io import checks
from dcp_jax.loads import brings_loads, read_loads, read_solutions, read_splits
from tests.datasets.samples import matpower_grid, opfdata_example
from tests.loads.mutations import mutants

GRID = matpower_grid()
# No example is whole, and their names sort as numbers.
N_MINUS_1 = {
    "example_2": opfdata_example(0.9, without_gen=0),
    "example_9": opfdata_example(1.0, without_branch=0),
    "example_10": opfdata_example(1.1, without_branch=2),
    "example_11": opfdata_example(1.2, without_gen=1),
}


def write(folder, examples):
    group = folder / "release" / "group_0"
    group.mkdir(parents=True, exist_ok=True)
    for name, example in examples.items():
        (group / f"{name}.json").write_text(json.dumps(example))
    return folder


def packed(folder, kind):
    return shutil.make_archive(folder.parent / "packed", kind, folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("costs", ["file", "linear"])
@pytest.mark.filterwarnings("ignore:.*stored objectives")
def test_an_example_is_the_matpower_case(tmp_path, encoding, costs):
    path = tmp_path / "one.json"
    path.write_text(json.dumps(opfdata_example(), indent=4), encoding, newline="\r\n")
    grid, expected = load_case(path, costs), matpower_grid(costs)
    for name in ("y_ff", "y_ft", "y_tf", "y_tt", "smax", "angmin", "angmax"):
        np.testing.assert_allclose(getattr(grid, name), np.roll(getattr(expected, name), -1))
    np.testing.assert_allclose([grid.pd, grid.qd, grid.y_shunt], [GRID.pd, GRID.qd, GRID.y_shunt])
    np.testing.assert_allclose(grid.gen.cost.c2, expected.gen.cost.c2)
    assert read_loads(path, expected).changes is None and not brings_loads(path)


@pytest.mark.parametrize("kind", [None, "gztar", "tar", "zip"])
def test_absent_rows_are_outages_of_the_union(tmp_path, kind):
    folder = write(tmp_path / "data", N_MINUS_1)
    (folder / "notes.json").write_text("{}")
    (folder / "._example_2.json").write_bytes(b"\0\5")
    path = packed(folder, kind) if kind else folder
    grid = load_case(path)
    assert (grid.n_branch, grid.n_gen) == (4, 3) and brings_loads(path)
    loads = read_loads(path, grid)
    assert loads.ids == tuple(N_MINUS_1)
    np.testing.assert_allclose(loads.cost, [900, 1000, 1100, 1200])
    np.testing.assert_allclose(loads.pd, np.outer([0.9, 1, 1.1, 1.2], GRID.pd))
    assert loads.changes.given.keys() == {"branch_status", "gen_status"}
    assert np.argwhere(~loads.changes.branch_status).tolist() == [[1, 3], [2, 2]]
    assert np.argwhere(~loads.changes.gen_status).tolist() == [[0, 0], [3, 2]]
    assert len(read_splits(path, grid).train) == 2
    assert grid_digest(grid) == grid_digest(load_case(folder))


def test_a_grid_with_its_parts_in_another_order(tmp_path):
    solutions = read_solutions(write(tmp_path, N_MINUS_1), GRID)
    assert np.argwhere(~solutions.loads.changes.branch_status).tolist() == [[1, 0], [2, 3]]
    assert solutions.pg[[0, 3]].tolist() == [[0, 2, 2], [1, 2, 0]] and solutions.rounding == 0
    assert np.angle(solutions.voltage[0, 2]) == pytest.approx(-0.07)
    alone = read_loads(tmp_path / "release" / "group_0" / "example_9.json", GRID)
    assert alone.changes.branch_status.tolist() == [[False, True, True, True]]


def test_an_archive_beside_its_examples_counts_once(tmp_path):
    folder = write(tmp_path / "raw", N_MINUS_1)
    shutil.move(packed(folder, "gztar"), folder)
    assert len(read_loads(folder, GRID)) == 4
    shutil.rmtree(folder / "release")
    assert len(read_loads(folder, GRID)) == 4


@pytest.mark.parametrize("costs", ["linear", "generation"])
def test_objectives_of_other_costs_are_not_used(tmp_path, costs):
    with pytest.warns(match="not using the stored objectives"):
        loads = read_loads(write(tmp_path, N_MINUS_1), matpower_grid(costs))
    assert loads.cost is None and loads.changes.cost_factor is None


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("edges.ac_line.features.0.6", 4.9, "its branch from bus 11 to bus 12"),
        ("edges.transformer.features.0.8", 0, "its branch from bus 11 to bus 13"),
        ("nodes.generator.0.6", 1, "its generator at bus 11"),
        ("nodes.generator.0.9", 1, "cost of generator 1 is not a multiple"),
        ("nodes.generator.0.8", -1, "c2"),
        ("nodes.shunt.0.0", 0, "in y_shunt"),
        ("nodes.load.1.0", None, r"load\[1, 0\] is not a finite"),
        ("nodes.load.1", [1], "rows of equal length"),
        ("nodes.storage", [[1]], "'storage', which is not modelled"),
        ("edges.load_link.receivers.0", 3, "from 0 to 2"),
    ],
)
def test_refusals(tmp_path, place, value, message):
    example = json.loads(json.dumps(opfdata_example()))
    *way, last = (int(key) if key.isdigit() else key for key in place.split("."))
    part = example["grid"]
    for key in way:
        part = part[key]
    part[last] = value
    with pytest.raises(DcpError, match=message):
        read_loads(write(tmp_path, {"example_0": example}), GRID)


def test_limits(tmp_path, monkeypatch):
    folder = write(tmp_path / "data", N_MINUS_1)
    with (folder / "filler").open("wb") as stream:
        stream.truncate(10**7)
    monkeypatch.setattr(checks, "_ALWAYS_UNPACKED_BYTES", 0)
    with pytest.raises(DcpError, match=r"packed\.tar\.gz: larger than the limit"):
        read_loads(packed(folder, "gztar"), GRID)
    monkeypatch.setattr(checks, "array_limit", lambda: 4000)
    with pytest.raises(DcpError, match="exceed the limit of 4,000"):
        read_loads(folder, GRID)
    monkeypatch.setattr(archives, "MAX_BYTES", 100)
    with pytest.raises(DcpError, match=r"\.json: larger than the limit of 100 bytes"):
        read_loads(packed(folder / "release", "tar"), GRID)


def test_a_damaged_header_does_not_end_an_archive_early(tmp_path):
    path = tmp_path / "packed.tar"
    with tarfile.open(packed(write(tmp_path / "data", N_MINUS_1), "tar")) as archive:
        offset = archive.getmembers()[-1].offset
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)
    with pytest.raises(DcpError, match="damaged"):
        read_loads(path, GRID)


@pytest.mark.parametrize("kind", [None, "gztar", "zip"])
def test_mutated_files_give_loads_or_our_error(tmp_path, kind):
    folder = write(tmp_path / "data", N_MINUS_1)
    path = type(folder)(packed(folder, kind)) if kind else next(folder.rglob("example_2.json"))
    refused = 0
    for mutant in mutants(path.read_bytes(), 40 if kind else 150, text=not kind):
        path.write_bytes(mutant)
        try:
            loads = read_solutions(path, load_case(path)).loads
            assert np.isfinite(loads.pd).all() and (kind != "gztar" or len(loads) == 4)
        except DcpError as error:
            refused += path.name in str(error)
    assert refused
