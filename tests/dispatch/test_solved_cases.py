"""Every part of a solved MATPOWER case counts."""

from copy import deepcopy

import numpy as np
import pytest

from dcp_jax import DcpError, load_case, solve
from dcp_jax.dispatch.files import read_dispatches
from tests.cases.samples import DCLINE, mat, small
from tests.dispatch.test_files import is_feasible

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def extended():
    """Bus 40 is tied to bus 12, bus 50 is a spur with a generator, and a spare branch is out."""
    case = small(dcline=[DCLINE])
    case["bus"] += [[k, 1, 5, 1, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9] for k in (40, 50)]
    case["gen"] += [[50, 0, 0, 10, -10, 1, 100, 1, 20, 2]]
    case["gencost"] += [[2, 0, 0, 3, 0, 30, 0]]
    ends = (12, 40, 0, 1), (7, 50, 0.1, 1), (30, 12, 0.1, 0)
    case["branch"] += [[f, t, 0, x, 0, 0, 0, 0, 0, 0, on, 0, 0] for f, t, x, on in ends]
    return {k: np.array(x, float) if isinstance(x, list) else x for k, x in case.items()}


def with_solution(case):
    grid, case = load_case(case), deepcopy(case)
    x, merged = solve(grid, certify=False).primal, dict(grid.origin.merged)
    voltages = dict(zip(grid.bus_ids, x.voltage, strict=True))
    v = np.array([voltages.get(merged.get(bus, bus), 0) for bus in case["bus"][:, 0]])
    case["bus"][:, 7:9] = np.c_[abs(v), np.angle(v, deg=True)]
    case["gen"][grid.gen_ids - 1, 1:3] = 100 * np.c_[x.pg, x.qg]
    case["dcline"][:, [3, 5, 6]] = 100 * np.c_[x.p_dc, x.q_dc_fr, x.q_dc_to]
    return case


@pytest.fixture(scope="module")
def solved_case():
    return with_solution(extended())


@pytest.fixture
def save(tmp_path):
    def to_file(case):
        (path := tmp_path / "solved.mat").write_bytes(mat({"mpc": case}))
        return path, load_case(extended())

    return to_file


@pytest.mark.parametrize(
    ("table", "cell", "value", "message"),
    [
        ("branch", (3, 10), 0, "no tie in service"),
        ("branch", (3, 3), 0.1, "no tie in service"),
        ("branch", (5, 10), 1, "branch row 6: in service, but .* no such branch"),
        ("bus", (3, 7), 0.95, "voltage differs"),
        ("bus", (2, 8), 1.0, "voltage differs"),
        ("bus", (3, 1), 4, "isolated"),
        ("dcline", (0, 2), 0, "cannot take it out"),
    ],
)
def test_another_network_is_refused(solved_case, save, table, cell, value, message):
    case = deepcopy(solved_case)
    assert is_feasible(*save(case))
    case[table][cell] = value
    with pytest.raises(DcpError, match=message):
        read_dispatches(*save(case))


def test_dc_lines_are_judged_by_their_own_flows(solved_case, save):
    case = deepcopy(solved_case)
    case["dcline"][0, 3] += 1
    assert not is_feasible(*save(case))
    with pytest.raises(DcpError, match="no such DC line"):
        read_dispatches(save(solved_case)[0], load_case(extended() | {"dcline": []}))


def test_an_isolated_bus_takes_its_load_generator_and_branch_out(save):
    case = extended()
    case["bus"][4, 1] = 4
    path, grid = save(with_solution(case))
    loads = read_dispatches(path, grid).loads
    assert is_feasible(path, grid) and loads.pd[0, -1] == 0
    assert not loads.changes.gen_status[0, 2] and not loads.changes.branch_status[0, 3]
