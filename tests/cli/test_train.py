import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dcp_jax.cases import load_case
from dcp_jax.cli.train import _resumed_grid
from dcp_jax.evaluation import label
from dcp_jax.loads import sample_splits
from dcp_jax.proxy import Proxy, load_proxy
from dcp_jax.runs import Run, RunWriter
from dcp_jax.runs.manifest import read_manifest
from dcp_jax.training import TrainResult
from dcp_jax.training.trials import stored_training
from tests.cases.samples import pglearn
from tests.loads.test_pglearn_loads import write_h5

STORED = Path(__file__).parents[1] / "stored"


def test_training_ends_with_verified_bounds_and_a_gap(training, run):
    assert "all 20 test bounds" in training.out
    assert "to Ipopt's costs on 10 of 10 test instances" in training.out
    assert Run.open(run).status == "finished"


def test_a_run_is_never_overwritten(dcp, case, quick, run):
    result = dcp("train", case, *quick, "--out", run)
    assert result.code == 1 and "already holds a run" in result.err


def test_resume_needs_no_flags_and_refuses_other_ones(dcp, case, quick, run, tmp_path, no_solver):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RunWriter, "checkpoint", interrupt)
        stopped = dcp("train", case, *quick, "--out", tmp_path)
    assert stopped.code == 130 and "--resume" in stopped.err

    resumed = dcp("train", case, "--out", tmp_path, "--resume", "--gap-instances", 0)
    assert resumed.code == 0, resumed.err
    ours, whole = (Run.open(folder) for folder in (tmp_path, run))
    assert ours.config == whole.config
    assert ours.metrics[-1]["validation_bound"] == whole.metrics[-1]["validation_bound"]

    assert "seed was 0, now 1" in dcp("train", case, "--out", tmp_path, "--resume", "--seed", 1).err
    assert "grid differs" in dcp("train", case, "--out", run, "--resume", "--costs", "file").err


def test_a_run_stopped_while_it_was_created_keeps_its_settings(dcp, case, tmp_path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    pd, qd = sample_splits(load_case(case)).train.take(np.arange(40))
    np.savez(file := tmp_path / "own.npz", pd=pd, qd=qd)
    command = "train", case, "--out", tmp_path / "run"
    with monkeypatch.context() as patch:
        patch.setattr("dcp_jax.runs.writer.save_splits", interrupt)
        dcp(*command, "--preset", "paper", "--seed", 5, "--costs", "linear", "--data", file)
    before = read_manifest(tmp_path / "run")
    assert "give --data again" in dcp(*command, "--resume").err

    monkeypatch.setattr(RunWriter, "restore", interrupt)
    assert "seed was 5, now 6" in dcp(*command, "--resume", "--data", file, "--seed", 6).err
    for flags in (["--data", file], []):
        assert dcp(*command, "--resume", *flags).code == 130
        after = read_manifest(tmp_path / "run")
        assert after.files and replace(after, files={}) == before
    assert (after.config["preset"], after.config["relaxation"]) == ("paper", "sdp")


def test_a_released_run_resumes_as_it_was_started(dcp, case, tmp_path, optimized):
    out = shutil.copytree(STORED / "unfinished-format-1", tmp_path / "run")
    before = Run.open(out)
    assert "unfinished, at step 200" in before.warnings[-1]
    result = dcp("train", case, "--out", out, "--resume", "--gap-instances", 0)
    assert result.code == 0, result.err
    after = Run.open(out)
    assert (after.status, after.config) == ("finished", before.config)
    assert after.config["relaxation"] == "sdp" and after.metrics[:3] == before.metrics
    # What the version that started the run reaches from the same checkpoint, rounding alike.
    reached = [row["validation_bound"] for row in after.metrics[3:]]
    assert reached == pytest.approx([1863.718, 1820.112], rel=1e-2)


def test_a_released_run_keeps_its_grid_only_where_the_readers_have_changed(case, tmp_path, capsys):
    resumed = stored_training(STORED / "unfinished-format-1")
    (edited := tmp_path / "small.m").write_text(case.read_text().replace("\t150\t", "\t140\t"))
    assert _resumed_grid(resumed, str(edited), None).smax[0] == 1.5
    assert "now reads differently in smax" in capsys.readouterr().err
    edited.write_text(case.read_text().replace("1.08", "1.07"))
    assert _resumed_grid(resumed, str(edited), None).vmax[1] == 1.07  # which training then refuses


def test_a_bound_that_its_dual_does_not_prove_fails_loudly(dcp, case, run, monkeypatch):
    bound = Proxy.bound
    monkeypatch.setattr(Proxy, "bound", lambda *args: 1.00001 * bound(*args))
    result = dcp("train", case, "--out", run, "--resume")
    assert result.code == 1 and "20 of 20 test bounds FAILED verification" in result.err


def test_an_infeasible_dual_fails_loudly(dcp, case, run, monkeypatch):
    def tampered(*args, dual=Proxy.dual):
        return replace(dual(*args), lam_q=dual(*args).lam_q + 1)

    monkeypatch.setattr(Proxy, "dual", tampered)
    result = dcp("train", case, "--out", run, "--resume")
    assert result.code == 1 and "its dual violates" in result.err


def test_a_run_that_varies_the_grid_is_checked_under_changes(dcp, case, run, monkeypatch):
    trained = TrainResult(load_proxy(run), 0.0, 0.0, 0)
    monkeypatch.setattr("dcp_jax.cli.train.train", lambda *args, **kwargs: trained)
    command = "train", case, "--out", run, "--vary", "outages", "--gap-instances", 6
    result = dcp(*command)
    assert "all 20 test bounds" in result.out and " of 6 test instances" in result.out
    assert "6 of 6" not in result.out  # some outages leave this small grid infeasible

    monkeypatch.setattr(Proxy, "dual", lambda *args, dual=Proxy.dual: dual(*args[:3]))
    assert "FAILED verification" in dcp(*command).err


def test_training_on_a_file_of_loads_resumes_without_the_file(dcp, case, quick, tmp_path):
    pd, qd = sample_splits(load_case(case), seed=5).train.take(np.arange(400))
    np.savez(file := tmp_path / "own.npz", pd=pd, qd=qd)
    out = "--out", tmp_path / "run", "--gap-instances", 0
    refused = dcp("train", case, *quick, *out, "--data", file, "--load-range", 0.9, 1.0)
    assert refused.code == 1 and "--load-range" in refused.err
    assert dcp("train", case, *quick, *out, "--data", file).code == 0
    assert np.isin(Run.open(tmp_path / "run").splits.test.pd, pd).all()
    file.unlink()
    assert dcp("train", case, *out, "--resume").code == 0


def test_a_pglearn_folder_brings_its_loads_and_costs(dcp, quick, tmp_path, monkeypatch, no_solver):
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path / "cache"))
    (folder := tmp_path / "dataset").mkdir()
    (folder / "case.json").write_text(json.dumps(pglearn()))
    grid = load_case(folder)
    splits = sample_splits(grid)
    for name, count in (("train", 400), ("test", 3)):
        seed = np.arange(count)
        pd, qd = getattr(splits, name).take(seed)
        on = {"branch_status": np.ones((count, 3), int), "gen_status": np.ones((count, 2), int)}
        write_h5(folder / name / "input.h5", seed=seed, pd=pd[:, :0:-1], qd=qd[:, :0:-1], **on)
    write_h5(
        folder / "test/ACOPF/meta.h5",
        seed=seed,
        primal_objective_value=[s.objective for s in label(grid, pd, qd, workers=0)["ac"]],
        termination_status=["LOCALLY_SOLVED"] * 3,
        primal_status=["FEASIBLE_POINT"] * 3,
    )
    trained = dcp("train", folder, *quick, "--out", tmp_path / "run")
    assert "to stored costs on 3 of 3" in trained.out, trained.err
    rows = dcp("bound", tmp_path / "run", folder, "--json").json
    assert [row["bound"] <= row["cost"] * (1 + 1e-7) for row in rows] == [True] * 3
