import pytest

from dcp_jax.solvers import Solution
from dcp_jax.solvers.ac import AcSolver


def test_sdp_plus_certifies_a_bound_below_the_best_of_several_starts(dcp, case):
    ac = dcp("solve", case, "--starts", 3, "--json").json
    plus = dcp("solve", case, "--model", "sdp+", "--block", 3, "--time-limit", 60, "--json").json
    assert 0.99 * ac["objective"] < plus["certified_bound"] <= ac["objective"] * (1 + 1e-7)
    assert "explanation" not in plus


def test_an_infeasible_case_is_explained_in_its_own_numbers(dcp, case, tmp_path):
    text = case.read_text().replace("0.06\t0\t0\t0\t0.95", "0.06\t30\t0\t0\t0.95")
    (tmp_path / "weak.m").write_text(text.replace("0.15\t0\t80", "0.15\t0\t30"))
    result = dcp("solve", tmp_path / "weak.m", "--json").json
    why = result["explanation"]
    assert result["status"] == "infeasible" and why["buses"][0] == 12
    assert ("rating", "branch", 3) in [(x["kind"], x["part"], x["id"]) for x in why["limits"]]
    assert why["sentence"] in dcp("solve", tmp_path / "weak.m").out


def test_a_local_verdict_is_worded_as_one(dcp, case, monkeypatch):
    mistaken = Solution("locally_infeasible", 0.0, "Infeasible_Problem_Detected")
    monkeypatch.setattr(AcSolver, "__call__", lambda *_: mistaken)
    assert all(words in dcp("solve", case).out for words in ("not proved", "--starts"))


@pytest.mark.parametrize("flags", [("--starts", 0), ("--block", 5), ("--time-limit", 0)])
def test_a_flag_out_of_range_is_a_usage_error(dcp, flags):
    assert dcp("solve", "absent.m", *flags).code == 2
