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

def until_killed(self, state, step):
    if step == 260:
        os.kill(os.getpid(), signal.SIGKILL)
    return advance(self, state, step)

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


def test_a_diverged_run_keeps_its_best_model(small_grid, tmp_path, monkeypatch):
    advance = Learner.advance

    def poisoned(self, state, step):
        if step == 220:
            state = state._replace(
                matrices=state.matrices | {"head": state.matrices["head"] * np.nan}
            )
        return advance(self, state, step)

    monkeypatch.setattr(Learner, "advance", poisoned)
    with pytest.warns(UserWarning, match="diverged: by step 300 .* from step 200, is kept"):
        result = dcp.train(small_grid, UNSURVEYED, tmp_path / "run", progress=False)
    assert Run.open(tmp_path / "run").status == "diverged"
    assert result.proxy.bound(small_grid.pd, small_grid.qd) > 0


def test_a_wild_learning_rate_is_reported(small_grid, tmp_path):
    config = replace(UNSURVEYED, learning_rate=1e6)
    with pytest.warns(UserWarning, match="diverged.*lower learning rate"):
        result = dcp.train(small_grid, config, tmp_path / "run", progress=False)
    assert np.isfinite(result.proxy.bound(small_grid.pd, small_grid.qd))
