"""Programs are written against these names and arguments. Add to the table; never take from it."""

import inspect
import re
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name

import pytest

import dcp_jax

# A name, and its arguments or fields in order. Those after a * are given by keyword.
PUBLIC = {
    "A_I": "grid prediction",
    "A_R": "grid prediction",
    "Changes": "branch_status gen_status pmin pmax cost_factor smax vmin vmax",
    "Cuts": "grid lam_p lam_q intercept",
    "Cuts.bound": "self pd qd changes",
    "Cuts.from_duals": "grid duals",
    "Dual": """bound lam_p lam_q lam_p_fr lam_q_fr lam_p_to lam_q_to nu_s_fr nu_p_fr nu_q_fr nu_s_to
        nu_p_to nu_q_to mu_pg_min mu_pg_max mu_qg_min mu_qg_max mu_w_min mu_w_max mu_angle_min
        mu_angle_max s_diag s_branch mu_current_fr mu_current_to rho_fr rho_to mu_cut_min mu_cut_max
        mu_capability_min mu_capability_max rho_bus""",
    "DualPrediction": """lam_p lam_q nu_p_fr nu_q_fr nu_p_to nu_q_to mu_w mu_angle_min mu_angle_max
        mu_current_fr mu_current_to rho_fr rho_to mu_cut_min mu_cut_max rho_bus""",
    "Grid": """pd qd y_shunt vmin vmax y_ff y_ft y_tf y_tt smax angmin angmax gen dcline topology
        base_mva name imax origin""",
    "Proxy.bound": "self pd qd refine changes",
    "Proxy.bound_and_infeasible": "self pd qd refine changes exhaustive",
    "Proxy.dual": "self pd qd refine changes",
    "Proxy.export": "self",
    "Proxy.from_function": "grid predict * data",
    "Proxy.in_training_range": "self pd qd changes",
    "Proxy.infeasible": "self pd qd changes exhaustive",
    "Proxy.solve": "self pd qd changes * refine gap shed time_limit workers progress",
    "Proxy.why_infeasible": "self pd qd changes",
    "TrainConfig": """preset relaxation steps seed batch_size learning_rate width depth rank anchors
        load_range samples data_seed vary limit_range cost_range""",
    "ac_residuals": "grid voltage pg qg pd qd * p_dc q_dc_fr q_dc_to",
    "optimal_point": "grid pd qd * start",
    "start_at": "voltage pg qg * p_dc q_dc_fr q_dc_to",
    "apply_changes": "grid changes",
    "certify": """proxy voltage pg qg pd qd changes * p_dc q_dc_fr q_dc_to tolerance rounding refine
        workers progress""",
    "complete_dual": "grid prediction pd qd method",
    "largest_cost": "grid",
    "load_case": "case costs",
    "load_proxy": "path * network",
    "solve": "grid pd qd model backend * certify prove starts block time_limit bus_currents",
    "train": "grid config out * data resume progress network callback start",
    "make_solver": "grid model backend * certify prove starts block time_limit bus_currents",
    "optimize": "case pd qd changes * gap shed time_limit workers progress start",
    "verify_proof": "grid proof pd qd changes",
    "verify_dispatch": "grid voltage pg qg pd qd * p_dc q_dc_fr q_dc_to tolerance rounding",
    "verify_dual": "grid dual pd qd changes",
    "verify_ray": "grid ray pd qd changes",
    "cases.load_case": "case costs",
    "cases.read_case": "case costs",
    "completion.portable": "",
    "dispatch.Certificate": """verdict cost bound gap_percent violation constraint where distance
        repaired_cost voltage pg qg p_dc q_dc_fr q_dc_to""",
    "dispatch.DispatchResult": """status path steps cost bound gap_percent voltage pg qg p_dc
        q_dc_fr q_dc_to price reactive_price""",
    "dispatch.DispatchResult.take": "self rows",
    "dispatch.DispatchSummary": """instances solved infeasible failed solved_percent
        without_fallback_percent cost_matches_percent worst_cost_excess median_gap_percent
        worst_gap_percent mean_price_error worst_price_error""",
    "dispatch.certify": """proxy voltage pg qg pd qd changes * p_dc q_dc_fr q_dc_to tolerance
        rounding refine workers progress""",
    "dispatch.dispatch_tables": "grid result pd qd ids",
    "dispatch.nets.certify_net": "net",
    "dispatch.nets.solved_net": "net result",
    "dispatch.solved_case": "grid result pd qd changes",
    "dispatch.summarize_dispatch": "result cost price",
    "evaluation.EvalConfig": """loads instances baselines soc_run refine ignore_stored workers
        scheduler tolerance load_format vary dispatch""",
    "evaluation.Evaluation": """grid loads truth bounds seconds gap_split history proved_infeasible
        dispatch""",
    "evaluation.Screening": """part bound infeasible in_training_range intact_bound
        intact_infeasible""",
    "evaluation.evaluate": "path config",
    "evaluation.label": "grid pd qd models * duals workers scheduler progress changes",
    "evaluation.screen": "proxy pd qd changes refine exhaustive advance",
    "grid.Capability": "low low_slope high high_slope",
    "grid.Cost": "c0 c1 c2 knot kink",
    "grid.DcLines": "pmin pmax loss0 loss1 qmin_fr qmax_fr qmin_to qmax_to cost",
    "grid.Generators": "pmin pmax qmin qmax cost capability",
    "grid.Topology": "bus_ids f_bus t_bus gen_bus dc_f_bus dc_t_bus",
    "grid.storage.grid_digest": "grid",
    "grid.storage.load_grid": "path",
    "grid.storage.save_grid": "grid path",
    "infeasibility.Explanation": "sentence shortfall buses limits",
    "infeasibility.explain": "grid ray pd qd changes",
    "infeasibility.find_ray": "grid pd qd changes",
    "loads.LoadEnvelope.contains": "self pd qd",
    "loads.LoadFormat": "load_labels load_rows sheet",
    "loads.LoadSet.take": "self indices",
    "loads.Loads": "pd qd ids cost relaxations changes",
    "loads.Loads.subset": "self indices",
    "loads.Solutions": "loads voltage pg qg",
    "loads.Splits": "train validation test",
    "loads.Variation": "kinds limit_range cost_range",
    "loads.Variation.draw": "self grid count rng own_market",
    "loads.check_loads": "grid pd qd source",
    "loads.chunks": "loads",
    "loads.default_load_range": "grid",
    "loads.load_envelope": "loads",
    "loads.read_loads": "path grid load_format",
    "loads.read_series": "case loads series",
    "loads.read_solutions": "path grid",
    "loads.read_splits": "path grid seed load_format",
    "loads.sample_splits": "grid seed load_range samples",
    "loads.single_outages": "grid rows",
    "loads.write_csv": "stream header rows",
    "proxy.enable_compilation_cache": "",
    "report.SeriesReport": "grid loads",
    "runs.Checkpoint": "step state metrics",
    "runs.Run.best": "self",
    "runs.Run.open": "path",
    "runs.RunWriter": "path grid config splits resume defaults",
    "runs.RunWriter.checkpoint": "self step state metrics best",
    "runs.RunWriter.finish": "self status message",
    "runs.RunWriter.restore": "self",
    "solvers.Primal": "w voltage pg qg p_dc q_dc_fr q_dc_to",
    "solvers.Solution": """status seconds message objective primal prediction dual certified_bound
        ray""",
    "solvers.make_solver": """grid model backend * certify prove starts block time_limit
        bus_currents""",
    "solvers.solve": """grid pd qd model backend * certify prove starts block time_limit
        bus_currents""",
    "studies.read_outages": "path grid",
    "studies.screen": """proxy pd qd changes * settle outages redispatch shed gap time_limit
        workers""",
    "training.Codes": "code bus branch",
    "training.TrainingKit": "grid config",
    "training.soap": "learning_rate",
    "training.TrainResult": "proxy validation_bound seconds steps",
    "verify.DispatchCheck": "ok cost violations worst",
    "verify.Verification": "ok bound violations",
    "verify.verify_dual": "grid dual pd qd changes",
}
# What is read from an object, beside its fields.
ATTRIBUTES = {
    "Dual": "prediction mu_w",
    "Grid": "n_bus n_branch n_gen n_dcline bus_ids branch_ids gen_ids dcline_ids",
    "Proxy": "grid",
    "cases.CaseReport": "grid applied left_out warnings to_dict",
    "dispatch.Certificate": "feasible take",
    "evaluation.Evaluation": "gaps gap_closed",
    "evaluation.Screening": "rise_percent",
    "runs.Run": "path grid config versions metrics status message warnings splits",
}
# A command of `dcp`, or a script, and its flags.
FLAGS = {
    "bound": "refine json tolerance explain exhaustive load-labels load-rows sheet",
    "certify": """out tolerance digits json load-labels load-rows sheet tables matpower
        matpower-format refine workers gap time-limit resume costs""",
    "dispatch": """out json load-labels load-rows sheet tables matpower matpower-format refine
        workers gap shed time-limit resume costs series report pglearn""",
    "evaluate": """out json loads instances baselines soc-run refine ignore-stored workers scheduler
        tolerance vary dispatch load-labels load-rows sheet""",
    "info": "costs json",
    "sample": "count seed load-range vary limit-range cost-range",
    "screen": """top refine out json explain exhaustive load-labels load-rows sheet shed outages
        redispatch bounds-only report gap time-limit workers""",
    "solve": "model costs backend json starts block time-limit bus-currents",
    "sweep": "config cases seeds costs grid out workers scheduler gap-instances",
    "train": """out costs data resume gap-instances tolerance preset relaxation steps seed
        batch-size learning-rate width depth rank anchors load-range samples data-seed vary
        limit-range cost-range load-labels load-rows sheet start""",
    "experiments.ablation": "cases without steps instances vary",
    "experiments.benchmark": """cases featured file-case runs steps out repeat-for solves
        solve-up-to timed-steps instances relaxations refine""",
    "experiments.changes": "runs kinds instances workers",
    "experiments.dispatch": "instances seconds outages flat-only",
    "experiments.pandapower_nets": "nets no-bounds",
    "experiments.pglib": "cases buses time-limit exact-buses bus-currents out workers gap",
    "experiments.sweep": "config cases seeds costs grid out workers scheduler",
    "experiments.table1": """cases variants baselines seeds costs instances full paper-steps steps
        runs labels-only workers scheduler""",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_calls_written_against_a_release_still_fit(name):
    positional, _, by_keyword = (part.split() for part in PUBLIC[name].partition("*"))
    parameters = inspect.signature(resolve_name(f"dcp_jax.{name}")).parameters
    leading = list(parameters.values())[: len(positional)]
    assert [p.name for p in leading if p.kind != p.KEYWORD_ONLY] == positional
    assert set(by_keyword) <= parameters.keys()
    later = list(parameters.values())[len(positional) :]
    assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in later)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes_of_a_release_are_still_there(name):
    kind = resolve_name(f"dcp_jax.{name}")
    assert set(ATTRIBUTES[name].split()) <= {*dir(kind), *inspect.get_annotations(kind)}


@pytest.mark.parametrize("program", FLAGS)
def test_flags_of_a_release_are_still_there(program, capsys):
    with pytest.raises(SystemExit):
        import_module(program if "." in program else f"dcp_jax.cli.{program}").main(["--help"])
    offered = re.findall(r"^\W{1,3}--([a-z][a-z-]*)", capsys.readouterr().out, re.MULTILINE)
    assert set(FLAGS[program].split()) <= set(offered)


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
