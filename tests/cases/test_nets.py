"""pandapower nets, against `runopp` itself."""

import copy
import json
import random
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case, read_case
from dcp_jax.dispatch import optimize
from dcp_jax.dispatch.files import read_dispatches
from dcp_jax.dispatch.nets import certify_net, solved_net
from dcp_jax.errors import DcpError
from dcp_jax.grid.invariants import require_valid
from dcp_jax.grid.storage import grid_differences
from dcp_jax.solvers import solve
from dcp_jax.verify import verify_dispatch
from tests.cases.samples import read

pytestmark = pytest.mark.filterwarnings("ignore")

LIMITS = {"min_p_mw": 0, "max_p_mw": 6, "min_q_mvar": -2, "max_q_mvar": 2}
CABLE = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.15, "c_nf_per_km": 200, "max_i_ka": 0.11}


@pytest.fixture(scope="module", autouse=True)
def quick_empty_nets():
    """Every file that is read starts from an empty net, which is far quicker to copy than make."""
    empty = pp.create_empty_network()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pp, "create_empty_network", lambda: copy.deepcopy(empty))
        yield


@pytest.fixture(scope="module")
def feeder(quick_empty_nets):
    """A 110 kV slack, and buses 9, 2 and 5 in a row at 20 kV. The first cable's rating binds."""
    net = pp.create_empty_network()
    net.sn_mva = 10
    for index, kv in ((4, 110), (9, 20), (2, 20), (5, 20)):
        pp.create_bus(net, kv, index=index, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 4, vm_pu=1.06)
    pp.create_transformer_from_parameters(net, 4, 9, 25, 110, 20, 0.3, 11, 14, 0.07)
    for index, ends in ((3, (9, 2)), (1, (2, 5))):
        pp.create_line_from_parameters(net, *ends, 2, index=index, max_loading_percent=100, **CABLE)
    pp.create_load(net, 2, 8, 2, scaling=0.5)
    pp.create_load(net, 5, 4, 1)
    pp.create_sgen(net, 5, 1.5, 0.2)
    pp.create_gen(net, 5, 0, index=7, controllable=True, **LIMITS)
    pp.create_poly_cost(net, 0, "ext_grid", 20)
    pp.create_poly_cost(net, 7, "gen", 50, cp0_eur=3)
    return net


@pytest.fixture
def net(feeder):
    return copy.deepcopy(feeder)


def switches(net):
    for index in (0, 20):
        pp.create_bus(net, 20, index=index, min_vm_pu=0.9, max_vm_pu=1.1)
        pp.create_load(net, index, 0.3, 0.1)
    pp.create_shunt(net, 0, -0.3, 0.01)
    pp.create_switch(net, 2, 0, "b")
    pp.create_switch(net, 5, 20, "b", z_ohm=0.5)
    pp.create_line_from_parameters(net, 9, 5, 1, in_service=False, **CABLE)
    spare = pp.create_line_from_parameters(net, 9, 5, 9, max_loading_percent=100, **CABLE)
    pp.create_switch(net, 5, spare, "l", closed=False)
    pp.create_load(net, pp.create_bus(net, 20), 5)  # no slack reaches it


def devices(net):
    low = pp.create_bus(net, 10, min_vm_pu=0.9, max_vm_pu=1.1)
    ratings = (110, 20, 10, 40, 20, 20, 10, 11, 12, 0.3, 0.3, 0.3, 20, 0.1)
    pp.create_transformer3w_from_parameters(net, 4, 9, low, *ratings)
    pp.create_storage(net, low, 0.4, 5)
    pp.create_motor(net, 2, 0.2, 0.9)
    pp.create_xward(net, 2, 0.1, 0.1, 0.1, 0, 1, 30, 1.0)
    pp.create_impedance(net, low, 5, 0.5, 2, 1, rtf_pu=0.6, xtf_pu=2)
    flexible = pp.create_load(net, low, 1, controllable=True, **LIMITS | {"max_q_mvar": 0})
    pp.create_poly_cost(net, flexible, "load", -35)
    net.poly_cost.loc[1, "cp2_eur_per_mw2"] = 2


def dc_line(net, p_mw=1.0, cost=True):
    q = {"min_q_from_mvar": -1, "max_q_from_mvar": 0, "min_q_to_mvar": 0, "max_q_to_mvar": 0.5}
    ends = (9, 5) if p_mw > 0 else (5, 9)
    pp.create_dcline(net, *ends, p_mw, 4, 0.005, 1, 1, max_p_mw=1.5, **q)
    if cost:
        pp.create_poly_cost(net, 0, "dcline", 3, cp0_eur=1)


def no_costs(net):
    dc_line(net, cost=False)
    net.poly_cost = net.poly_cost[:0]


def piecewise(net):
    dc_line(net, cost=False)
    net.poly_cost = net.poly_cost[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 2, 20], [2, 20, 25]])
    pp.create_pwl_cost(net, 7, "gen", [[0, 1, 40], [1, 6, 60]])
    pp.create_pwl_cost(net, 0, "dcline", [[-2, 0, 3]])


def capability_curve(net):
    from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

    points = {"p_mw": [-1.0, 5.0], "q_min_mvar": [-1.0, -1.0], "q_max_mvar": [0.1, 0.7]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": [0, 0]} | points)
    net.gen["id_q_capability_characteristic"], net.gen["curve_style"] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)


def reversed_dc_line(net):
    dc_line(net, -1.0)


@pytest.mark.parametrize(
    "change",
    [len, switches, devices, dc_line, reversed_dc_line, no_costs, piecewise, capability_curve],
)
def test_a_net_and_its_file_have_runopps_optimum(net, change, tmp_path):
    change(net)
    text = pp.to_json(net)
    grid = load_case(net)
    assert pp.to_json(net) == text
    assert grid_differences(read(tmp_path, text, "net.json").grid, grid, 1e-12) == []
    pp.runopp(net, numba=False, init="pf", PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-9)
    assert solve(grid, certify=False).objective == pytest.approx(net.res_cost, rel=1e-5)

    if change in (switches, devices, reversed_dc_line):
        theirs = certify_net(net, tolerance=1e-5)
        assert theirs.feasible and theirs.gap_percent < 1e-3
        assert theirs.cost == pytest.approx(net.res_cost)
        ours = solved_net(net, optimize(grid))
        for name in (x for x in net if x.startswith("res_") and x != "res_cost"):
            # Reactive power costs nothing here, so the optimum hardly fixes it.
            same = net[name].filter(regex=r"^(p_|pl_|vm_|va_)").columns
            assert list(ours[name]) == list(net[name])
            assert_allclose(*(x[name][same].to_numpy(float) for x in (ours, net)), atol=2e-3)


def test_results_show_the_load_that_is_served_and_fit_only_their_net(net, tmp_path):
    grid = load_case(net)
    result = optimize(grid, shed=30)
    solved = solved_net(net, result)
    assert net.res_bus.empty and result.shed.sum() > 0.01
    assert solved.res_load.p_mw.sum() == pytest.approx(8 - 10 * result.shed.sum())
    assert_allclose(solved.res_bus.lam_p[grid.bus_ids], result.price)
    assert not certify_net(solved).feasible  # the net's load is not all served
    with pytest.raises(DcpError, match="res_bus has no result for bus 4"):
        certify_net(net)

    pp.to_json(solved_net(net, optimize(grid)), tmp_path / "net.json")
    point = {name: x[0] for name, x in read_dispatches(tmp_path / "net.json", grid).point.items()}
    assert verify_dispatch(grid, pd=grid.pd, qd=grid.qd, **point).ok
    net.load.p_mw *= 1.1
    with pytest.raises(DcpError, match="not a dispatch of this net"):
        solved_net(net, result)


def test_a_unit_that_is_switched_on_moves_no_number_or_name(net):
    pp.create_sgen(net, 2, 0, name="Sun", controllable=True, in_service=False, **LIMITS)
    net.line.loc[1, "name"] = "Cable"
    grid = load_case(net)
    ((_, number, name),) = grid.origin.other_names
    assert (name, grid.origin.branch_names) == ("Sun", ("", "Cable", ""))
    more = load_case(net, switch_on=[number])
    assert set(more.labels("generator")) == {*grid.labels("generator"), f"generator {number} (Sun)"}
    assert not net.sgen.in_service.iloc[-1]


def test_numbers_loads_and_ratings_are_the_nets_own(net):
    grid = load_case(net)
    assert grid.bus_ids.tolist() == [4, 9, 2, 5]
    assert (grid.branch_ids.tolist(), grid.gen_ids.tolist()) == ([3, 1, 100], [100, 7, 205])
    assert_allclose([grid.pd, grid.qd], [[0, 0, 0.4, 0.4], [0, 0, 0.1, 0.1]])
    gen = grid.gen
    assert_allclose([gen.pmin, gen.pmax], [[-np.inf, 0, 0.15], [np.inf, 0.6, 0.15]])
    assert_allclose(grid.imax, [0.11 * 20 * 3**0.5 / 10] * 2 + [np.inf])
    assert np.isinf(grid.smax).all()
    assert load_case(net, "generation").gen.cost.c1.tolist() == [10, 10, 0]


def test_fused_and_dropped_buses_are_reported(net):
    switches(net)
    report = read_case(net)
    assert report.grid.origin.merged == ((0, 2),)
    assert_allclose(report.grid.origin.merged_loads, [(2, 0.4, 0.1), (0, 0.03, 0.01)])
    assert report.grid.branch_ids.tolist() == [3, 1, 5, 100, 201]
    assert "line 4: out of service" in report.left_out
    assert report.warnings[0].startswith("bus 21: no slack reaches it")


def test_an_export_has_the_nets_current_limits(net):
    from pandapower.converter.matpower import to_mpc

    assert_allclose(load_case(to_mpc(net, init="flat")).imax, load_case(net).imax)


def test_a_dc_line_out_of_service_is_left_out(net, feeder):
    dc_line(net)
    net.dcline["in_service"] = False
    assert grid_differences(load_case(net), load_case(feeder)) == []


def test_capability_curves_under_their_earlier_name(net, tmp_path):
    capability_curve(net)
    net.version = net.format_version = "3.0.0"
    text = pp.to_json(net).replace('"q_capability_char', '"q_capability_curve_char')
    assert "q_capability_curve_char" in text
    assert read(tmp_path, text, "net.json").grid.gen.qmax[1] == pytest.approx(0.02)


@pytest.mark.parametrize(("column", "value"), [("bus", 2.5), ("in_service", None), ("p_mw", "4")])
def test_a_cell_keeps_its_value_or_is_refused(net, tmp_path, column, value):
    document = json.loads(pp.to_json(net))
    table = json.loads(document["_object"]["load"]["_object"])
    table["data"][0][table["columns"].index(column)] = value
    document["_object"]["load"]["_object"] = json.dumps(table)
    with pytest.raises(DcpError, match=f"load: column {column} holds a value that is not of"):
        read(tmp_path, json.dumps(document), "net.json")


def test_a_cost_that_runopp_misplaces_gets_a_warning(net):
    pp.create_poly_cost(
        net, pp.create_gen(net, 2, 0, index=1, in_service=False, **LIMITS), "gen", 1
    )
    assert "gen 1: out of service or not controllable" in read_case(net).warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 2, 1, -10, 1, 145), "svc 0: FACTS devices"),
        (lambda net: pp.create_bus(net, 20, index=10**12), "bus: indices must .* 10,000,000"),
        (lambda net: net.bus.drop(index=5, inplace=True), "gen 7: its bus is not in"),
        (lambda net: net.gen.pop("max_p_mw"), "columns are missing in gen.*max_p_mw"),
        (lambda net: net.load.replace({"p_mw": {4: np.nan}}, inplace=True), "bus 5: a finite"),
    ],
)
def test_refusals(net, change, message):
    change(net)
    with pytest.raises(DcpError, match=f"pandapower net: .*{message}"):
        load_case(net)


def test_a_file_is_data_whatever_it_names(net, tmp_path, monkeypatch):
    (tmp_path / "named_in_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "named_in_the_file", "_class": "Thing", "_object": "{}"}
    document = json.loads(pp.to_json(net))
    fields = document["_object"]
    table = json.loads(fields["bus"]["_object"])
    table["data"][0][0] = thing
    fields["bus"] |= {"_module": thing["_module"], "_object": json.dumps(table)}
    controllers = {"columns": ["object"], "index": [0], "data": [[thing]]}
    fields["controller"]["_object"], fields["extra"] = json.dumps(controllers), thing
    text = json.dumps(document, indent=1).replace("\n", "\r\n")
    report = read(tmp_path, text.encode("utf-16"), "net.json")
    assert "named_in_the_file" not in sys.modules
    assert grid_differences(report.grid, load_case(net), 1e-12) == []
    assert "tables that are not read: controller" in report.left_out

    # pandapower's own reader takes a table's text for the path of a file to open.
    (tmp_path / "bus.json").write_text(fields["bus"]["_object"])
    fields["bus"]["_object"] = str(tmp_path / "bus.json")
    with pytest.raises(DcpError, match="not valid JSON"):
        read(tmp_path, json.dumps(document), "net.json")


def test_mutated_files(net, tmp_path):
    dc_line(net)
    text, refused = pp.to_json(net), 0
    values = [0, -1, 0.5, 1e308, float("nan"), None, "x", True, [], {}, 10**30]
    for seed in range(25):
        rng, document = random.Random(seed), json.loads(text)
        frame = document["_object"][
            rng.choice(["bus", "line", "gen", "load", "dcline", "poly_cost"])
        ]
        table = json.loads(frame["_object"])
        cells = rng.choice([table["index"], table["columns"], *table["data"] * 4])
        cells[rng.randrange(len(cells))] = rng.choice(values)
        frame["_object"] = json.dumps(table)
        try:
            require_valid(read(tmp_path, json.dumps(document), "net.json").grid)
        except DcpError:
            refused += 1
    assert 3 < refused < 24


def test_too_many_dc_lines_are_refused(net):
    dc_line(net)
    net.dcline = net.dcline.loc[[0] * 1001].reset_index(drop=True)
    with pytest.raises(DcpError, match="dcline has more rows than the limit of 1,000"):
        load_case(net)


def test_another_series_or_a_missing_extra_gives_the_command(net, monkeypatch):
    monkeypatch.setattr(pp, "__version__", "3.50.0")
    with pytest.raises(DcpError, match=r"not 3.50.0: pip install .pandapower~=3.5.6"):
        load_case(net)
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(DcpError, match=r"extra: pip install .pandapower~=3.5.6"):
        load_case(net)
