import csv
import io
import shutil

import numpy as np
import pytest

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
    assert (first["id"], first["status"], first["path"]) == ("2024-01-01 00:00", "solved", "polish")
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
    assert float(row["distance"]) <= 0.0201 and "1 repaired, 1 feasible, 1 missing" in result.err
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
