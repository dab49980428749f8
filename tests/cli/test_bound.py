import csv

import numpy as np
import pytest

from dcp_jax import Changes
from dcp_jax.proxy import load_proxy

LOADS = """\
id,pd_7,pd_12,qd_7,qd_12,cost
usual,60,90.5,-15,30,9000
=SUM(A1),60,90.5,-15,30,100
light,20,30,-5,10,
huge,6000,9000,-15,30,
"""


@pytest.fixture
def loads(tmp_path):
    (tmp_path / "loads.csv").write_text(LOADS)
    return tmp_path / "loads.csv"


def test_certificates(dcp, run, loads):
    result = dcp("bound", run, loads, "--json")
    usual, too_cheap, light, huge = result.json
    proxy = load_proxy(run)
    assert usual["bound"] == pytest.approx(proxy.bound(proxy.grid.pd, proxy.grid.qd))
    assert usual["gap_percent"] == pytest.approx(100 * (9000 - usual["bound"]) / 9000)
    assert (usual["id"], usual["verdict"], usual["in_training_range"]) == ("usual", "bounded", True)
    assert (too_cheap["verdict"], too_cheap["gap_percent"]) == ("cost_below_bound", None)
    assert (light["verdict"], light["in_training_range"], light["cost"]) == ("bounded", False, None)
    assert (huge["verdict"], usual["reason"]) == ("infeasible", "")
    assert "1 of 4 rows (first: '=SUM(A1)'): the stated cost lies below the bound" in result.err
    assert "1 of 4 rows (first: 'light'): outside the training range" in result.err


def test_a_row_proved_infeasible_gets_its_reason_and_no_advice_to_refine(dcp, run, loads):
    header = "pd_7,pd_12,qd_7,qd_12,branch_status_2,branch_status_3"
    loads.write_text(f"{header}\n60,90,-15,30,0,0\n6000,9000,-15,30,1,1\n")
    result = dcp("bound", run, loads, "--json", "--explain", 1)
    cut_off, huge = result.json
    assert cut_off["verdict"] == huge["verdict"] == "infeasible"
    assert "bus 12" in cut_off["reason"] and huge["reason"] == ""
    assert cut_off["reason"] in result.err and "--refine" not in result.err


def test_a_cost_slightly_too_low_shows_its_size_and_can_be_tolerated(dcp, run, loads, tmp_path):
    bound = dcp("bound", run, loads, "--json").json[0]["bound"]
    loads.write_text(f"pd_7,pd_12,qd_7,qd_12,cost\n60,90.5,-15,30,{bound / (1 + 7e-6)}\n")
    strict, lenient = (dcp("bound", run, loads, "--json", *x) for x in ([], ["--tolerance", 1e-5]))
    assert strict.json[0]["verdict"] == "cost_below_bound" and "by up to 7e-06" in strict.err
    assert (lenient.json[0]["verdict"], lenient.json[0]["gap_percent"]) == ("bounded", 0)
    assert lenient.json[0]["cost_too_low_by"] == pytest.approx(7e-6, rel=0.01) and lenient.err == ""

    evaluate = "evaluate", run, "--loads", loads, "--dispatch", 0, "--out", tmp_path, "--json"
    assert "by up to 7e-06" in dcp(*evaluate).err
    assert dcp(*evaluate, "--tolerance", 1e-5).json["gaps"]["proxy"]["invalid"] == 0


def test_a_file_s_changes_are_bounded_and_screened_on_top(dcp, run, loads, tmp_path):
    header = "pd_7,pd_12,qd_7,qd_12,branch_status_1,gen_status_1"
    loads.write_text(f"{header}\n40,50,-15,30,1,1\n40,50,-15,30,1,0\n")
    intact, changed = dcp("bound", run, loads, "--json").json
    instance = [0, 0.4, 0.5], [0, -0.15, 0.3]
    changes = Changes(branch_status=np.ones(3), gen_status=np.array([[1, 1], [0, 1]]))
    expected = load_proxy(run).bound(*instance, changes=changes)
    assert [intact["bound"], changed["bound"]] == pytest.approx(expected)
    assert intact["bound"] != pytest.approx(changed["bound"])

    rows = dcp("screen", run, loads, "--json", "--out", tmp_path).json
    second = [row for row in rows if row["id"] == "2"]
    assert (len(rows), len(second)) == (9, 4)  # what is out already is not taken out again
    assert second[0]["intact_bound"] == pytest.approx(changed["bound"])


def test_csv_keeps_every_digit_and_no_formula(dcp, run, loads):
    rows = list(csv.DictReader(dcp("bound", run, loads).out.splitlines()))
    objects = dcp("bound", run, loads, "--json").json
    assert [float(row["bound"]) for row in rows] == [row["bound"] for row in objects]
    assert (rows[1]["id"], objects[1]["id"]) == ("'=SUM(A1)", "=SUM(A1)")


def test_refinement_never_lowers_a_bound(dcp, run, loads):
    before, after = (dcp("bound", run, loads, "--refine", n, "--json").json for n in (0, 20))
    rises = [new["bound"] - old["bound"] for old, new in zip(before, after, strict=True)]
    assert min(rises) >= 0 < max(rises)


def test_bad_input(dcp, run, loads, tmp_path):
    assert "not a run folder" in dcp("bound", tmp_path, loads).err
    loads.write_text("pd_7,qd_7\n1,2\n")
    result = dcp("bound", run, loads)
    assert (result.code, result.out) == (1, "") and "12" in result.err
