"""Programs are written against these names and arguments. Add to the table; never take from it."""

import inspect
import subprocess
import sys
from pkgutil import resolve_name

import pytest

import dcp_jax

# A name, and its arguments or fields in order.
PUBLIC = {
    "A_I": "grid prediction",
    "A_R": "grid prediction",
    "Changes": "branch_status gen_status pmin pmax cost_factor",
    "Cuts": "grid lam_p lam_q intercept",
    "Cuts.bound": "self pd qd",
    "Cuts.from_duals": "grid duals",
    "Dual": """bound lam_p lam_q lam_p_fr lam_q_fr lam_p_to lam_q_to nu_s_fr nu_p_fr nu_q_fr nu_s_to
        nu_p_to nu_q_to mu_pg_min mu_pg_max mu_qg_min mu_qg_max mu_w_min mu_w_max mu_angle_min
        mu_angle_max s_diag s_branch""",
    "DualPrediction": "lam_p lam_q nu_p_fr nu_q_fr nu_p_to nu_q_to mu_w mu_angle_min mu_angle_max",
    "Grid": """pd qd y_shunt vmin vmax y_ff y_ft y_tf y_tt smax angmin angmax gen dcline topology
        base_mva name""",
    "Proxy.bound": "self pd qd refine",
    "Proxy.dual": "self pd qd refine",
    "Proxy.in_training_range": "self pd qd",
    "Proxy.solve": "self pd qd changes",
    "TrainConfig": """preset relaxation steps seed batch_size learning_rate width depth rank anchors
        load_range samples data_seed""",
    "apply_changes": "grid changes",
    "certify": "proxy voltage pg qg pd qd changes",
    "complete_dual": "grid prediction pd qd method",
    "largest_cost": "grid",
    "load_case": "case costs",
    "load_proxy": "path",
    "solve": "grid pd qd model backend certify",
    "train": "grid config out data resume progress",
    "verify_dispatch": "grid voltage pg qg pd qd",
    "verify_dual": "grid dual pd qd",
    "verify_ray": "grid ray pd qd changes",
    "cases.read_case": "case costs",
    "evaluation.EvalConfig": "loads instances baselines soc_run refine ignore_stored workers",
    "evaluation.evaluate": "path config",
    "evaluation.label": "grid pd qd models duals workers scheduler progress",
    "grid.storage.grid_digest": "grid",
    "grid.storage.load_grid": "path",
    "grid.storage.save_grid": "grid path",
    "loads.Loads": "pd qd ids cost relaxations",
    "loads.Splits": "train validation test",
    "loads.read_loads": "path grid",
    "loads.read_splits": "path grid seed",
    "loads.sample_splits": "grid seed load_range samples",
    "proxy.enable_compilation_cache": "",
    "runs.Run.open": "path",
    "runs.RunWriter": "path grid config splits resume",
    "solvers.Solution": "status seconds message objective primal prediction dual certified_bound",
    "solvers.make_solver": "grid model backend certify",
    "training.TrainResult": "proxy validation_bound seconds steps",
    "verify.Verification": "ok bound violations",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_calls_written_against_a_release_still_fit(name):
    pinned = PUBLIC[name].split()
    parameters = list(inspect.signature(resolve_name(f"dcp_jax.{name}")).parameters.values())
    assert [p.name for p in parameters[: len(pinned)]] == pinned
    assert all(p.default is not p.empty for p in parameters[len(pinned) :])


def test_every_top_level_name_is_pinned():
    top_level = {name.split(".")[0] for name in PUBLIC if name[0].isupper() or "." not in name}
    assert set(dcp_jax.__all__) == top_level | {"DcpError"}
    assert issubclass(dcp_jax.DcpError, ValueError)


def test_importing_changes_no_setting_and_loads_no_solver_or_plotting():
    script = """
import sys, jax
before = dict(jax.config.values)
from dcp_jax import *
assert {k: jax.config.values[k] for k in before} == before
assert not {"casadi", "clarabel", "juliacall", "matplotlib"} & sys.modules.keys()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
