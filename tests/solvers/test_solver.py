import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

from dcp_jax.cases import load_case
from dcp_jax.errors import DcpError
from dcp_jax.grid import Topology
from dcp_jax.solvers import conic, make_solver, solve
from dcp_jax.verify import verify_dual
from tests.random_grids import random_grid
from tests.solvers.grids import tight_grid

MODELS = ["ac", "soc", "sdp", "sdp+"]


def unit_costs(cost, p):
    kinks = (cost.kink * np.maximum(p[:, None] - cost.knot, 0)).sum()
    return (cost.c0 + cost.c1 * p + cost.c2 * p**2).sum() + kinks


def assert_within(values, lower, upper):
    assert (values >= lower - 1e-7).all() and (values <= upper + 1e-7).all()


# AC costs and SOC gaps are PGLib-OPF's baseline; the other figures are a separate implementation's.
@pytest.mark.parametrize(
    ("case", "ac", "soc_gap", "sdp", "plus_gap"),
    [("5_pjm", 17551.891, 14.55, 16635.78, 0.095), ("118_ieee", 97213.607, 0.91, 97143.7, 0.028)],
)
def test_published_objectives(case, ac, soc_gap, sdp, plus_gap):
    found = {model: solve(case, model=model, certify=False).objective for model in MODELS}
    assert found["ac"] == pytest.approx(ac, rel=1e-7)
    assert 100 * (1 - found["soc"] / ac) == pytest.approx(soc_gap, abs=0.015)
    assert found["sdp"] == pytest.approx(sdp, rel=1e-6)
    assert 100 * (1 - found["sdp+"] / ac) == pytest.approx(plus_gap, abs=0.0006)


def test_angle_limits_raise_the_relaxation():
    grid = load_case("14_ieee__sad")
    assert solve(grid, certify=False).objective == pytest.approx(2776.788, rel=1e-6)
    assert 0.999 * 2776.788 < solve(grid, model="sdp", certify=False).objective < 2776.788


@pytest.mark.parametrize("build", [lambda seed: random_grid(seed, structure=0), tight_grid])
def test_models_are_ordered_and_certificates_meet_the_objectives(build):
    for seed in range(6):
        grid = build(seed)
        ac, soc, sdp, plus = (solve(grid, model=model) for model in MODELS)
        assert (np.diff([s.objective for s in (soc, sdp, plus, ac)]) > -1e-3).all()
        for solution in (soc, sdp, plus):
            assert solution.certified_bound == pytest.approx(solution.objective, rel=1e-5)
        for solution in (ac, soc, sdp, plus):
            assert solution.certified_bound <= ac.objective * (1 + 1e-8)
            assert (
                verify_dual(grid, solution.dual, grid.pd, grid.qd).bound == solution.certified_bound
            )


def test_ipopts_multipliers_certify_its_optimum_where_the_relaxation_is_exact():
    binding = np.zeros(3, dtype=bool)
    for grid in map(tight_grid, (*range(8), 9, 11)):
        ac, sdp = solve(grid), solve(grid, model="sdp", certify=False)
        if sdp.objective > ac.objective * (1 - 1e-7):
            assert ac.certified_bound == pytest.approx(ac.objective, rel=1e-5)
            dual = ac.dual
            binding |= [x.max() > 1 for x in (dual.nu_s_fr, dual.mu_angle_max, abs(dual.mu_w))]
    assert binding.all()


@pytest.mark.parametrize("seed", range(4))
def test_the_ac_point_is_feasible_and_costs_the_objective(seed):
    grid = random_grid(seed, structure=0)
    grid = replace(grid, angmax=grid.angmax / 10, dcline=replace(grid.dcline, pmin=np.array([0.1])))
    solution = solve(grid, certify=False)
    point, topology, gen, dc = solution.primal, grid.topology, grid.gen, grid.dcline
    v_f, v_t = point.voltage[topology.f_bus], point.voltage[topology.t_bus]
    s_fr = v_f * np.conj(grid.y_ff * v_f + grid.y_ft * v_t)
    s_to = v_t * np.conj(grid.y_tf * v_f + grid.y_tt * v_t)
    mismatch = grid.pd + 1j * grid.qd + grid.y_shunt.conj() * point.w
    for bus, drawn in (
        (topology.f_bus, s_fr),
        (topology.t_bus, s_to),
        (topology.gen_bus, -point.pg - 1j * point.qg),
        (topology.dc_f_bus, point.p_dc - 1j * point.q_dc_fr),
        (topology.dc_t_bus, dc.loss0 + (dc.loss1 - 1) * point.p_dc - 1j * point.q_dc_to),
    ):
        np.add.at(mismatch, bus, drawn)
    assert np.abs(mismatch).max() < 1e-7
    assert_within(np.abs(point.voltage), grid.vmin, grid.vmax)
    assert_within(np.abs([s_fr, s_to]), 0, grid.smax)
    assert_within(np.angle(v_f / v_t), grid.angmin, grid.angmax)
    assert_within(point.pg, gen.pmin, gen.pmax)
    assert_within(point.qg, gen.qmin, gen.qmax)
    assert_within(point.p_dc, dc.pmin, dc.pmax)
    cost = unit_costs(gen.cost, point.pg) + unit_costs(dc.cost, point.p_dc)
    assert solution.objective == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize("model", MODELS)
def test_a_solver_has_no_memory(model):
    grid = random_grid(1, structure=0)
    quickly = {"model": model, "certify": False, "prove": False}
    solver = make_solver(grid, **quickly)
    first, overloaded, lighter, again = (solver(k * grid.pd) for k in (1, 30, 0.9, 1))
    assert overloaded.objective is None and again.objective == first.objective
    assert lighter.objective == solve(grid, 0.9 * grid.pd, **quickly).objective < first.objective


@pytest.mark.parametrize("model", ["ac", "soc", "sdp"])
def test_a_single_bus_and_fixed_variables(model):
    grid = random_grid(0)
    gen = jax.tree.map(lambda x: x[:2].copy(), grid.gen)
    gen.pmin[1] = gen.pmax[1] = 0.125
    bus = {name: getattr(grid, name)[:1] for name in ("pd", "qd")}
    none = {name: getattr(grid, name)[:0] for name in ("y_ff", "y_ft", "y_tf", "y_tt", "smax")}
    grid = replace(
        grid,
        **bus,
        **none,
        **dict.fromkeys(("vmin", "vmax"), np.ones(1)),
        **dict.fromkeys(("angmin", "angmax"), np.zeros(0)),
        y_shunt=np.zeros(1, complex),
        gen=gen,
        dcline=jax.tree.map(lambda x: x[:0], grid.dcline),
        topology=Topology([1], [], [], [0, 0], [], []),
    )
    solution = solve(grid, np.array([0.5]), model=model)
    cost = unit_costs(gen.cost, np.array([0.375, 0.125]))
    assert solution.objective == pytest.approx(cost, rel=1e-7)
    assert solution.certified_bound == pytest.approx(cost, rel=1e-7)


def test_a_stalled_solve_keeps_a_valid_bound_and_no_objective(monkeypatch):
    def impatient(default=conic.clarabel.DefaultSettings):
        settings = default()
        settings.max_iter = 5
        return settings

    monkeypatch.setattr(conic.clarabel, "DefaultSettings", impatient)
    grid = random_grid(1, structure=0)
    solution = solve(grid, model="sdp", prove=False)
    assert (solution.status, solution.objective, solution.primal) == ("failed", None, None)
    assert solution.certified_bound < solve(grid, certify=False).objective


def test_without_certification_there_is_only_the_prediction():
    solution = solve(load_case("5_pjm"), model="sdp", certify=False)
    assert solution.dual is None and solution.certified_bound is None
    assert solution.prediction.lam_p.min() > 0


def test_bad_input_is_named(monkeypatch):
    grid = load_case("5_pjm")
    with pytest.raises(DcpError, match="unknown model 'dc'"):
        solve(grid, model="dc")
    with pytest.raises(DcpError, match="unknown backend"):
        solve(grid, backend="matlab")
    with pytest.raises(DcpError, match=r"qd must hold .* \(5,\)"):
        solve(grid, qd=np.zeros((2, 5)))
    with pytest.raises(DcpError, match="pd is not finite at bus 3"):
        solve(grid, np.array([0, 0, np.nan, 0, 0]))
    for wrong, named in (
        ({"starts": 0}, "starts must be"),
        ({"starts": 2, "model": "soc"}, "starts is for the ac model"),
        ({"block": 2, "model": "sdp"}, "block must be"),
        ({"block": 5}, "block is for the sdp"),
        ({"time_limit": np.nan}, "time limit must be"),
    ):
        with pytest.raises(DcpError, match=named):
            solve(grid, **wrong)
    monkeypatch.setattr(conic, "MOST_ENTRIES", 10)
    with pytest.raises(DcpError, match="SDP is too large"):
        solve(grid, model="sdp")


def test_solvers_load_late_print_nothing_and_need_no_64_bit_mode(tmp_path):
    script = """
import sys, jax
from dcp_jax.solvers import solve
assert not {"casadi", "clarabel", "juliacall"} & set(sys.modules)
assert 17551.89 < solve("5_pjm", certify=False).objective < 17551.9
assert 16635.77 < solve("5_pjm", model="sdp").certified_bound < 16635.79
assert not jax.config.jax_enable_x64
"""
    (tmp_path / "ipopt.opt").write_text("max_iter 1\nprint_level 5\n")
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=tmp_path)
    assert (run.returncode, run.stdout, run.stderr) == (0, b"", b"")
