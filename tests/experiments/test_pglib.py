import csv
import json
from pathlib import Path

import pytest

from dcp_jax.errors import DcpError
from experiments import pglib
from experiments.pglib_cases import Published, baseline
from experiments.pglib_report import row_of, summary


def test_the_baseline_has_every_case_smallest_first():
    published = baseline()
    assert len(published) == 198 and next(iter(published)) == "3_lmbd"
    assert published["5_pjm"] == Published("5_pjm", 5, 17552.0, 14.55, 14.55)


def test_a_run_is_stored_and_resumes(case, monkeypatch, capsys):
    flags = ["--cases", "3_lmbd", "--workers", "0"]
    pglib.main(flags)
    folder = Path("results/pglib")
    (row,) = csv.DictReader((folder / "pglib.csv").read_text().splitlines())
    assert float(row["certified_bound"]) < float(row["cost"]) == pytest.approx(5812.643)
    assert float(row["gap_percent"]) < 0.002 and (folder / "pglib.png").stat().st_size
    assert "Above QC: none" in capsys.readouterr().out

    stored = folder / "solved/3_lmbd.json"
    found, asked = json.loads(stored.read_text()), []
    monkeypatch.setattr(pglib, "solve_case", lambda task: asked.append(task.case) or found)
    pglib.main(["--buses", "3", "--workers", "0"])
    assert asked == ["3_lmbd__api", "3_lmbd__sad"]
    for limit in (["--time-limit", "1"], ["--time-limit", "2"], []):  # the last is the default's
        stored.write_text(json.dumps(found | {"seconds": 1, "allowed_seconds": 1}))
        pglib.main([*flags, *limit])
    assert asked[2:] == ["3_lmbd"] * 2
    pglib.main([*flags, "--gap", "0.01"])
    assert asked[4:] == ["3_lmbd"] and (folder / "gap-0.01/pglib.csv").exists()
    assert "Of 1 cases: 1 at most 0.01%" in capsys.readouterr().out
    stored.write_text("{}")
    with pytest.raises(DcpError, match="not a result of format"):
        pglib.main(flags)


def test_the_summary_names_every_case_that_needs_a_word():
    def row(name, cost, bound, path="flat"):
        found = {"cost": cost, "bound": bound, "path": path}
        found |= dict.fromkeys(("proof_steps", "seconds", "peak_gb"), 1)
        return row_of(Published(name, 9, 200.0, 1.0, 2.0), found)

    rows = [row("good", 100, 99.9), row("weak", 100, 97, "ipopt_cold"), row("wrong", 100, 101)]
    text = summary([*rows, row("costless", None, 199)])
    assert "Above QC: weak (3.00 against 1.00)." in text
    assert "by Ipopt: weak" in text and "above the cost: wrong" in text
    assert "published one: costless (0.500 against 1.00)." in text
