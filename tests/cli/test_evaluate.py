import csv
import json
import shutil

import numpy as np
import pytest

from dcp_jax.loads import Loads

HEADER = "pd_7,pd_12,qd_7,qd_12"


@pytest.fixture(scope="module")
def soc_run(dcp, case, quick, tmp_path_factory):
    out = tmp_path_factory.mktemp("soc")
    assert dcp("train", case, *quick, "--relaxation", "soc", "--out", out).code == 0
    return out


def test_the_full_report_agrees_with_its_own_instances(dcp, run, soc_run, tmp_path):
    flags = "--soc-run", soc_run, "--refine", 5, 20, "--workers", 0
    flags += "--baselines", "cuts", "soc", "sdp+"
    report = dcp("evaluate", run, *flags, "--out", tmp_path, "--json").json
    assert report == json.loads((tmp_path / "report.json").read_text())
    assert (report["instances"], report["with_cost"], report["ground_truth"]) == (20, 20, "ipopt")
    gaps = {name: summary["geometric_mean"] for name, summary in report["gaps"].items()}
    assert " ".join(gaps) == "proxy refine_5 refine_20 soc_proxy cuts soc sdp sdp+"
    assert gaps["sdp+"] <= gaps["refine_20"] <= gaps["proxy"] and gaps["sdp+"] <= gaps["cuts"]

    rows = list(csv.DictReader((tmp_path / "instances.csv").read_text().splitlines()))
    cost, proxy, soc, sdp = (
        np.array([float(row[key]) for row in rows]) for key in ("cost", "proxy", "soc_proxy", "sdp")
    )
    each = 100 * (cost - proxy) / cost
    assert gaps["proxy"] == pytest.approx(np.exp(np.log(each).mean()))
    assert report["gap_closed"]["mean"] == pytest.approx(100 * np.mean((proxy - soc) / (sdp - soc)))
    split = report["gap_split"]
    assert abs(split.pop("remainder")) < 1e-5
    assert sum(split.values()) == pytest.approx(each.mean(), abs=1e-5)

    dispatch = report["dispatch"]
    assert dispatch["solved_percent"] == dispatch["cost_matches_percent"] == 100
    assert (
        dispatch["worst_gap_percent"] <= each.max() + 1e-4 and dispatch["mean_price_error"] < 0.01
    )

    plots = {plot.stem for plot in tmp_path.glob("*.png")}
    assert plots == {"training_curve", "gap_distribution", "gap_vs_load", "gap_vs_time"}


def test_infeasible_loads_are_counted_and_earlier_results_kept(dcp, run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "moved")
    (loads := tmp_path / "loads.csv").write_text(f"{HEADER}\n6000,9000,0,0\n60,90,-15,30\n")
    flags = "--loads", loads, "--workers", 0, "--baselines"
    text = dcp("evaluate", copy, *flags).out
    assert "2 instances; 1 with a cost from Ipopt, 1 infeasible, 0 unsolved" in text
    assert "proves 1 infeasible" in text and "| cuts" not in text and "1 solved" in text
    report = dcp("evaluate", copy, "--instances", 1, "--json", *flags).json
    assert report["gaps"]["proxy"]["geometric_mean"] is None
    assert sorted(path.name for path in copy.glob("evaluation*")) == ["evaluation", "evaluation-2"]


def test_stored_costs_need_no_solver_and_one_below_the_bound_fails(dcp, run, tmp_path, no_solver):
    rows = [f"{HEADER},cost", "60,90,-15,30,9000", "60,90,-15,30,100", "60,90,-15,30,"]
    rows.append("6000,9000,0,0,1e30")
    (loads := tmp_path / "loads.csv").write_text("\n".join(rows))
    result = dcp("evaluate", run, "--loads", loads, "--dispatch", 0, "--out", tmp_path, "--json")
    report = json.loads(result.out)
    assert (report["ground_truth"], report["unsolved"], report["gap_split"]) == ("stored", 1, None)
    assert report["gaps"]["proxy"]["invalid"] == 1 and report["dispatch"] is None
    assert result.code == 1 and "bounds above the cost" in result.err
    assert "1 instances with a cost are called infeasible (first: '4')" in result.err


def test_drawn_changes_reach_the_solver_the_cuts_and_the_split(dcp, run, tmp_path):
    flags = "--instances", 6, "--workers", 0, "--baselines", "cuts", "sdp+", "--out", tmp_path
    report = dcp("evaluate", run, *flags, "--vary", "outages", "--json").json
    assert report["changes"] == ["branch_status", "gen_status"]
    gaps = {name: summary["geometric_mean"] for name, summary in report["gaps"].items()}
    assert 0 < report["with_cost"] < 6 and gaps["sdp+"] <= min(gaps["proxy"], gaps["cuts"])
    assert abs(report["gap_split"]["remainder"]) < 1e-4


def test_a_report_says_that_stored_relaxations_are_not_ours(dcp, run, tmp_path, monkeypatch):
    stored = Loads(*np.array([[[0, 0.6, 0.9]], [[0, -0.15, 0.3]]]), ("1",), np.array([9000.0]))
    stored.relaxations["soc"] = np.array([8000.0])
    monkeypatch.setattr("dcp_jax.evaluation.assess.read_loads", lambda *args: stored)
    text = dcp("evaluate", run, "--loads", "dataset", "--dispatch", 0, "--out", tmp_path).out
    assert "not certified: soc. PGLearn's SOC and SDP relaxations are not those of dcp_jax" in text


def test_stored_costs_can_be_ignored(dcp, run, tmp_path):
    (loads := tmp_path / "loads.csv").write_text(f"{HEADER},cost\n60,90,-15,30,100\n")
    flags = "--loads", loads, "--ignore-stored", "--workers", 0, "--out", tmp_path, "--json"
    report = dcp("evaluate", run, *flags, "--dispatch", 0).json
    assert report["ground_truth"] == "ipopt" and list(report["gaps"]) == ["proxy", "cuts"]


def test_bad_input(dcp, run):
    assert "not an SOC proxy" in dcp("evaluate", run, "--soc-run", run).err
    result = dcp("evaluate", run, "--instances", 0)
    assert result.code != 0 and "instances must be at least 1" in result.err
