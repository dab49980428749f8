import json
import runpy
import shutil
import sys

import pytest

from dcp_jax import DcpError
from experiments import arithmetic, benchmark, commands, dispatch, outages
from experiments.speed_report import LABELS, tables
from experiments.timing import Timings


def test_everything_is_timed_and_written(case, tmp_path, capsys, monkeypatch):
    # In this process, programs that other tests compiled are used again.
    monkeypatch.setattr(benchmark, "_in_new_process", lambda function, *given: function(*given))
    monkeypatch.setattr(commands, "main", (flags := []).extend)
    for script in (dispatch, outages):
        monkeypatch.setattr(script, "main", flags.append)
    sizes = "--timed-steps 20 --instances 2 --relaxations 1 --refine 2 --repeat-for 0 --solves 1"
    benchmark.main(
        ["--cases", case, "--featured", case, "--file-case", case, "--exact", case, *sizes.split()]
    )

    out = tmp_path / "results" / "benchmark"
    report = json.loads((out / "timings.json").read_text())
    found, gaps = report["cases"]["small"], report["tradeoff"]
    assert found["warm"].keys() == LABELS.keys() and min(found["warm"].values()) > 0
    assert found["compiling"].keys() == {"step", "cholesky", "gradient", "eig"}
    assert gaps["training"][1] == pytest.approx(gaps["proxy"]["0"][1])
    assert gaps["proxy"]["0"][1] >= gaps["proxy"]["2"][1] > gaps["solvers"]["sdp"][1]
    for name in ("timings.png", "gap-against-time.png"):
        assert (out / name).read_bytes().startswith(b"\x89PNG")
    assert "SDP solves" in capsys.readouterr().out
    assert gaps["proxy"]["2"][1] > gaps["optimized"][1]
    assert flags[:4:2] == ["--bound-run", "--screen-run"] and flags[4][0] == flags[6][0] == case


@pytest.mark.parametrize("variant", ["default", "default+"])
def test_a_run_with_other_costs_is_not_timed(case, small_run, tmp_path, variant):
    shutil.copytree(small_run, tmp_path / "runs" / "table1" / "small" / variant)
    with pytest.raises(DcpError, match="another grid or other costs"):
        benchmark.main(["--cases", case])


def test_ratios_and_the_limit_follow_from_the_timings():
    warm = {"proxy_1024": 1e-5, "changes": 1.5e-5, "sdp": 2.0, "cholesky": 1e-5}
    counts = {"float32": 100_000, "float64": 150_000}
    timings = {
        "small": Timings(500, 1000, warm, operations=counts),
        "large": Timings(9000, 100_000, {"proxy_1024": 1, "cholesky": 1.1e-3}, operations=counts),
    }
    text = tables(timings, {"float32": 2e11, "float64": 1e11}, "small")
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    for row in (
        ["Clarabel SDP / batched proxy", "200,000", "-"],
        ["proxy for changes / batched proxy", "1.50", "-"],
        ["cholesky per update at batch 64 / small's", "1.00", "1.10"],
        ["limit", "2.00 µs", "2.00 µs"],
        ["batched proxy / limit", "5.00", "500,000"],
    ):
        assert row in cells
    assert "Ipopt" not in text


def test_the_benchmark_imports_without_the_resource_module(monkeypatch):
    """Windows has none."""
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(sys, "platform", "win32")
    assert runpy.run_path(arithmetic.__file__)["peak_bytes"]() == 0
