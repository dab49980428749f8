import re

from experiments import dispatch


def test_every_solver_solves_and_agrees(small_run, caches, capsys):
    dispatch.main([str(small_run), "--instances", "2", "--seconds", "60"])
    out = capsys.readouterr().out
    assert out.count("[2/2]") == 5 and "2/0/0" in out
    assert re.search(r"\| +2 \| +100 \| +100 \| +100 \|", out)


def test_a_case_is_timed_under_outages_and_with_its_relaxation(case, caches, capsys):
    flags = "--instances 2 --outages --flat-only --relax-up-to 100"
    dispatch.main([case, *flags.split()])
    out = capsys.readouterr().out
    assert "ours, flat" in out and "PYPOWER" not in out
    clarabel, ours = map(float, out.strip().splitlines()[-1].split("|")[-3:-1])
    assert 0 <= ours <= clarabel + 1e-3
