import csv
import shutil

import numpy as np
import pytest

from dcp_jax import Changes, apply_changes, load_proxy, solve
from dcp_jax.cases import read_case
from dcp_jax.cli.screen import _warn_of_omissions
from tests.cases.samples import small

HEADER = "id,pd_7,pd_12,qd_7,qd_12"


def outage(row):
    """Of the small case, in which a part's number is its position from 1."""
    out = np.arange(1, 6) != row["number"] + 3 * (row["outage"] == "generator")
    return Changes(branch_status=out[:3], gen_status=out[3:])


def test_outages_are_ranked_and_each_claim_holds(dcp, run, tmp_path):
    result = dcp("screen", run, "--bounds-only", "--json", "--exhaustive", "--out", tmp_path)
    rows, proxy = result.json, load_proxy(run)
    named = {(row["outage"], row["number"], row["bus"], row["to_bus"]) for row in rows}
    branches = {("branch", 1, 30, 7), ("branch", 2, 7, 12), ("branch", 3, 12, 30)}
    assert named == branches | {("generator", 1, 30, None), ("generator", 2, 7, None)}
    order = [(row["verdict"] != "infeasible", -row["bound"]) for row in rows]
    assert order == sorted(order) and [row["rank"] for row in rows] == [1, 2, 3, 4, 5]
    for row in rows:
        ac = solve(apply_changes(proxy.grid, outage(row)), certify=False)
        if ac.objective is not None:
            assert row["verdict"] == "bounded" and row["bound"] <= ac.objective * (1 + 1e-7)
            assert row["rise_percent"] == pytest.approx(
                100 * (row["bound"] / row["intact_bound"] - 1)
            )
        else:
            assert row["verdict"] == "infeasible" and row["reason"]
    assert len({row["bound"] for row in rows}) == 5
    assert rows[0]["intact_bound"] == pytest.approx(proxy.bound(proxy.grid.pd, proxy.grid.qd))
    assert "never proves feasibility" in result.err and "5/5" in result.err
    assert (tmp_path / "outages.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flags", [[], ["--bounds-only"]])
def test_each_load_has_its_own_ranking_and_earlier_plots_stay(dcp, run, tmp_path, flags):
    copy = shutil.copytree(run, tmp_path / "run")
    (copy / "screening").mkdir()
    (loads := tmp_path / "loads.csv").write_text(f"{HEADER}\nlow,20,30,0,0\n=x,6000,9000,0,0\n")
    result = dcp("screen", copy, loads, "--top", 2, "--explain", 1, *flags)
    table = list(csv.DictReader(result.out.splitlines()))
    rows = [(row["id"], row["rank"], row["verdict"]) for row in table]
    assert [bool(row["reason"]) for row in table] == [False, False, True, False]
    assert rows[:2] == [("low", "1", "bounded"), ("low", "2", "bounded")]
    assert rows[2:] == [("'=x", "1", "infeasible"), ("'=x", "2", "infeasible")]
    assert "1 of 2 loads are infeasible with no outage" in result.err
    assert (copy / "screening-2" / "outages.png").exists()


def test_a_case_s_listed_outages_are_settled_and_reported(dcp, case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (listed := tmp_path / "list.csv").write_text("=<b>,branch 2,branch 3\nunit,generator 2\n")
    result = dcp("screen", case, "--outages", listed, "--redispatch", 0, "--report", "a/page.html")
    unit, both = sorted(csv.DictReader(result.out.splitlines()), key=lambda row: row["outage"])[
        ::-1
    ]
    assert (unit["status"], unit["verdict"], unit["cost"]) == ("infeasible", "infeasible", "")
    assert float(unit["shed_mw"]) > 0 and unit["reason"] and unit["number"] == "2"
    assert (both["name"], both["parts"]) == ("'=<b>", "branch 2; branch 3")
    assert (float(both["cut_off_mw"]), both["cut_off_buses"]) == (pytest.approx(90.5), "1")
    assert "=&lt;b&gt;" in (tmp_path / "a" / "page.html").read_text()
    assert (tmp_path / "results" / "small" / "screening" / "outages.png").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--bounds-only", "needs a run folder"),
        ("--bounds-only --shed 10", "--shed"),
        ("--redispatch -1", "finite percentage"),
        ("--report page.csv", "names an .html file"),
    ],
)
def test_flags_that_cannot_be_met_are_refused(dcp, case, flags, cause):
    result = dcp("screen", case, *flags.split())
    assert result.code and cause in result.err and not result.out


def test_ties_are_said_not_to_be_screened(capsys):
    grid = read_case(
        small(branch=[*small()["branch"], [7, 12, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0]])
    ).grid
    _warn_of_omissions(grid)
    assert "ties are not screened" in capsys.readouterr().err
