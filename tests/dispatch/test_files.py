import json
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runopf, runpf

from dcp_jax import Changes, DcpError, apply_changes, load_case, optimize, solve, verify_dispatch
from dcp_jax.dispatch import DispatchResult, dispatch_tables, solved_case
from dcp_jax.dispatch.archive import as_arrays
from dcp_jax.dispatch.files import read_dispatches
from dcp_jax.dispatch.matpower import write_case
from dcp_jax.loads import Loads, read_loads
from dcp_jax.primal import POINT
from tests.cases.samples import edited, small
from tests.datasets import samples
from tests.loads.mutations import mutants

QUIET = ppoption(VERBOSE=0, OUT_ALL=0)


def table_of(grid, result):
    """One row of the columns that `dcp certify` reads."""
    base, voltage = grid.base_mva, result.voltage
    groups = [
        ("pd", grid.bus_ids, base * grid.pd),
        ("qd", grid.bus_ids, base * grid.qd),
        ("vm", grid.bus_ids, abs(voltage)),
        ("VA", grid.bus_ids, np.angle(voltage, deg=True)),
        ("pg", grid.gen_ids, base * result.pg),
        ("qg", grid.gen_ids, base * result.qg),
    ]
    cells = [
        (f"{kind}_{k}", str(x)) for kind, *group in groups for k, x in zip(*group, strict=True)
    ]
    return "".join(",".join(line) + "\n" for line in zip(*cells[::-1], strict=True))


def is_feasible(path, grid):
    given = read_dispatches(path, grid)
    point, loads = {name: x[0] for name, x in given.point.items()}, given.loads
    grid = apply_changes(grid, loads.changes and loads.changes.take(0))
    return verify_dispatch(
        grid, **point, pd=loads.pd[0], qd=loads.qd[0], rounding=given.rounding
    ).ok


@pytest.mark.parametrize("outage", [False, True])
def test_pypowers_power_flow_reproduces_a_solved_case(guide, outage, tmp_path):
    grid, changes = guide.grid, None
    if outage:
        changes = Changes(np.arange(grid.n_branch) != 0, np.arange(grid.n_gen) != 5)
    result = guide.solve(changes)
    case = solved_case(grid, result, grid.pd, grid.qd, changes)
    for suffix in ("m", "mat"):
        write_case(path := tmp_path / f"solved.matpower.{suffix}", case)
        assert is_feasible(path, grid)

    case["bus"][case["bus"][:, 1] != 3, 7:9] += 0.02  # so that the power flow has work to do
    flow, converged = runpf(case, QUIET)
    voltage = flow["bus"][:, 7] * np.exp(1j * np.radians(flow["bus"][:, 8]))
    assert converged
    np.testing.assert_allclose(voltage, result.voltage, atol=1e-6)
    np.testing.assert_allclose(flow["gen"][: grid.n_gen, 1], 100 * result.pg, atol=1e-3)
    np.testing.assert_allclose(flow["branch"][:, 13:17], case["branch"][:, 13:17], atol=1e-3)


def test_a_solved_case_is_the_same_problem(small_grid, tmp_path):
    optimum = solve(small_grid, certify=False)
    case = solved_case(small_grid, optimum.primal, small_grid.pd, small_grid.qd)
    write_case(path := tmp_path / "1 odd name.m", case)
    assert path.read_text().startswith("function mpc = case_1_odd_name\n")
    assert solve(path, certify=False).objective == pytest.approx(optimum.objective, rel=1e-8)
    np.testing.assert_allclose(case["branch"][:, :10], np.array(small()["branch"])[:, :10])

    case["branch"][0, 5] = 999
    write_case(path, case)
    with pytest.warns(UserWarning, match="differs from the run's grid in smax"):
        assert is_feasible(path, small_grid)


def test_pypowers_own_optimum_is_accepted_with_its_rows_out_of_service(tmp_path):
    case = {k: np.array(x) if isinstance(x, list) else x for k, x in small().items()}
    case["gen"] = np.pad(case["gen"][[0, 0, 1]], ((0, 0), (0, 11)))
    case["gen"][0, 7], case["gencost"] = 0, case["gencost"][[0, 0, 1]]
    grid = load_case(case)
    theirs = runopf(case, ppoption(QUIET, PDIPM_FEASTOL=1e-9))
    write_case(path := tmp_path / "theirs.m", theirs)
    assert is_feasible(path, grid)
    ours = solved_case(grid, optimize(grid), grid.pd, grid.qd)
    for table, rows, first in (
        ("bus", slice(None), 13),
        ("gen", slice(1, None), 21),
        ("branch", slice(None), 17),
    ):
        np.testing.assert_allclose(ours[table][:, first:], theirs[table][rows, first:], 1e-2, 1e-2)
    theirs["gen"][0, 7] = 1
    write_case(path, theirs)
    with pytest.raises(DcpError, match="no such generator"):
        read_dispatches(path, grid)


def test_a_bus_0_becomes_bus_1(guide, solved, tmp_path):
    at = guide.grid.topology
    grid = replace(guide.grid, topology=replace(at, bus_ids=np.arange(at.n_bus)))
    write_case(path := tmp_path / "net.m", case := solved_case(grid, solved, grid.pd, grid.qd))
    assert case["bus"][0, 0] == 1 and is_feasible(path, grid)


def test_tables_are_in_mw_and_skip_what_is_unsolved(guide, solved):
    grid = guide.grid
    batch = DispatchResult.stack([DispatchResult.unsolved(grid, "none", 0, 0.0), solved])
    tables = dispatch_tables(grid, batch, grid.pd, grid.qd, ["night", "day"])
    buses, generators, dclines, branches = tables.values()
    assert buses["id"].tolist() == ["day"] * 8 and buses["bus"].tolist() == list(range(10, 90, 10))
    np.testing.assert_array_equal(buses["price_per_mwh"], solved.price)
    lone = generators["bus"] == 80  # it serves its own load and shunt
    shunt = 100 * grid.y_shunt[-1].real * buses["vm_pu"][-1] ** 2
    assert generators["pg_mw"][lone] == pytest.approx([buses["pd_mw"][-1] + shunt], abs=1e-4)
    assert dclines["delivered_mw"] == pytest.approx(0.98 * dclines["drawn_mw"] - 1)
    assert branches["loss_mw"] == pytest.approx(branches["p_from_mw"] + branches["p_to_mw"])


def test_an_archive_is_a_file_of_dispatches_and_of_loads(guide, tmp_path):
    grid, path = guide.grid, tmp_path / "out.npz"
    changes = Changes(gen_status=np.arange(grid.n_gen)[None] != 5)
    result = DispatchResult.stack([guide.solve(changes.take(0))])
    instance = Loads(grid.pd[None], grid.qd[None], ("a",), changes=changes)
    np.savez(path, **as_arrays(grid, instance, result))
    loads = read_loads(path, grid)
    assert is_feasible(path, grid) and (loads.ids, loads.cost) == (("a",), result.cost)
    np.savez(path, **dict(np.load(path)) | {"dispatch_format": 3})
    with pytest.raises(DcpError, match="newer format"):
        read_dispatches(path, grid)


def test_magnitudes_and_angles_in_single_precision(guide, solved, tmp_path):
    grid, path = guide.grid, tmp_path / "theirs.npz"
    arrays = {"vm": abs(solved.voltage), "va": np.angle(solved.voltage), "pd": grid.pd}
    arrays |= {"qd": grid.qd, "pg": solved.pg, "qg": solved.qg}
    np.savez(path, **{name: np.float32(x) for name, x in arrays.items()})
    assert read_dispatches(path, grid).rounding == 2**-24 and is_feasible(path, grid)
    np.savez(path, **arrays | {"va": np.degrees(arrays["va"])})
    with pytest.warns(UserWarning, match="must be in radians"):
        assert not is_feasible(path, grid)
    np.savez(path, pd=grid.pd, qd=grid.qd)
    with pytest.raises(DcpError, match="holds no dispatch"):
        read_dispatches(path, grid)


def test_a_table_as_windows_saves_it(guide, solved, tmp_path):
    text, path = table_of(guide.grid, solved), tmp_path / "theirs.csv"
    saved = text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig")
    for data in (text.encode(), saved):
        path.write_bytes(data)
        assert is_feasible(path, guide.grid)
    path.write_text(text.replace("pg_2,", "pg_20,"))
    with pytest.raises(DcpError, match="no column pg_2;"):
        read_dispatches(path, guide.grid)


def test_datasets_bring_their_dispatches(tmp_path):
    (example := tmp_path / "example_0.json").write_text(json.dumps(samples.opfdata_example()))
    folder = samples.write_gridfm(tmp_path / "gridfm", samples.gridfm_tables())
    for path, pg in [(example, [1, 2, 2]), (folder, [2, 0.2, 0.2])]:
        point = read_dispatches(path, samples.matpower_grid()).point
        np.testing.assert_allclose(point["voltage"][0], samples.VOLTAGE)
        np.testing.assert_allclose(point["pg"][0], pg)


@pytest.mark.parametrize("suffix", ["m", "mat", "csv", "npz"])
def test_mutated_files_give_dispatches_or_our_error(guide, solved, tmp_path, suffix):
    grid, path = guide.grid, tmp_path / f"mutant.{suffix}"
    if suffix == "csv":
        path.write_text(table_of(grid, solved))
    elif suffix == "npz":
        np.savez(path, pd=grid.pd, qd=grid.qd, **{name: getattr(solved, name) for name in POINT})
    else:
        write_case(path, solved_case(grid, solved, grid.pd, grid.qd))
    verdicts = []
    for mutant in mutants(path.read_bytes(), 60, text=suffix in ("m", "csv")):
        path.write_bytes(mutant)
        with suppress(DcpError), warnings.catch_warnings(action="ignore"):
            verdicts.append(is_feasible(path, grid))
    assert len(verdicts) < 60 and (True in verdicts or False in verdicts)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("base_kv", [(20.0,) * 3, None])
def test_pandapower_runs_a_solved_case(base_kv):
    from pandapower import runpp
    from pandapower.converter.pypower import from_ppc

    small_grid = load_case(edited("branch", 2, 5, 0))  # its transformers have no charging
    assert small_grid.origin.base_kv == (20.0,) * 3
    grid = replace(small_grid, origin=replace(small_grid.origin, base_kv=base_kv))
    point = solve(grid, certify=False).primal
    runpp(net := from_ppc(solved_case(grid, point, grid.pd, grid.qd)), numba=False)
    assert net.bus.vn_kv.tolist() == list(base_kv or [1.0] * 3)
    np.testing.assert_allclose(net.res_bus.vm_pu, abs(point.voltage), atol=1e-6)
