import os
import signal
import subprocess
import sys
from dataclasses import replace

import chex
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import dcp_jax as dcp
from dcp_jax.runs import Run
from dcp_jax.training.learner import Learner

pytestmark = pytest.mark.usefixtures("caches")

UNSURVEYED = dcp.TrainConfig(steps=300, samples=400)

KILLED = """
import os, signal, sys
import dcp_jax as dcp
from dcp_jax.training.learner import Learner
from tests.cases.samples import small

advance = Learner.advance

def until_killed(self, state, step, setbacks=0):
    if step == 260:
        os.kill(os.getpid(), signal.SIGKILL)
    return advance(self, state, step, setbacks)

Learner.advance = until_killed
dcp.train(dcp.load_case(small()), dcp.TrainConfig(steps=400, samples=400), sys.argv[1])
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_training_resumes_to_the_same_weights(
    small_grid, small_config, small_run, tmp_path
):
    out = tmp_path / "run"
    command, threads = [sys.executable, "-c", KILLED, out], threadpool_info()[0]["num_threads"]
    other_threads = {"OPENBLAS_NUM_THREADS": "2" if threads == 1 else "1"}
    killed = subprocess.run(command, env=os.environ | other_threads, capture_output=True, text=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert (Run.open(out).status, Run.open(out).metrics[-1]["step"]) == ("unfinished", 200)

    dcp.train(small_grid, small_config, out, resume=True, progress=False)
    resumed, whole = Run.open(out), Run.open(small_run)
    chex.assert_trees_all_equal(resumed.best(), whole.best())
    for key in ("step", "train_bound", "validation_bound"):
        assert [row[key] for row in resumed.metrics] == [row[key] for row in whole.metrics]


def spoil(monkeypatch, factor, times):
    """The head is multiplied at step 280, on the first so many tries."""
    advance = Learner.advance

    def spoilt(self, state, step, setbacks):
        if step == 280 and setbacks < times:
            head = state.matrices["head"] * factor
            state = state._replace(matrices=state.matrices | {"head": head})
        return advance(self, state, step, setbacks)

    monkeypatch.setattr(Learner, "advance", spoilt)


def test_a_training_that_falls_back_recovers(small_grid, tmp_path, monkeypatch):
    spoil(monkeypatch, -30, times=2)
    result = dcp.train(small_grid, UNSURVEYED, tmp_path / "run", progress=False)
    run = Run.open(tmp_path / "run")
    assert [row.get("setbacks") for row in run.metrics] == [None, None, None, 2]
    assert run.status == "finished" and run.metrics[-1]["improved"]
    rise = run.metrics[3]["lower_half"] / run.metrics[2]["lower_half"] - 1
    assert result.late_gain == pytest.approx(100 * rise, rel=0.1)
    assert replace(result, late_gain=1).still_gaining > replace(result, late_gain=0).still_gaining


def test_a_diverged_run_keeps_its_best_model(small_grid, tmp_path, monkeypatch):
    spoil(monkeypatch, np.nan, times=np.inf)
    with pytest.warns(UserWarning, match="diverged: by step 300 .* from step 200, is kept"):
        result = dcp.train(small_grid, UNSURVEYED, tmp_path / "run", progress=False)
    assert Run.open(tmp_path / "run").status == "diverged"
    assert result.proxy.bound(small_grid.pd, small_grid.qd) > 0


def test_a_wild_learning_rate_is_reported(small_grid, tmp_path):
    config = replace(UNSURVEYED, learning_rate=1e6)
    with pytest.warns(UserWarning, match="diverged.*lower learning rate"):
        result = dcp.train(small_grid, config, tmp_path / "run", progress=False)
    assert np.isfinite(result.proxy.bound(small_grid.pd, small_grid.qd))
