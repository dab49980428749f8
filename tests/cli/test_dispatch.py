import csv
import io
import shutil

import numpy as np
import pytest

from dcp_jax.dispatch.archive import Journal

# Active power alone, as one total an hour; the last hour cannot be served.
SERIES = "time,load\n2024-01-01 00:00,150\n=1+1,120\n2024-01-01 02:00,9000\n"


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture(scope="module")
def folder(small_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dispatch")
    shutil.copytree(small_run, folder / "run")
    (folder / "loads.csv").write_text(SERIES)
    return folder


@pytest.fixture(scope="module")
def dispatched(dcp, folder):
    outputs = "--tables", folder / "tables", "--matpower", folder / "cases"
    return dcp("dispatch", folder / "run", folder / "loads.csv", "--json", *outputs).json


def test_a_series_gets_dispatches_tables_and_cases(dispatched, folder):
    first, second, last = dispatched
    assert (first["id"], first["status"], first["reason"]) == ("2024-01-01 00:00", "solved", "")
    assert "9000 MW of load" in last["reason"]
    assert second["bound"] <= second["cost"] < first["bound"]
    assert first["gap_percent"] == pytest.approx(100 - 100 * first["bound"] / first["cost"])
    assert (last["status"], last["cost"], last["gap_percent"]) == ("infeasible", None, None)
    buses = rows((folder / "tables" / "buses.csv").read_text())
    assert [row["bus"] for row in buses] == ["30", "7", "12"] * 2 and buses[3]["id"] == "'=1+1"
    assert sum(float(row["pd_mw"]) for row in buses[:3]) == pytest.approx(150)
    cases = sorted(path.name for path in (folder / "cases").iterdir())
    assert cases == ["case_1_2024_01_01_00_00.m", "case_2__1_1.m"]


def test_earlier_results_and_the_input_are_kept(dcp, dispatched, folder):
    archive = folder / "run" / "dispatch.npz"
    before = archive.read_bytes()
    again = dcp("dispatch", folder / "run", archive)
    assert float(rows(again.out)[0]["cost"]) == pytest.approx(dispatched[0]["cost"])
    assert "dispatch-2.npz" in again.err
    refused = dcp("dispatch", folder / "run", archive, "--out", archive)
    assert refused.code == 1 and "the file that is being read" in refused.err
    assert archive.read_bytes() == before


def test_certify_takes_what_dispatch_wrote(dcp, dispatched, folder):
    found = dcp("certify", folder / "run", folder / "run" / "dispatch.npz", "--json").json
    assert [row["verdict"] for row in found] == ["feasible", "feasible", "missing"]
    (case,) = dcp("certify", folder / "run", folder / "cases" / "case_2__1_1.m", "--json").json
    assert case["feasible"] and case["cost"] == pytest.approx(dispatched[1]["cost"])


def test_certify_names_the_place_and_writes_the_repair(dcp, dispatched, folder):
    arrays = dict(np.load(folder / "run" / "dispatch.npz"))
    arrays["pg"][0, 0] -= 0.02
    np.savez(theirs := folder / "theirs.npz", **arrays)
    result = dcp("certify", folder / "run", theirs, "--out", repaired := folder / "repaired.npz")
    row = rows(result.out)[0]
    assert (row["feasible"], row["where"], row["gap_percent"]) == ("false", "bus 30", "")
    assert (
        float(row["distance"]) <= 0.0201
        and "1 repaired, 1 feasible, 1 missing, 3 proofs confirmed" in result.err
    )
    again = dcp("certify", folder / "run", repaired, "--json").json[0]
    assert again["feasible"] and again["cost"] == pytest.approx(float(row["repaired_cost"]))


def test_refusals(dcp, folder):
    run, loads = folder / "run", folder / "loads.csv"
    for arguments, code, message in [
        (("certify", run, loads), 1, "no column vm_30"),
        (("certify", run, folder / "absent.m"), 1, "absent.m"),
        (("certify", run, loads, "--tolerance", 5), 2, "--tolerance"),
        (("dispatch", run, loads, "--out", folder / "out.csv"), 1, "use --tables"),
        (("dispatch", run, loads, "--tables", loads), 1, "cannot write here"),
    ]:
        result = dcp(*arguments)
        assert (result.code, result.out) == (code, "") and message in result.err


def test_a_case_needs_no_run_and_its_proof_is_checked_later(dcp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain = dcp("dispatch", "5_pjm", "--tables", "tables")
    assert 0.06 < float(rows(plain.out)[0]["gap_percent"]) < 0.08 and "Proven gap" in plain.err
    assert len(rows((tmp_path / "tables" / "branches.csv").read_text())) == 6
    (closed,) = dcp("dispatch", "5_pjm", "--gap", 0.02, "--out", "closed.npz", "--json").json
    (checked,) = dcp("certify", "5_pjm", "closed.npz", "--json").json
    assert checked["proof_verdict"] == "confirmed" and checked["bound"] == closed["bound"]
    assert checked["gap_percent"] <= 0.02


def test_shed_rows_are_certified_at_the_load_that_they_serve(dcp, folder, tmp_path):
    arguments = folder / "run", folder / "loads.csv", "--shed", 1000, "--out", tmp_path / "a.npz"
    found = dcp("dispatch", *arguments, "--json").json
    assert found[0]["shed_mw"] == 0 and 8000 < found[2]["shed_mw"] < 9000
    checked = dcp("certify", folder / "run", tmp_path / "a.npz", "--json")
    assert all(row["feasible"] for row in checked.json) and "1 rows shed load" in checked.err


@pytest.mark.parametrize("command", ["dispatch", "certify"])
def test_rows_are_kept_on_ctrl_c_and_the_work_resumes(
    dcp, dispatched, folder, tmp_path, monkeypatch, command
):
    source = folder / "loads.csv" if command == "dispatch" else folder / "run" / "dispatch.npz"
    arguments, added, add = (command, folder / "run", source, "--out"), [], Journal.add
    whole = dcp(*arguments, tmp_path / "whole.npz")

    def interrupted(journal, row, arrays):
        if added.append(row) or len(added) == 2:
            raise KeyboardInterrupt
        add(journal, row, arrays)

    monkeypatch.setattr(Journal, "add", interrupted)
    stopped = dcp(*arguments, out := tmp_path / "out.npz")
    assert stopped.code == 130 and "--resume" in stopped.err and whole.out.startswith(stopped.out)
    assert "unfinished work" in dcp(*arguments, out).err
    assert "finds no kept rows" in dcp(*arguments, out, "--resume", "--gap", 5).err
    assert dcp(*arguments, out, "--resume").out == whole.out and added[2] == added[1] > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.npz", "whole.npz"]
    np.testing.assert_equal(dict(np.load(out)), dict(np.load(tmp_path / "whole.npz")))
