import numpy as np
import pytest

from dcp_jax import load_case
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io import checks
from dcp_jax.loads import brings_loads, read_loads, read_solutions
from tests.datasets.samples import VOLTAGE, gridfm_tables, matpower_grid, write_gridfm
from tests.loads.mutations import mutants

GRID = matpower_grid()


def switch_off(tables, scenarios, branch):
    """As gridfm-datakit writes it: without admittance or flow."""
    for name, values in tables["branch"].items():
        if name[0] == "Y" or name in ("pf", "qf", "br_status"):
            values[scenarios, branch] = 0


@pytest.mark.parametrize("partitioned", [False, True])
def test_the_tables_are_the_matpower_case(tmp_path, partitioned):
    raw = write_gridfm(tmp_path / "tiny" / "raw", gridfm_tables(), partitioned)
    for path in (raw, raw.parent, raw / "bus_data.parquet"):
        grid = load_case(path)
        assert set(grid_differences(grid, GRID, 1e-12)) == {"pd", "qd", "topology.bus_ids"}
        assert grid.name == "tiny" and brings_loads(path)
        loads = read_loads(path, GRID)
        np.testing.assert_allclose(loads.qd, np.outer([1, 1.1, 1.2, 1.3], GRID.qd))
        assert (loads.ids, loads.changes) == (("0", "1", "2", "3"), None)


def test_a_case_that_lists_its_buses_in_another_order(tmp_path):
    tables, grid = gridfm_tables(), matpower_grid(order=[2, 0, 1])
    switch_off(tables, 0, 1)
    solutions = read_solutions(write_gridfm(tmp_path, tables), grid)
    np.testing.assert_allclose([solutions.loads.pd[0], solutions.loads.qd[0]], [grid.pd, grid.qd])
    np.testing.assert_allclose(solutions.voltage[0], VOLTAGE[[2, 0, 1]])
    assert np.argwhere(~solutions.loads.changes.branch_status).tolist() == [[0, 1]]
    assert solutions.pg[0].tolist() == [2, 0.2, 0.2]


def test_changes_and_solutions(tmp_path):
    tables = gridfm_tables()
    switch_off(tables, 0, 1)
    switch_off(tables, slice(None), 2)
    tables["gen"]["in_service"][1, 0] = 0
    tables["gen"]["max_p_mw"][2, 1] = 45
    for name in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"):
        tables["gen"][name][3, 2] *= 1.5
    grid = load_case(write_gridfm(tmp_path, tables))
    assert grid.branch_ids.tolist() == [0, 1, 3] and grid.y_ft[1] == GRID.y_ft[1]
    solutions = read_solutions(tmp_path, grid)
    changes = solutions.loads.changes
    assert np.argwhere(~changes.branch_status).tolist() == [[0, 1]]
    assert np.argwhere(~changes.gen_status).tolist() == [[1, 0]]
    assert changes.pmin is None and changes.pmax[:, 1].tolist() == [1.2, 1.2, 0.9, 1.2]
    np.testing.assert_allclose(changes.cost_factor, [[1, 1, 1]] * 3 + [[1, 1, 1.5]])
    assert solutions.pg[:2].tolist() == [[2, 0.2, 0.2], [0, 0.2, 0.2]]
    np.testing.assert_allclose(solutions.voltage[3], VOLTAGE)


@pytest.mark.parametrize("modes", [[], ["pf"], ["opf"], ["pf", "opf"]])
def test_only_optima_have_a_cost(tmp_path, modes):
    write_gridfm(tmp_path, gridfm_tables())
    (tmp_path / "args.log").write_text("".join(f"settings:\n  mode: {mode}\n" for mode in modes))
    cost = read_loads(tmp_path, GRID).cost
    assert cost == pytest.approx([1407 + 2 * 256] * 4) if modes == ["opf"] else cost is None


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("branch", "Yft_i", 9, "Yft_i of branch 1 changes in scenario 2.*admittance perturbation"),
        ("branch", "rate_a", 9, "rate_a of branch 1 changes"),
        ("bus", "BS", 9, "BS of bus 1 changes"),
        ("gen", "max_q_mvar", 9, "max_q_mvar of generator 1 changes"),
        ("gen", "cp1_eur_per_mw", 9, "in instance 2, the cost of generator 2 is not a multiple"),
        ("gen", "in_service", 2, "in_service must be 0 or 1"),
        ("gen", "idx", 0, "one row for each scenario and generator"),
        ("gen", "max_p_mw", np.nan, "pmax must be a number"),
        ("bus", "Pd", np.nan, "pd"),
        ("bus", "Va", 40, "base power cannot be established"),
    ],
)
def test_refusals(tmp_path, table, column, value, message):
    tables = gridfm_tables()
    tables[table][column][2, 1] = value
    with pytest.raises(DcpError, match=message):
        read_loads(write_gridfm(tmp_path, tables), GRID)


def test_missing_and_oversized_tables(tmp_path, monkeypatch):
    tables = gridfm_tables()
    del tables["gen"]["cp0_eur"]
    with pytest.raises(DcpError, match=r"gen_data\.parquet: has no column 'cp0_eur'"):
        load_case(write_gridfm(tmp_path, tables))
    monkeypatch.setattr(checks, "array_limit", lambda: 1000)
    with pytest.raises(DcpError, match="12 rows exceed the limit"):
        load_case(tmp_path)


@pytest.mark.parametrize("table", ["bus", "gen", "branch"])
def test_mutated_tables_give_loads_or_our_error(tmp_path, table):
    path = write_gridfm(tmp_path, gridfm_tables()) / f"{table}_data.parquet"
    refused = 0
    for mutant in mutants(path.read_bytes(), 25, text=False):
        path.write_bytes(mutant)
        try:
            assert np.isfinite(read_solutions(tmp_path, GRID).loads.pd).all()
        except DcpError:
            refused += 1
    assert refused
