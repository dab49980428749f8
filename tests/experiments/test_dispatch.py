import re

from experiments import dispatch


def test_every_solver_solves_and_agrees(small_run, caches, capsys):
    dispatch.main([str(small_run), "--instances", "2", "--seconds", "60"])
    out = capsys.readouterr().out
    assert out.count("[2/2]") == 4 and "2/0/0" in out
    assert re.search(r"\| +2 \| +100 \| +100 \| +100 \|", out)
