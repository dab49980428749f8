import os
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np

from dcp_jax import load_case
from dcp_jax.loads import sample_splits
from dcp_jax.predictor.layout import Layout
from dcp_jax.training.learner import Learner
from dcp_jax.training.recipe import DEFAULT
from dcp_jax.training.task import Task
from tests.cases.samples import small


def one_round(path):
    grid = load_case(small(), "linear")
    loads = sample_splits(grid, samples=400).train
    task = Task.of(grid, loads, replace(DEFAULT, steps=400, strengthened=True))
    learner = Learner(task, Layout.full(grid, "cholesky", strengthened=True), None)
    start = learner.initial_state()
    placed = jax.device_put(start._replace(moments=None), learner._whole)
    learner.step = learner.step.lower(placed, *learner.round_inputs(0)[0]).compile()
    state, bound = learner.advance(start, 0)
    batch = learner.step.input_shardings[0][1].pd.shard_shape((32, 3))[0]
    np.savez(path, bound=bound, head=state.matrices["head"], batch=batch)


def test_four_devices_train_as_one_does(tmp_path):
    one_round(tmp_path / "1.npz")
    program = "import sys, tests.training.test_sharding as t; t.one_round(sys.argv[1])"
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-c", program, tmp_path / "4.npz"]
    subprocess.run(command, env=os.environ | settings, check=True)
    one, four = np.load(tmp_path / "1.npz"), np.load(tmp_path / "4.npz")
    assert (one["batch"], four["batch"]) == (32, 8)
    np.testing.assert_allclose(four["bound"], one["bound"], rtol=1e-7)
    assert abs(four["head"] - one["head"]).max() < 1e-3 * abs(one["head"]).max()
