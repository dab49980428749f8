"""The Python side of the Julia back end. Only the tests that take `real_julia` run Julia."""

import json
import os
import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from dcp_jax.cases import load_case
from dcp_jax.errors import DcpError
from dcp_jax.formulation.program import OUT_OF_TIME
from dcp_jax.formulation.units import build_units
from dcp_jax.grid.model import Capability
from dcp_jax.solvers import Solution, julia, make_solver, solve
from dcp_jax.solvers.options import IPOPT_OPTIONS
from dcp_jax.solvers.powermodels import _families, network_data, read_answer
from tests.random_grids import random_grid
from tests.solvers.grids import rated_grid

SOURCE = (julia.project_folder() / "reference.jl").read_text()


def sent(grid, model):
    return json.loads(json.dumps(network_data(grid, model, grid.pd, grid.qd), allow_nan=False))


def column(table, name, missing=np.nan):
    return np.array([missing if row[name] is None else row[name] for row in table.values()])


@pytest.mark.parametrize("seed", range(3))
def test_branches_carry_the_same_flows_and_limits(seed):
    grid = random_grid(seed, buses=16)
    rng = np.random.default_rng(seed)
    v = rng.normal(size=grid.n_bus) + 1j * rng.normal(size=grid.n_bus)
    branches = sent(grid, "ac")["branch"].values()
    ends = zip(grid.topology.f_bus, grid.topology.t_bus, branches, strict=True)
    for k, (f, t, branch) in enumerate(ends):
        i, j = branch["f_bus"] - 1, branch["t_bus"] - 1
        assert (i, j) == (min(f, t), max(f, t))
        # PowerModels' branch: an ideal transformer at the from end, then a pi section.
        tap = branch["tap"] * np.exp(1j * branch["shift"])
        inner, y = v[i] / tap, 1 / complex(branch["br_r"], branch["br_x"])
        current = {
            i: (y * (inner - v[j]) + complex(branch["g_fr"], branch["b_fr"]) * inner) / tap.conj(),
            j: y * (v[j] - inner) + complex(branch["g_to"], branch["b_to"]) * v[j],
        }
        assert current[f] == pytest.approx(grid.y_ff[k] * v[f] + grid.y_ft[k] * v[t])
        assert current[t] == pytest.approx(grid.y_tf[k] * v[f] + grid.y_tt[k] * v[t])
        limits = (grid.angmin[k], grid.angmax[k]) if f < t else (-grid.angmax[k], -grid.angmin[k])
        expected = [None if np.isinf(x) else x for x in (*limits, grid.smax[k])]
        assert [branch["angle_lower"], branch["angle_upper"], branch["smax"]] == expected


def test_relaxations_get_convex_angle_limits_and_the_sdp_a_connected_grid():
    grid = random_grid(0)
    soc, sdp = sent(grid, "soc"), sent(grid, "sdp")
    assert (np.isfinite(column(soc["branch"], "angle_upper")) == grid.convex_angle_limits).all()
    ties = list(sdp["branch"].values())[grid.n_branch :]
    assert [(b["f_bus"], b["t_bus"], b["br_r"], b["br_x"]) for b in ties] == [
        (1, 6, 0, 0),
        (6, 8, 0, 0),
    ]
    assert np.flatnonzero(column(sdp["bus"], "bus_type") == 3).tolist() == [0, 5, 7]


def test_units_keep_their_limits_and_costs():
    grid = random_grid(0)
    data, cost, price = sent(grid, "ac"), grid.gen.cost, build_units(grid).typical_price
    assert (column(data["gen"], "pmax", np.inf) == grid.gen.pmax).all()
    assert (column(data["gen"], "gen_bus") == grid.topology.gen_bus + 1).all()
    assert (data["dcline"]["1"]["qmint"], data["dcline"]["1"]["qmaxt"]) == (None, 0.1)
    assert data["gen"]["2"]["convex_cost"]["c2"] * price == pytest.approx(cost.c2[1])
    piecewise = data["gen"]["3"]["convex_cost"]
    assert piecewise["knot"] == cost.knot[2].tolist()
    assert price * np.array(piecewise["kink"]) == pytest.approx(cost.kink[2])


def test_every_field_that_the_julia_source_reads_is_sent():
    grid = load_case("5_pjm")
    lines = Capability(*np.outer([-1.0, 0.1, 1.0, -0.1], np.ones(grid.n_gen)))
    curved = sent(replace(grid, gen=replace(grid.gen, capability=lines)), "ac")
    data = sent(random_grid(0), "sdp+")
    rows = {kind: data[kind]["1"] for kind in ("bus", "branch", "gen")}
    rows |= {"row": data["inequality"]["1"], "curve": curved["capability"]["1"]}
    rows |= {"line": data["dcline"]["1"], "cost": data["gen"]["1"]["convex_cost"]}
    for variable, row in rows.items():
        read = set(re.findall(rf'\b{variable}\["(\w+)"\]', SOURCE))
        assert read and read <= set(row)


def test_current_limits_and_cuts_are_the_same_inequalities_on_turned_branches():
    grid = rated_grid(1)
    f, t = grid.topology.f_bus, grid.topology.t_bus
    assert (f > t).any()
    v = np.random.default_rng(0).normal(size=(grid.n_bus, 2)) @ [1, 1j]
    w, expected = abs(v) ** 2, []
    for family in _families(grid, "sdp+").values():
        i, j = f[family.branches], t[family.branches]
        left = family.at_from * w[i] + family.at_to * w[j] + family.across * v[i] * v[j].conj()
        expected += list(family.scale * (family.limit - left.real))
    rows = sent(grid, "sdp+")["inequality"]
    i, j = column(rows, "f_bus") - 1, column(rows, "t_bus") - 1
    product = v[i] * v[j].conj()
    terms = {"at_from": w[i], "at_to": w[j], "real": product.real, "imag": product.imag}
    slack = column(rows, "limit") - sum(column(rows, name) * x for name, x in terms.items())
    assert (i < j).all() and slack == pytest.approx(expected)
    assert len(sent(grid, "ac")["inequality"]) == 2 * np.isfinite(grid.imax).sum()


def test_a_branch_that_is_no_pi_section_is_refused():
    grid = random_grid(0)
    with pytest.raises(DcpError, match="cannot hold"):
        sent(replace(grid, y_ft=2 * grid.y_ft), "ac")


def answer_in_jumps_terms(grid, model, solution):
    """What reference.jl would return for a solution of the Python back end."""
    dispatch, point, y = build_units(grid), solution.primal, solution.prediction
    f, t = grid.topology.f_bus, grid.topology.t_bus
    nu = np.array([y.nu_p_fr + 1j * y.nu_q_fr, y.nu_p_to + 1j * y.nu_q_to])
    angle, magnitude, size = np.array([y.mu_angle_min, y.mu_angle_max]), y.mu_w, point.w
    thermal = np.stack([abs(nu), nu.real, nu.imag], axis=-1)
    if (v := point.voltage) is not None:
        currents = [grid.y_ff * v[f] + grid.y_ft * v[t], grid.y_tf * v[f] + grid.y_tt * v[t]]
        thermal = -abs(nu) / (2 * abs(v[[f, t]] * currents))
        angle, magnitude, size = angle * abs(v[f] * v[t]), 2 * abs(v) * magnitude, abs(v)
    for pair in (thermal, angle):
        pair[:, f > t] = pair[::-1, f > t]
    families = _families(grid, model).items()
    rows = [-getattr(y, name)[family.branches] / family.scale for name, family in families]
    duals = {
        "inequality": np.concatenate([[], *rows]),
        "balance_p": -y.lam_p,
        "balance_q": -y.lam_q,
        "magnitude_lower": np.maximum(-magnitude, 0),
        "magnitude_upper": np.minimum(-magnitude, 0),
        **dict(zip(("thermal_fr", "thermal_to"), thermal, strict=True)),
        **dict(zip(("angle_lower", "angle_upper"), angle, strict=True)),
    }
    duals = {name: (x / dispatch.typical_price).tolist() for name, x in duals.items()}
    for k in np.flatnonzero(np.isinf(grid.smax)):
        duals["thermal_fr"][k] = duals["thermal_to"][k] = None
    primal = {
        "objective": (solution.objective - dispatch.constant) / dispatch.typical_price,
        "magnitude": size.tolist(),
        "va": None if v is None else np.angle(v).tolist(),
        **{name: getattr(point, name).tolist() for name in ("pg", "qg", "p_dc")},
        **{name: (-getattr(point, name)).tolist() for name in ("q_dc_fr", "q_dc_to")},
    }
    outcome = {"termination": "OPTIMAL", "seconds": 0.5, "accuracy": None}
    return outcome | {"primal": primal, "dual": duals}


@pytest.mark.parametrize("model", ["ac", "soc", "sdp", "sdp+"])
def test_an_answer_reads_back_to_the_same_solution(model):
    grid = rated_grid(1)
    expected = solve(grid, model=model, certify=False)
    answer = answer_in_jumps_terms(grid, model, expected)
    written = set(re.findall(r'"(\w+)" =>', SOURCE))
    assert {*answer, *answer["primal"], *answer["dual"]} <= written
    solution = read_answer(grid, model, answer)
    assert solution.objective == pytest.approx(expected.objective)
    for part in ("primal", "prediction"):
        for name, values in vars(getattr(expected, part)).items():
            read = getattr(getattr(solution, part), name)
            assert read is None if values is None else read == pytest.approx(values, 1e-9, 1e-20)


def test_failures_carry_no_objective(solved):
    grid, solution = solved
    answer = answer_in_jumps_terms(grid, "sdp", solution)
    for word in ("INFEASIBLE", "SLOW_PROGRESS"):  # only checked multipliers prove anything
        stalled = read_answer(grid, "sdp", answer | {"termination": word})
        assert (stalled.status, stalled.objective) == ("failed", None) and stalled.prediction
    local = read_answer(grid, "ac", answer | {"termination": "LOCALLY_INFEASIBLE"})
    assert local == Solution("locally_infeasible", 0.5, "LOCALLY_INFEASIBLE")
    empty = read_answer(grid, "sdp", answer | {"primal": None, "dual": None})
    assert empty == Solution("failed", 0.5, "OPTIMAL")


def test_a_stalled_conic_solve_within_our_accuracy_is_optimal(solved):
    grid, solution = solved
    answer = answer_in_jumps_terms(grid, "sdp", solution)

    def status(*accuracy):
        stalled = answer | {"termination": "ALMOST_OPTIMAL", "accuracy": accuracy}
        return read_answer(grid, "sdp", stalled).status

    assert status(2.0, 2.0 - 1e-6, 1e-7, 1e-7) == "optimal"
    assert status(2.0, 2.0 - 1e-5, 1e-7, 1e-7) == status(2.0, 2.0, 1e-5, 0.0) == "inaccurate"
    assert status(2.0, None, 0.0, 0.0) == status() == "inaccurate"


def stand_in_for_julia(path, version, libcurl=""):
    path.write_text(f"#!/bin/sh\necho julia version {version}\necho {libcurl}\n")
    path.chmod(0o755)


@pytest.fixture
def bare(monkeypatch, tmp_path):
    """An environment without Julia, juliacall or a Mosek licence."""
    for name in ("PATH", "HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    names = ("JULIACALL_EXE", "JULIACALL_PROJECT", "JULIAPKG_EXE")
    for name in ("MOSEKLM_LICENSE_FILE", *(f"PYTHON_{name}" for name in names)):
        monkeypatch.setenv(name, "")  # so that the end of the test restores it
        monkeypatch.delenv(name)
    monkeypatch.delitem(sys.modules, "juliacall", raising=False)
    julia._load.cache_clear()
    yield tmp_path
    sys.modules.pop("juliacall", None)
    julia._load.cache_clear()


def test_without_julia_the_message_comes_before_any_import(bare):
    with pytest.raises(DcpError, match=r"Julia 1.10.3 or newer on PATH.*python back end"):
        solve(random_grid(0), backend="julia")
    assert "juliacall" not in sys.modules


@pytest.mark.parametrize("variable", ["PYTHON_JULIAPKG_EXE", "PYTHON_JULIACALL_EXE"])
@pytest.mark.parametrize(
    ("version", "openssl", "advice"),
    [
        ("1.10.2", (3, 5), "is 1.10.2, .* 1.10.3 or newer .*juliaup add release"),
        ("1.12.0", (3, 0), "is 1.12.0, which needs OpenSSL 3.5.*juliaup add 1.11"),
        ("unknown", (3, 5), "does not report a version"),
        ("1.10.3", (3, 0), None),
        ("1.11.7", (3, 0), None),
        ("1.12.0", (3, 5), None),
    ],
)
def test_julias_version_is_checked_first(bare, monkeypatch, variable, version, openssl, advice):
    stand_in_for_julia(bare / "other", version)
    (bare / "juliacall.py").touch()
    monkeypatch.syspath_prepend(bare)
    monkeypatch.setenv(variable, str(bare / "other"))
    monkeypatch.setattr(julia.ssl, "OPENSSL_VERSION_INFO", openssl)
    if advice is None:
        assert julia.find_julia() == str(bare / "other")
    else:
        with pytest.raises(DcpError, match=f"{variable}.*{advice}"):
            solve(random_grid(0), backend="julia")
    assert "juliacall" not in sys.modules


@pytest.mark.parametrize("missing", ["version `OPENSSL_3.2.0' not found", "no such file"])
def test_a_julia_that_needs_a_newer_openssl_is_refused(bare, monkeypatch, missing):
    stand_in_for_julia(bare / "julia", "1.10.4", "/conda env/lib/libcurl.so.4")
    (bare / "juliacall.py").touch()
    monkeypatch.syspath_prepend(bare)
    monkeypatch.setattr(julia, "ctypes", Mock(CDLL=Mock(side_effect=OSError(missing))))
    if "OPENSSL" in missing:
        with pytest.raises(DcpError, match=r"newer OpenSSL.*juliaup.*same conda environment"):
            solve(random_grid(0), backend="julia")
    else:  # Julia has search paths of its own
        assert julia.find_julia() == str(bare / "julia")
    julia.ctypes.CDLL.assert_called_once_with("/conda env/lib/libcurl.so.4")
    assert "juliacall" not in sys.modules


def test_mosek_is_used_only_with_a_licence(bare):
    assert [julia.solver_package(model) for model in ("ac", "sdp")] == ["Ipopt", "Clarabel"]
    (bare / "mosek").mkdir()
    (bare / "mosek/mosek.lic").touch()
    assert [julia.solver_package(model) for model in ("ac", "sdp")] == ["Ipopt", "MosekTools"]


TRACE = "\nStacktrace:\n [1] error(s::String)\n   @ Base ./error.jl:35"


@pytest.fixture
def fake(bare, monkeypatch):
    """Stands in for juliapkg and juliacall; `run` is the Julia function that solves."""
    stand_in_for_julia(bare / "julia", "1.11.7")
    (bare / "juliacall.py").write_text(
        "import os\n"
        "from juliapkg import Base, newmodule\n"
        "JuliaError, EXECUTABLE = ArithmeticError, os.environ['PYTHON_JULIAPKG_EXE']\n"
        "print('resolving')\n"
    )
    fake = Mock()
    fake.newmodule().seval = {"DcpReference.solve": fake.run}.get
    failure = {"termination": "TIME_LIMIT", "accuracy": None, "primal": None, "dual": None}
    fake.run.return_value = json.dumps(failure | {"seconds": 0.5})
    monkeypatch.setitem(sys.modules, "juliapkg", fake)
    monkeypatch.syspath_prepend(bare)
    return fake


def requests(fake):
    return [json.loads(call.args[0]) for call in fake.run.call_args_list]


@pytest.fixture(scope="module")
def solved():
    """Solved before `bare` hides the C++ compiler."""
    grid = random_grid(1, structure=0)
    return grid, solve(grid, model="sdp")


def test_a_solve_through_a_stand_in_for_juliacall(solved, bare, fake, capsys):
    grid, expected = solved
    fake.run.return_value = json.dumps(answer_in_jumps_terms(grid, "sdp", expected))
    solution = solve(grid, model="sdp", backend="julia")
    assert solution.certified_bound == pytest.approx(expected.certified_bound)
    assert requests(fake)[-1]["data"] == sent(grid, "sdp")
    declared = {call.args[0] for call in fake.add.call_args_list}
    assert declared == {"Clarabel", "Ipopt", "JSON", "JuMP", "PowerModels"}
    included = [os.path.basename(call.args[1]) for call in fake.Base.include.call_args_list]
    assert included == ["reference.jl", "clarabel.jl"]
    assert str(bare / "julia") == sys.modules["juliacall"].EXECUTABLE
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("model", "options", "limit"),
    [
        ("ac", IPOPT_OPTIONS, "max_cpu_time"),
        ("sdp", {"static_regularization_constant": 5e-6}, "time_limit"),
    ],
)
def test_the_set_up_compiles_and_a_solve_gets_our_options(fake, model, options, limit):
    grid = random_grid(0)
    solver = julia.JuliaSolver(grid, model, time_limit=7)
    (warm_up,) = requests(fake)
    assert warm_up["options"]["max_iter"] == 2 and warm_up["options"][limit] > 3600
    assert solver(grid.pd, grid.qd) == Solution("failed", 0.5, OUT_OF_TIME)
    assert requests(fake)[1:] == [warm_up | {"options": options | {limit: 7}}]


def test_errors_leave_out_julias_stack_trace(fake):
    def message():
        with pytest.raises(DcpError) as caught:
            solve(random_grid(0), backend="julia")
        return str(caught.value)

    seval = fake.newmodule().seval
    fake.newmodule().seval = Mock(side_effect=ArithmeticError("Ipopt not found" + TRACE))
    assert re.fullmatch(
        r"Julia's environment must hold .* and Ipopt .*: Ipopt not found", message()
    )
    fake.newmodule().seval = seval
    fake.Base.include.side_effect = ArithmeticError("no such name" + TRACE)
    assert re.fullmatch(r"reference.jl does not load .*: no such name", message())
    fake.Base.include.side_effect, fake.run.side_effect = None, ArithmeticError("no memory" + TRACE)
    assert message().endswith("PowerModels failed: no memory")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the libraries of a process from /proc")
def test_casadi_loads_its_own_ipopt_before_julia_starts(bare):
    stand_in_for_julia(bare / "julia", "1.11.7")
    (bare / "juliacall.py").write_text("raise SystemExit(open('/proc/self/maps').read())")
    code = f"import sys; sys.path.insert(0, {str(bare)!r})\n"
    code += "from dcp_jax.solvers import julia; julia.start('Ipopt')"
    env = os.environ | {"PYTHON_JULIACALL_PROJECT": str(bare)}
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
    assert "casadi/libipopt" in run.stderr


def test_the_project_lists_and_bounds_every_package():
    project = tomllib.loads((julia.project_folder() / "Project.toml").read_text())
    assert set(project["deps"]) == {*re.findall(r"^import (\w+)", SOURCE, re.M), *julia.SOLVERS}
    assert set(project["compat"]) == {"julia", *project["deps"]}


@pytest.mark.parametrize("name", ["reference.jl", "clarabel.jl"])
def test_the_julia_source_parses(name):
    source = (julia.project_folder() / name).read_text()
    tree_sitter = pytest.importorskip("tree_sitter")
    grammar = pytest.importorskip("tree_sitter_julia")
    parser = tree_sitter.Parser(tree_sitter.Language(grammar.language()))
    assert not parser.parse(source.encode()).root_node.has_error
    assert parser.parse(source.replace("\nend\n", "\n", 1).encode()).root_node.has_error


@pytest.fixture(scope="module")
def real_julia():
    """Skips unless Julia and its packages are there already. A fault in our own Julia fails."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHON_JULIAPKG_OFFLINE", "yes")
        try:
            for model in ("ac", "sdp"):
                julia.start(julia.solver_package(model))
        except DcpError as error:
            pytest.skip(str(error))


@pytest.mark.parametrize("model", ["ac", "soc", "sdp", "sdp+"])
def test_the_back_ends_agree(real_julia, model):
    for grid in (*map(load_case, ("3_lmbd", "5_pjm", "14_ieee__sad")), rated_grid(1)):
        ours, theirs = (solve(grid, model=model, backend=name) for name in ("python", "julia"))
        assert theirs.objective == pytest.approx(ours.objective, rel=1e-4)
        assert theirs.certified_bound == pytest.approx(ours.certified_bound, rel=1e-4)


@pytest.mark.parametrize("model", ["ac", "sdp"])
def test_julias_solvers_stop_at_the_time_limit(real_julia, model):
    solver = make_solver("118_ieee", model, "julia", certify=False, prove=False, time_limit=0.01)
    solution = solver()
    assert (solution.status, solution.message) == ("failed", OUT_OF_TIME)
    assert (solution.prediction is None) == (model == "ac")


@pytest.mark.parametrize(
    ("r", "x", "b", "rating", "load"),
    [(0.01, 0.2, 0.05, 90, 20), (0.05, 0.2, 0.05, 0, 20), (0.01, 0.05, 0, 0, 10)],
)
def test_the_relaxations_of_a_triangle_converge(real_julia, r, x, b, rating, load):
    buses = [(1, 3, 0, 0), (2, 1, load, 0.3 * load), (3, 1, load, 0.3 * load)]
    pairs = [(1, 2), (2, 3), (1, 3)]
    tables = {
        "bus": [[*bus, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for bus in buses],
        "gen": [[bus, 0, 0, 300, -300, 1, 100, 1, 400, 0] for bus in (1, 2)],
        "branch": [[*pair, r, x, b, rating, 0, 0, 0, 0, 1, -30, 30] for pair in pairs],
        "gencost": [[2, 0, 0, 3, 0.01, 10, 0], [2, 0, 0, 3, 0.02, 30, 0]],
    }
    case = {name: np.array(table, float) for name, table in tables.items()}
    grid = load_case(case | {"version": "2", "baseMVA": 100.0})
    for model in ("soc", "sdp", "sdp+"):
        ours, theirs = (
            solve(grid, model=model, backend=name, certify=False) for name in ("python", "julia")
        )
        assert theirs.objective == pytest.approx(ours.objective, rel=1e-5)
