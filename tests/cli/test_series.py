"""`--series` and `--report`, and names in the tables."""

import csv
import json

import pytest

from tests.cases.samples import named


def test_a_series_is_dispatched_reported_and_certified(dcp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {
        "case.json": json.dumps(named(gen_name=["=Coal", "Wind", "Gas"])),
        "loads.csv": "time,total\n08:00,150\n09:00,140\n",
        "wind.csv": "time,Wind\n09:00,2\n08:00,40\n",
        "units.csv": "time,Gas\n08:00,0\n09:00,1\n",
    }.items():
        (tmp_path / name).write_text(text)
    series = "--series", "pmax=wind.csv", "--series", "gen_status=units.csv"
    outputs = "--tables", ".", "--report", "new/page.html", "--out", "out.npz", "--json"
    found = dcp("dispatch", *series, "case.json", "loads.csv", *outputs).json
    assert [row["status"] for row in found] == ["solved"] * 2
    units = list(csv.DictReader((tmp_path / "generators.csv").read_text().splitlines()))
    assert [(x["name"], x["bus_name"]) for x in units[:2]] == [
        ("'=Coal", "North"),
        ("Wind", "South"),
    ]
    assert [float(x["pg_mw"]) for x in units[1::3]] == pytest.approx([40, 2], abs=1e-3)
    total = sum(row["cost"] for row in found)
    assert f"${total:,.0f}" in (tmp_path / "new" / "page.html").read_text("utf-8")

    checked = dcp("certify", "case.json", "out.npz", *series, "--json").json
    assert [(x["verdict"], x["proof_verdict"]) for x in checked] == [("feasible", "confirmed")] * 2
    assert "give the same --series" in dcp("certify", "case.json", "out.npz").err
    assert "names an .html file" in dcp("dispatch", "case.json", "--report", "loads.csv").err


def test_a_series_without_loads_is_never_dropped(dcp, small_run, tmp_path):
    series = "--series", "pmax=wind.csv"
    assert "needs --data" in dcp("train", "ieee14", "--out", tmp_path / "run", *series).err
    assert "needs --loads" in dcp("evaluate", small_run, *series).err
