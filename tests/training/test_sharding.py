import os
import subprocess
import sys

import numpy as np

ROUND = """
import sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import dcp_jax as dcp
from dcp_jax.loads import sample_splits
from dcp_jax.predictor.layout import Layout
from dcp_jax.training.config import recipe_for
from dcp_jax.training.learner import Learner, Task
from tests.cases.samples import small

grid = dcp.load_case(small())
loads = sample_splits(grid).train
task = Task.of(grid, loads, recipe_for(grid, dcp.TrainConfig(steps=400)))
learner = Learner(task, Layout.full(grid, "cholesky"), None)
start = learner.initial_state()
state, bound = learner.advance(start, 0)
step = learner.step.lower(start._replace(moments=None), *learner.round_inputs(0)[0]).compile()
batch = step.input_shardings[0][1].pd.shard_shape((32, 3))[0]
np.savez(sys.argv[1], bound=bound, head=state.matrices["head"], batch=batch)
"""


def test_four_devices_train_as_one_does(tmp_path, caches):
    for devices in (1, 4):
        environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
        command = [sys.executable, "-c", ROUND, tmp_path / f"{devices}.npz"]
        subprocess.run(command, env=environment, check=True)
    one, four = np.load(tmp_path / "1.npz"), np.load(tmp_path / "4.npz")
    assert (one["batch"], four["batch"]) == (32, 8)
    np.testing.assert_allclose(four["bound"], one["bound"], rtol=1e-7)
    assert abs(four["head"] - one["head"]).max() < 1e-3 * abs(one["head"]).max()
