import io
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.io import checks
from dcp_jax.loads import check_loads, read_loads
from dcp_jax.runs import Run
from tests.random_grids import random_grid

GRID = random_grid(0)
PD, QD = np.outer([1, 1.1, 0.9], GRID.pd), np.outer([1, 2, 3], GRID.qd)


def read(folder, **arrays):
    np.savez_compressed(folder / "loads.npz", **arrays)
    return read_loads(folder / "loads.npz", GRID)


def test_arrays_ids_and_costs(tmp_path, warned):
    loads = read(tmp_path, pd=PD, qd=QD, id=["a", "é", "c"], cost=[1, np.nan, 3], other=[{}])
    np.testing.assert_array_equal([loads.pd, loads.qd], [PD, QD])
    np.testing.assert_array_equal(loads.cost, [1, np.nan, 3])
    assert loads.ids == ("a", "é", "c") and "ignoring array 'other'" in warned()
    (tmp_path / "loads.npz").rename(tmp_path / "unnamed")
    assert len(read_loads(tmp_path / "unnamed", GRID)) == 3


def test_one_instance_in_single_precision(tmp_path):
    loads = read(tmp_path, pd=np.float32(GRID.pd), qd=np.zeros(8, int))
    assert (loads.pd.shape, loads.pd.dtype, loads.qd.dtype) == ((1, 8), np.float64, np.float64)
    assert (loads.ids, loads.cost) == (("1",), None)


def test_megawatts_are_warned_of(tmp_path, warned):
    read(tmp_path, pd=100 * PD, qd=100 * QD)
    assert "100 times the nominal; are they per unit?" in warned()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"pd": PD.T}, r"shape \(8, 3\).*transpose"),
        ({"qd": QD[:2]}, r"qd has shape \(2, 8\)"),
        ({"pd": PD[:0], "qd": QD[:0]}, "no instances"),
        ({"pd": PD + 0j}, "real numbers"),
        ({"qd": np.where(QD[1, 2] == QD, np.nan, QD)}, r"qd\[1, 2\] is nan \(bus 30\)"),
        ({"pd": PD.astype(object)}, "allow_pickle"),
        ({"cost": [1, 2]}, "cost must hold"),
        ({"cost": [1, np.inf, 2]}, r"cost\[1\] is infinite"),
        ({"id": [0.5, 1, 2]}, "id must hold"),
        ({"gen_status": [[1, 0]]}, "gen_status must hold"),
        ({"bus_ids": np.arange(8)}, "bus_ids are not those"),
        ({"bus_ids": GRID.bus_ids.astype(str)}, "bus_ids are not those"),
        ({"gen_ids": np.ones(GRID.n_gen)}, "gen_ids are not those"),
        ({"branch_ids": [1, 2]}, "branch_ids are not those"),
        ({"gen_ids": GRID.gen_ids[::-1], "pg": GRID.gen.pmax}, "gen_ids are not in the order"),
        ({"bus_ids": GRID.bus_ids[::-1], "pd": np.ones((3, 9))}, "one value per bus"),
        ({"base_mva": 10}, "base_mva is not the 100"),
        ({"pmax": GRID.gen.pmax, "change.pmax": GRID.gen.pmax}, "'change.pmax' looks meant"),
        ({"dispatch_format": 1, "cost_factors": 2}, "'cost_factors' looks meant"),
    ],
)
def test_refusals(tmp_path, arrays, message):
    with pytest.raises(DcpError, match=rf"loads\.npz.*{message}"):
        read(tmp_path, **{"pd": PD, "qd": QD} | arrays)


MEANT = """cost_factors Pmax p_max rate_a s_max line_status outages gen_on costs Qd pd_wind buses
bus_numbers gen_id baseMVA"""


@pytest.mark.parametrize("name", MEANT.split())
def test_an_array_that_looks_meant_to_change_the_problem_is_refused(tmp_path, name):
    with pytest.raises(DcpError, match=f"array '{name}' looks meant to change"):
        read(tmp_path, pd=PD, qd=QD, **{name: np.ones(8)})


def test_numbered_parts_may_come_in_any_order(tmp_path):
    rng = np.random.default_rng(0)
    grid = replace(GRID, topology=replace(GRID.topology, bus_ids=rng.permutation(GRID.bus_ids)))
    bus, gen, branch = map(rng.permutation, (grid.n_bus, grid.n_gen, grid.n_branch))
    status, factor = np.arange(grid.n_branch) != 2, np.arange(grid.n_gen)
    arrays = {"pd": PD[:, bus], "qd": QD[:, bus], "bus_ids": grid.bus_ids[bus]}
    arrays |= {"cost_factor": factor[gen], "gen_ids": grid.gen_ids[gen]}
    arrays |= {"branch_status": status[branch], "branch_ids": grid.branch_ids[branch]}
    np.savez(tmp_path / "loads.npz", **arrays)
    loads = read_loads(tmp_path / "loads.npz", grid)
    np.testing.assert_array_equal([loads.pd, loads.qd], [PD, QD])
    assert (loads.changes.cost_factor == factor).all()
    assert (loads.changes.branch_status == status).all()


def test_dispatches_and_their_results_draw_no_warning(tmp_path, warned):
    point = dict.fromkeys(["pg", "qg", "voltage", "vm", "va", "p_dc", "q_dc_fr", "q_dc_to"], 0)
    assert len(read(tmp_path, pd=PD, qd=QD, base_mva=100.0, **point)) == 3
    assert (
        len(read(tmp_path, pd=PD, qd=QD, dispatch_format=1, status=0, mu_pmax=0, line_flow=0)) == 3
    )
    assert not warned()


def test_a_runs_copy_of_its_loads_keeps_its_ids_and_changes():
    folder = Path(__file__).parents[1] / "stored" / "run-format-2"
    run = Run.open(folder)
    loads, stored = read_loads(folder / "loads" / "train.npz", run.grid), run.splits.train
    assert loads.ids == stored.ids
    np.testing.assert_array_equal(loads.changes.pmax, stored.changes.pmax)


def test_other_files(tmp_path):
    with pytest.raises(DcpError, match="no array pd or qd"):
        read(tmp_path, arr_0=PD)
    (tmp_path / "text.npz").write_text("pd_10")
    for name, message in [
        ("text.npz", "not a zip"),
        ("absent.csv", "No such file"),
        ("book.ods", "as .xlsx or CSV"),
        (".", "not a PGLearn dataset"),
    ]:
        with pytest.raises(DcpError, match=message):
            read_loads(tmp_path / name, GRID)


def test_bombs(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "array_limit", lambda: 10**5)
    for dtype in (np.float64, np.int8):
        with pytest.raises(DcpError, match="limit"):
            read(tmp_path, pd=np.zeros((1000, 8), dtype), qd=np.zeros((1000, 8), dtype))

    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**15, 8)}
    np.lib.format.write_array_header_1_0(header, claim)
    for compression in (zipfile.ZIP_STORED, zipfile.ZIP_BZIP2):
        with zipfile.ZipFile(tmp_path / "claim.npz", "w", compression) as archive:
            archive.writestr("pd.npy", header.getvalue())
        with pytest.raises(DcpError, match=r"cannot read as a NumPy|unusual compression"):
            read_loads(tmp_path / "claim.npz", GRID)


@pytest.mark.parametrize(
    ("pd", "message"),
    [
        (1.0, r"shape \(\)"),
        (None, "real numbers"),
        ([[1] * 8, [1]], "not an array"),
        (np.ones((1, 1, 8)), "one value per bus"),
        ([1] * 7 + [np.inf], r"pd\[7\] is inf \(bus 80\)"),
        (np.ma.masked_equal(np.arange(8), 1), r"pd\[1\] is masked"),
    ],
)
def test_check_loads_refuses(pd, message):
    with pytest.raises(DcpError, match=message):
        check_loads(GRID, pd, GRID.qd)


def test_check_loads_keeps_the_shape():
    assert check_loads(GRID, [1] * 8, GRID.qd)[0].shape == (8,)
    assert check_loads(GRID, PD[:0], QD[:0])[1].shape == (0, 8)
