"""Modules of a user's, callbacks, and training further."""

from dataclasses import replace
from pathlib import Path

import chex
import flax.linen as nn
import jax
import numpy as np
import pytest
from flax import nnx

import dcp_jax as dcp
from dcp_jax.cli import main
from dcp_jax.loads import sample_splits
from dcp_jax.runs import Run
from dcp_jax.training import Codes
from tests.cases.samples import TEXT

pytestmark = pytest.mark.usefixtures("caches")

STORED = Path(__file__).parents[1] / "stored" / "run-format-2-module"


class Noisy(nnx.Module):
    """With random numbers and statistics of its own. `STORED` was trained with it."""

    def __init__(self, features, rngs, width=4, activation=nnx.tanh):
        self.flat, self.bus = nnx.Linear(features, width, rngs=rngs), nnx.Linear(14, 2, rngs=rngs)
        self.norm, self.dropout = nnx.BatchNorm(width, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.activation = activation

    def __call__(self, x, graph):
        return Codes(self.dropout(self.activation(self.norm(self.flat(x)))), self.bus(graph.bus))


class Applied(nn.Module):
    function: object

    def __call__(self, x):
        return self.function(x)


def test_a_module_with_dropout_and_statistics_trains_on_from_its_checkpoint(tmp_path):
    before, rows = Run.open(STORED), []
    config = replace(dcp.TrainConfig(**before.config), steps=40)
    dcp.train(before.grid, config, tmp_path, network=Noisy, start=STORED, callback=rows.append)
    after = Run.open(tmp_path)
    assert rows == after.metrics and [row["earlier_steps"] for row in rows] == [120, 120]
    assert rows[-1]["validation_bound"] > before.metrics[-1]["validation_bound"]
    old, new = (run.best()["model"]["variables"] for run in (before, after))
    assert all(
        (old[name] != new[name]).any() for name in ("statistics/norm/var", "weights/bus/bias")
    )


def test_a_stored_module_gives_its_bounds():
    proxy = dcp.load_proxy(STORED, network=Noisy)
    bound = proxy.bound(0.9 * proxy.grid.pd, 0.9 * proxy.grid.qd)
    np.testing.assert_allclose(bound, 1994.081971, rtol=1e-5)


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (None, r"stores no code.*network=Noisy\(\.\.\.\)"),
        (
            lambda n, rngs: Noisy(n, rngs, width=5),
            r"is \(5,\) in this Noisy, and \(4,\) in the run",
        ),
        (lambda n, rngs: Noisy(n, rngs, activation=nnx.relu), "gives other outputs"),
    ],
)
def test_a_run_opens_only_with_its_own_module(network, cause):
    with pytest.raises(dcp.DcpError, match=cause):
        dcp.load_proxy(STORED, network=network)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"network": Applied}, "instance of a Flax module.*the class Applied"),
        ({"network": Applied(lambda x: x.T)}, r"not \(7, any\)"),
        ({"network": Applied(lambda x: x.bus)}, "only a parameter named `graph`"),
        ({"network": Applied(lambda x: {"lam": x})}, "must return a real array"),
        ({"network": Noisy, "config": dcp.TrainConfig(width=8)}, "width sizes the default"),
        ({"callback": []}, "callback must be a function"),
    ],
)
def test_what_does_not_fit_is_refused_before_training(small_grid, tmp_path, options, cause):
    with pytest.raises(dcp.DcpError, match=cause):
        dcp.train(small_grid, out=tmp_path / "run", **options)


def test_a_finished_run_is_trained_further_in_a_new_folder(small_run, tmp_path):
    (tmp_path / "small.m").write_text(TEXT)
    before = Run.open(small_run)
    flags = "--start", small_run, "--out", tmp_path / "more", "--steps", 20, "--gap-instances", 0
    assert main(["train", *map(str, (tmp_path / "small.m", *flags, "--learning-rate", 0.3))]) == 0
    after = Run.open(tmp_path / "more")
    assert after.config == before.config | {"steps": 20, "learning_rate": 0.3}
    assert [(row["step"], row["earlier_steps"]) for row in after.metrics] == [(0, 400), (20, 400)]
    counts = (jax.tree.leaves(run.state()["state"]) for run in (before, after))
    assert [{int(x) for x in own if x.dtype.kind == "i"} for own in counts] == [{400}, {420}]
    chex.assert_trees_all_equal(after.best(), before.best())  # such wild steps beat nothing
    assert Run.open(small_run).metrics == before.metrics


def test_only_the_same_finished_training_goes_further(
    small_grid, small_config, small_run, tmp_path
):
    usual = {"grid": small_grid, "config": small_config, "start": small_run, "out": tmp_path / "b"}
    for other, cause in [
        ({"config": replace(small_config, rank=8)}, "rank was None, now 8"),
        ({"grid": replace(small_grid, vmax=small_grid.vmax + 0.01)}, "grid differs in vmax"),
        ({"data": sample_splits(small_grid, 1)}, "the loads differ"),
        ({"start": STORED.with_name("unfinished-format-1")}, "unfinished.*--resume"),
        ({"network": Noisy}, "trained with the default network"),
    ]:
        with pytest.raises(dcp.DcpError, match=cause):
            dcp.train(**usual | other)
