import json
from dataclasses import replace

import h5py
import numpy as np
import pytest

from dcp_jax import Changes, DcpError, load_case, optimize, verify_dispatch
from dcp_jax.datasets.pglearn_writer import write_pglearn
from dcp_jax.loads import read_loads, read_solutions
from tests.dispatch.guides import full_grid

pytestmark = pytest.mark.filterwarnings("ignore:.*PGLearn's own")
ROWS = 12


@pytest.fixture(scope="module")
def instances():
    """Quadratic costs; limits on angles, flows and outputs that bind; and one load too large."""
    grid = load_case("5_pjm")
    gen = replace(grid.gen, cost=replace(grid.gen.cost, c2=np.arange(5.0)))
    angmax, smax = np.append(0.05, grid.angmax[1:]), np.append(np.inf, grid.smax[1:])
    grid, rows = replace(grid, gen=gen, angmax=angmax, smax=smax), np.arange(ROWS)[:, None]
    scale = np.append(np.linspace(0.7, 0.9, ROWS - 1), 5)[:, None]
    changes = Changes(
        branch_status=(rows != 1) | (np.arange(6) != 3),
        gen_status=(rows != 2) | (np.arange(5) != 0),
        cost_factor=np.ones(5) + rows / 10,
        smax=smax * (0.8 + rows / 100),
    )
    return grid, scale * grid.pd, scale * grid.qd, changes


@pytest.fixture(scope="module")
def result(instances):
    return optimize(*instances, gap=np.inf)


def writer(folder, instances):
    grid = instances[0]
    return write_pglearn(folder, *instances, lambda: optimize(grid, grid.pd[None], gap=np.inf))


@pytest.fixture(scope="module")
def folder(instances, result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dataset")
    with pytest.MonkeyPatch.context() as patch, writer(folder, instances) as write:
        patch.setattr("dcp_jax.datasets.pglearn_writer._MOST_WAITING", 2)
        for first in range(0, ROWS, 5):
            write(first, result.take(slice(first, first + 5)))
    return folder


def read(folder, group, splits=("train", "test")):
    files = [h5py.File(folder / split / f"{group}.h5") for split in splits]
    return {name: np.concatenate([file[name][()] for file in files]) for name in files[0]}


def test_the_duals_satisfy_the_optimality_conditions_of_pglearns_model(folder):
    """In JuMP's signs, the cost's gradient is the sum of each constraint's times its dual."""
    data = json.loads((folder / "case.json").read_text())["data"]
    case = {
        name: np.array(x)
        for name, x in data.items()
        if not name.startswith("bus_") or name in ("bus_fr", "bus_to")
    }
    given, x, y = (read(folder, group) for group in ("input", "ACOPF/primal", "ACOPF/dual"))
    f, t, at = case["bus_fr"] - 1, case["bus_to"] - 1, np.array(data["Ag"]["I"]) - 1
    closed, running = given["branch_status"], given["gen_status"]

    def lagrangian(vm, va, pg, qg, pf, qf, pt, qt):
        v, price = vm * np.exp(1j * va), y["kcl_p"] - 1j * y["kcl_q"]
        a = {k: case[f"g{k}"] + 1j * case[f"b{k}"] for k in ("ff", "ft", "tf", "tt")}
        terms = [price[:, at] * running * (pg + 1j * qg), y["pg"] * pg + y["qg"] * qg]
        terms += [y["vm"] * vm - price * (case["gs"] - 1j * case["bs"]) * vm**2]
        terms += [y["va_diff"] * closed * (va[:, f] - va[:, t])]
        terms += [-given["cost_factor"] * running * (case["c1"] + case["c2"] * pg) * pg]
        for k, other, near, far, s in (
            ("f", "t", f, t, pf + 1j * qf),
            ("t", "f", t, f, pt + 1j * qt),
        ):
            flow = v[:, near] * np.conj(a[k + k] * v[:, near] + a[k + other] * v[:, far])
            terms += [(y[f"ohm_p{k}"] - 1j * y[f"ohm_q{k}"]) * (closed * flow - s)]
            terms += [
                y["sm_fr" if k == "f" else "sm_to"] * abs(s) ** 2 - price[:, near] * closed * s
            ]
        return sum(term.real.sum(axis=1) for term in terms)

    assert all(abs(y[name]).max() > 10 for name in ("va_diff", "sm_to", "vm", "pg", "qg"))
    for name, values in x.items():
        for step in 1e-6 * np.eye(values.shape[1]):
            ahead, behind = (lagrangian(**x | {name: values + k * step}) for k in (1, -1))
            assert abs(ahead - behind).max() / 2e-6 < 0.5, name  # beside prices of thousands


def test_each_row_is_in_one_split_with_its_bound(folder, result):
    splits = {x: read(folder, "ACOPF/meta", [x]) for x in ("train", "test", "infeasible")}
    assert sorted(k for meta in splits.values() for k in meta["seed"]) == [*range(1, ROWS + 1)]
    assert len(splits["train"]["seed"]) in (8, 9) and splits["infeasible"]["seed"].tolist() == [
        ROWS
    ]
    assert splits["infeasible"]["termination_status"].tolist() == [b"INFEASIBLE"]
    assert all((x["certified_bound"] == result.bound[x["seed"] - 1]).all() for x in splits.values())
    assert np.isnan(read(folder, "ACOPF/primal", ["infeasible"])["pg"]).all()


def test_it_reads_back_as_the_same_problem(folder, instances, result):
    grid = load_case(folder)
    assert grid.gen.cost.c2.tolist() == [*range(5)] and grid.smax[0] == np.inf
    stored = read_solutions(folder / "train", grid)
    loads, rows = stored.loads, np.array(stored.loads.ids, int) - 1
    assert (loads.changes.smax == instances[3].smax[rows]).all()
    arrays = stored.voltage, stored.pg, stored.qg, loads.pd, loads.qd
    check = verify_dispatch(grid, *arrays, changes=loads.changes)
    assert check.ok.all() and check.cost == pytest.approx(result.cost[rows], rel=1e-12)
    assert (loads.cost == result.cost[rows]).all()
    with pytest.warns(UserWarning, match="not using the stored objectives: they include"):
        assert read_loads(folder, load_case(folder, "linear")).cost is None


def test_a_later_format_is_refused(folder, tmp_path):
    text = (folder / "case.json").read_text().replace('"dcp_format": 1', '"dcp_format": 2')
    (tmp_path / "case.json").write_text(text)
    with pytest.raises(DcpError, match="dcp_format is 2"):
        load_case(tmp_path / "case.json")


def test_nothing_is_replaced_or_left_half_written(folder, instances, result, tmp_path):
    with pytest.raises(DcpError, match="never replaced"), writer(folder, instances):
        pytest.fail("the work began")
    with pytest.raises(KeyboardInterrupt), writer(tmp_path, instances) as write:
        write(0, result)
        raise KeyboardInterrupt
    assert not any(tmp_path.iterdir())
    grid = full_grid(0)
    with (
        pytest.raises(DcpError, match="has DC lines, which a PGLearn dataset cannot hold"),
        writer(tmp_path, (grid, grid.pd[None], grid.qd[None], Changes())),
    ):
        pytest.fail("the work began")
