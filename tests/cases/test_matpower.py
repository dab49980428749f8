"""What MATPOWER's tables mean."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case, read_case
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from tests.cases.samples import DCLINE, edited, small

pytestmark = pytest.mark.filterwarnings("ignore:.*plain runopf ignores it")

INF = np.inf
STORAGE = [12, *[1] * 16]


def with_bus(row):
    case = small()
    case["bus"].append([*row, 1, 1, 0, 20, 1, 1.1, 0.9])
    return case


def test_units_and_order():
    grid = load_case(small())
    assert grid.bus_ids.tolist() == [30, 7, 12]
    assert (grid.topology.f_bus.tolist(), grid.topology.t_bus.tolist()) == ([0, 1, 2], [1, 2, 0])
    assert grid.topology.gen_bus.tolist() == [0, 1]
    assert_allclose([grid.pd, grid.qd], [[0, 0.6, 0.905], [0, -0.15, 0.3]])
    assert_allclose(grid.y_shunt, [0, 0, 0.02 + 0.19j])
    assert_allclose([grid.vmin, grid.vmax], [[0.9, 0.92, 0.94], [1.1, 1.08, 1.06]])
    assert_allclose(grid.smax, [1.5, INF, 0.8])
    assert_allclose(np.degrees([grid.angmin, grid.angmax]), [[-30, -INF, -INF], [20, INF, INF]])
    gen = grid.gen
    assert_allclose([gen.pmin, gen.pmax], [[0.1, 0], [2, 1.2]])
    assert_allclose([gen.qmin, gen.qmax], [[-0.7, -0.5], [0.8, 0.6]])
    assert_allclose([gen.cost.c0, gen.cost.c1, gen.cost.c2], [[100, 0], [1100, 2500], [200, 0]])
    assert {leaf.dtype.name for leaf in jax.tree.leaves(grid)} == {"float64", "complex128"}


def test_a_branch_is_an_ideal_transformer_and_then_a_pi_circuit():
    grid, v_fr, v_to = load_case(small()), 1.02 * np.exp(0.1j), 0.97 * np.exp(-0.2j)
    inner = v_fr / (0.95 * np.exp(1j * np.radians(5)))
    series = (inner - v_to) / (0.02 + 0.2j)
    s_fr, s_to = inner * np.conj(series + 0.03j * inner), v_to * np.conj(0.03j * v_to - series)
    assert_allclose(v_fr * np.conj(grid.y_ff[1] * v_fr + grid.y_ft[1] * v_to), s_fr)
    assert_allclose(v_to * np.conj(grid.y_tf[1] * v_fr + grid.y_tt[1] * v_to), s_to)


def test_parts_out_of_service_are_reported_and_not_checked():
    case = edited("gen", 1, 8, 0)
    case["gen"][0][8], case["gencost"][0][4] = np.nan, -1
    case["branch"][0][2:4], case["branch"][0][10] = [0, 0], 0
    report = read_case(case)
    assert (report.grid.n_branch, report.grid.gen.cost.c1.tolist()) == (2, [2500])
    assert report.left_out == ("gen row 1: out of service", "branch row 1: out of service")


def test_an_isolated_bus_takes_its_components_along():
    case = edited("bus", 1, 2, 4, dcline=[DCLINE], storage=[[30, *STORAGE[1:]]])
    report = read_case(case)
    grid = report.grid
    assert grid.bus_ids.tolist() == [7, 12]
    assert (grid.n_branch, grid.n_dcline, grid.topology.gen_bus.tolist()) == (1, 0, [0])
    tables = {note.split()[0] for note in report.left_out}
    assert tables == {"bus", "gen", "branch", "dcline", "storage"}


def test_an_island_without_a_source_must_draw_nothing():
    assert load_case(with_bus([99, 1, 0, 0, 0, 0])).n_bus == 4
    charged = with_bus([99, 1, 0, 0, 0, 0])
    charged["bus"].append([98, *charged["bus"][-1][1:]])
    charged["branch"].append([98, 99, *charged["branch"][0][2:]])
    for case in (with_bus([99, 1, 5, 0, 0, 0]), with_bus([99, 1, 0, 0, 0, 5]), charged):
        with pytest.raises(DcpError, match="reaches bus 99"):
            load_case(case)
    fed = with_bus([99, 1, 5, 0, 0, 0]) | {"dcline": [[30, 99, *DCLINE[2:]]]}
    assert load_case(fed).topology.dc_t_bus.tolist() == [3]


def test_a_self_loop_becomes_a_shunt():
    case = small()
    case["branch"].append([7, 7, 0, 0.5, 0.2, 10, 0, 0, 2, 0, 1, 0, 0])
    with pytest.warns(UserWarning, match="branch row 4: joins a bus to itself"):
        grid = load_case(case)
    assert grid.n_branch == 3
    assert_allclose(grid.y_shunt[1], (1 - 1 / 2) ** 2 / 0.5j + 0.1j * (1 + 1 / 4))


def test_infinite_limits():
    case = edited("bus", 1, 13, -INF)
    case["gen"][0][3:5], case["gen"][0][8:10] = [INF, -INF], [INF, -INF]
    case["branch"][0][5], case["branch"][2][5] = INF, 1e10
    grid = load_case(case)
    assert (grid.vmin[0], grid.gen.qmin[0], grid.gen.pmax[0]) == (0, -INF, INF)
    assert np.isinf(grid.smax).all()


@pytest.mark.parametrize(
    ("column", "value", "field"), [(12, 0, "angmin"), (13, np.nan, "angmax"), (6, np.nan, "smax")]
)
def test_doubtful_branch_limits_are_dropped_with_a_warning(column, value, field):
    with pytest.warns(UserWarning, match="branch row 1: .* no limit"):
        grid = load_case(edited("branch", 1, column, value))
    assert grid_differences(grid, load_case(small())) == [field]
    assert np.isinf(getattr(grid, field)[0])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (("bus", 3, 1, 7), "bus row 3: an earlier row has this bus number"),
        (("bus", 3, 1, 1.5), "whole number"),
        (("bus", 3, 2, 5), "not a bus type"),
        (("bus", 2, 12, INF), "bus row 2: .*finite, positive limit"),
        (("bus", 2, 12, 0.5), r"no value lies within the limits \(VMIN = 0.92, VMAX = 0.5\)"),
        (("gen", 2, 1, 8), r"gen row 2: the bus table has no such bus \(GEN_BUS = 8\)"),
        (("gen", 2, 10, 121), "gen row 2: no value lies within"),
        (("gen", 2, 4, np.nan), "a limit is NaN"),
        (("gen", 2, 8, np.nan), "GEN_STATUS = nan"),
        (("branch", 2, 2, 99), "branch row 2: .*T_BUS = 99"),
        (("branch", 2, 6, -1), "rating is negative"),
        (("branch", 2, 9, -1), "tap ratio is negative"),
        (("branch", 2, 9, 1e-200), "admittance overflows"),
        (("branch", 2, 11, 2), "status is not 0 or 1"),
        (("branch", 1, 12, 25), "no angle lies within"),
        (("dcline", 1, 11, INF), "dcline row 1: a finite number"),
        (("dcline", 1, 11, 4), "no flow lies within"),
        (("dcline", 1, 17, 1), "losses need"),
    ],
)
def test_bad_cells(cell, message):
    with pytest.raises(DcpError, match=f"case dict: .*{message}"):
        load_case(edited(*cell, dcline=[DCLINE]))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"branch": [[30, 7, 0, 0, 0, 0, 0, 0, 0.9, 0, 1]]}, "zero impedance"),
        ({"storage": [STORAGE]}, "storage row 1: storage units are not modelled"),
        ({"storage": [[*STORAGE, 0]]}, "storage units are not modelled"),
        ({"switch": [[7, 12, 0, 0, 0, 100, 1]]}, "switches are not modelled"),
        ({"A": np.ones((1, 10))}, "user constraints"),
        ({"N": object()}, "user costs"),
        ({"reserves": {"req": 5}, "userfcn": {"formulation": 1}}, "user callbacks"),
        ({"convdc": [[1, 2]]}, "DC grids"),
        ({"DCline": [DCLINE]}, "letter case"),
        ({"gencost": []}, "no cost table.*--costs generation"),
        ({"gencost": [[2, 0, 0, 1, 0]] * 3}, "3 rows for 2 generators"),
        ({"dclinecost": [[2, 0, 0, 1, 0]]}, "1 rows for 0 DC lines"),
        ({"gen": [[7, 0, 0, 0, 0, 1, 100, 0, 0, 0]] * 2}, "no generator is in service"),
        ({"baseMVA": 0}, "baseMVA must lie between"),
        ({"baseMVA": "100"}, "baseMVA must be a single number"),
        ({"bus": np.ones((3, 13)) * 1j}, "real numbers"),
        ({"bus": []}, "no bus is in service"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(fields, message):
    with pytest.raises(DcpError, match=message):
        load_case(small(**fields))


def test_other_fields_are_reported():
    report = read_case(small(genfuel=["a", "b"], wind=[[7, 50]], storage=[], A=None))
    assert report.left_out == ("labels and stored results: genfuel",)
    assert report.warnings == ("fields outside the MATPOWER format, not read: wind",)


def test_dc_line():
    off = [7, 12, 0, *DCLINE[3:]]
    case = small(dcline=[off, DCLINE], dclinecost=[[2, 0, 0, 1, 9], [2, 0, 0, 3, 0.1, 4, 1]])
    line = load_case(case).dcline
    assert_allclose(
        np.ravel([line.pmin, line.pmax, line.loss0, line.loss1]), [0.05, 0.5, 0.02, 0.04]
    )
    reactive = [line.qmin_fr, line.qmax_fr, line.qmin_to, line.qmax_to]
    assert_allclose(np.ravel(reactive), [-0.1, 0.1, -0.2, 0.2])
    assert_allclose(np.ravel([line.cost.c0, line.cost.c1, line.cost.c2]), [1, 400, 1000])
    assert load_case(case, costs="linear").dcline.cost.c2 == 0


def test_negative_dc_limits_apply_at_the_to_end():
    line = load_case(small(dcline=[[*DCLINE[:9], -50, -10, *DCLINE[11:]]])).dcline
    p = np.ravel([line.pmin, line.pmax])
    assert_allclose(p - line.loss0 - line.loss1 * p, [-0.5, -0.1])


def test_reactive_dc_limits_cover_both_sign_conventions():
    with pytest.warns(UserWarning, match="dcline row 1: reactive limits widened"):
        line = load_case(edited("dcline", 1, 12, -40, dcline=[DCLINE])).dcline
    assert_allclose(np.ravel([line.qmin_fr, line.qmax_fr]), [-0.4, 0.4])
