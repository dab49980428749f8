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
from dcp_jax.predictor.modules import as_network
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


def test_only_in_training_does_a_module_draw_from_the_key_and_update_its_statistics(small_grid):
    network = as_network(Noisy, 3)
    probe = network.probe(small_grid, 3, 0)
    variables = network.init(jax.random.key(0), probe)
    apply = jax.jit(lambda key: network.apply(*variables, probe, key))
    first, again, other = (apply(jax.random.key(seed)) for seed in (1, 1, 2))
    chex.assert_trees_all_equal(first, again)
    assert (first[0].code != other[0].code).any() and first[1]["norm"]["mean"][...].all()
    codes, statistics = apply(None)
    assert codes.code.all() and not statistics["norm"]["mean"][...].any()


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


def test_a_finished_run_is_trained_further_in_a_new_folder(small_config, small_run, tmp_path):
    before, rows = Run.open(small_run), []
    config = replace(small_config, steps=20, learning_rate=0.03)
    dcp.train(before.grid, config, tmp_path, start=small_run, callback=rows.append)
    after = Run.open(tmp_path)
    assert rows == after.metrics
    assert [(row["step"], row["earlier_steps"]) for row in rows] == [(0, 400), (20, 400)]
    counts = (jax.tree.leaves(run.state()["state"]) for run in (before, after))
    assert [{int(x) for x in own if x.dtype.kind == "i"} for own in counts] == [{400}, {420}]
    chex.assert_trees_all_equal(after.best(), before.best())  # such wild steps beat nothing


def test_the_command_takes_the_settings_that_are_not_given_from_the_start(
    small_run, tmp_path, capsys
):
    (case := tmp_path / "small.m").write_text(TEXT)
    flags = "--start", str(small_run), "--out", str(tmp_path / "more"), "--depth", "2"
    assert main(["train", str(case), *flags]) == 1
    assert capsys.readouterr().err.endswith("seed: depth was None, now 2\n")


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
