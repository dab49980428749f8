import csv
import subprocess
import sys
from pathlib import Path

import pytest

from dcp_jax.errors import DcpError
from dcp_jax.proxy import load_proxy
from dcp_jax.runs import Run
from experiments.sweep import main
from tests.dask_cluster import dask_cluster
from tests.tasks import eventually

QUICK = ["--costs", "linear", "--grid", "steps=40", "samples=400"]


def results(name="results"):
    return list(csv.DictReader(Path(f"results/sweep/{name}.csv").read_text().splitlines()))


def test_trials_are_ranked_skipped_on_a_rerun_and_fail_alone(case, trained):
    main(["--cases", case, "--workers", "0", *QUICK, "learning_rate=1e-9,-1,1e-3", "rank=32"])
    best, idle, refused = results()
    assert [row["learning_rate"] for row in (best, idle, refused)] == ["0.001", "1e-09", "-1"]
    assert [row["place"] for row in (best, idle, refused)] == ["1", "2", ""]
    assert best["rank"] == "32"  # a setting, not the place
    assert float(best["validation_bound"]) > float(idle["validation_bound"])
    assert 0 < float(best["gap_percent"]) < float(idle["gap_percent"])
    assert [row["seeds"] for row in results("settings")] == ["1", "1", "0"]
    assert refused["status"] == "failed" and "learning_rate" in refused["message"]
    assert Path("results/sweep/results.png").read_bytes().startswith(b"\x89PNG")

    Path("sweep.toml").write_text(
        f'cases = ["{case}"]\nseeds = [0, 1]\ncosts = "linear"\n'
        "[grid]\nlearning_rate = [1e-3]\nrank = 32\nsteps = 40\nsamples = 400\n"
    )
    trained.clear()
    main(["--config", "sweep.toml", "--workers", "0"])
    assert [config.seed for config in trained] == [1]
    assert best["run"] in [row["run"] for row in results()]
    (setting,), gaps = results("settings"), [float(row["gap_percent"]) for row in results()]
    assert setting["seeds"] == "2" and "seed" not in setting
    assert float(setting["gap_percent"]) == pytest.approx(sum(gaps) / 2)
    assert float(setting["gap_percent_std"]) == pytest.approx(abs(gaps[0] - gaps[1]) / 2**0.5)


def test_a_killed_sweep_goes_on_where_it_was(case, trained):
    arguments = ["--cases", case, "--seeds", "0", "1", *QUICK, "--workers", "0"]
    program = f"import sys; sys.path[:] = {sys.path}\nfrom experiments.sweep import main\n"
    with subprocess.Popen([sys.executable, "-c", f"{program}main({arguments})"]) as child:
        try:
            assert eventually(lambda: len(list(Path("results/sweep").glob("runs/*"))) >= 2)
        finally:
            child.kill()
    main(arguments)
    assert 0 not in [config.seed for config in trained]
    assert [row["status"] for row in results()] == ["finished"] * 2


def test_a_dask_cluster_sends_whole_runs_back(case, tmp_path, trained):
    with dask_cluster(tmp_path / "remote") as address:
        main(["--cases", case, "--scheduler", address, *QUICK])
    (row,) = results()
    assert not trained and Run.open(row["run"]).status == "finished"
    proxy = load_proxy(row["run"])
    assert proxy.bound(proxy.grid.pd, proxy.grid.qd) > 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cases = [", "not valid TOML"),
        ('case = ["ieee14"]', "unknown key 'case'"),
        ('cases = "ieee14"', "cases must be a list"),
        ("seeds = [1]", "no cases"),
        ("[grid]\nrate = 1", "'rate' is not a setting"),
        ("[grid]\nwidth = []", "width has no values"),
        (f'cases = ["ieee14"]\nseeds = {[*range(10_001)]}', "exceed the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_plan_is_refused(tmp_path, text, cause):
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(DcpError, match=cause):
        main(["--config", str(tmp_path / "sweep.toml")])
