"""Every version must open these files. Never regenerate one: a new format adds another."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.dispatch.files import read_dispatches
from dcp_jax.evaluation import label
from dcp_jax.evaluation.instances import first_instances
from dcp_jax.grid.storage import grid_differences, load_grid
from dcp_jax.runs import Run

STORED = Path(__file__).parent / "stored"
FOLDER = STORED / "run-format-1"


def test_a_run_of_format_1_opens_whole(small_grid):
    run = Run.open(FOLDER)
    assert (run.status, dcp.TrainConfig(**run.config).preset) == ("finished", "anchored")
    assert [row["step"] for row in run.metrics] == [0, 100, 200]
    np.testing.assert_allclose(run.grid.y_ft, small_grid.y_ft)

    loads, proxy = first_instances(run.splits.test, 3), dcp.load_proxy(FOLDER)
    np.testing.assert_allclose(loads.pd[0], [0, 0.4931929089900449, 0.935463035997706], rtol=1e-14)
    bounds = proxy.bound(loads.pd, loads.qd)
    np.testing.assert_allclose(bounds, [2618.425757, 1536.554818, 2532.325737], rtol=1e-5)
    assert proxy.in_training_range(loads.pd, loads.qd).all()
    assert proxy.bound(loads.pd, loads.qd, refine=20)[1] > bounds[1] + 1


@pytest.fixture(scope="module")
def run_2():
    """Anchored, on sdp+, with `--vary outages costs` and a file of loads and generator limits."""
    return Run.open(STORED / "run-format-2")


def test_a_run_of_format_2_opens_whole(run_2):
    config, grid, loads = dcp.TrainConfig(**run_2.config), run_2.grid, run_2.splits.test
    assert (run_2.status, config.vary) == ("finished", ("outages", "costs"))
    assert [row["step"] for row in run_2.metrics] == [0, 100, 200, 300, 400]
    assert grid.imax.tolist() == [1.2, np.inf, 0.7] and grid.gen.capability is not None
    assert loads.ids == ("hour 20", "hour 36", "hour 44")
    assert loads.changes.pmax[0].tolist() == [1.7355932203389832, 1.0413559322033898]

    with pytest.warns(UserWarning, match="c_rating_a|capability curve") as repeated:
        proxy = dcp.load_proxy(run_2.path)
    assert (len(repeated), proxy.relaxation) == (2, "sdp+")
    bounds = proxy.bound(loads.pd, loads.qd, changes=loads.changes)
    np.testing.assert_allclose(bounds, [2294.483452, 1529.392723, 1555.582827], rtol=1e-5)
    assert proxy.in_training_range(loads.pd, loads.qd, loads.changes).all()
    changes = dcp.Changes(branch_status=~np.eye(3, dtype=bool), cost_factor=np.array([1.1, 0.9]))
    bounds = proxy.bound(grid.pd / 2, grid.qd / 2, changes=changes)
    np.testing.assert_allclose(bounds, [1181.825417, 1174.234080, 1187.269780], rtol=1e-5)


def test_a_default_model_with_a_bus_current_and_lifted_cuts_gives_its_bounds():
    proxy = dcp.load_proxy(STORED / "run-format-2-bus-current")
    factors = np.array([[0.8], [0.9], [1.0]])
    bounds = proxy.bound(factors * proxy.grid.pd, factors * proxy.grid.qd)
    np.testing.assert_allclose(bounds, [1764.213042, 2033.575027, 2398.930393], rtol=1e-5)


def test_a_model_of_format_4_gives_its_bounds():
    """Anchored, with a bus current."""
    proxy = dcp.load_proxy(STORED / "run-model-4")
    factors = np.array([[0.8], [0.9], [1.0]])
    bounds = proxy.bound(factors * proxy.grid.pd, factors * proxy.grid.qd)
    np.testing.assert_allclose(bounds, [1779.510135, 2216.186855, 2754.252911], rtol=1e-5)


def test_an_unfinished_run_of_format_2_ends_where_its_own_version_would(tmp_path, caches):
    run = Run.open(shutil.copytree(STORED / "unfinished-format-2", tmp_path / "run"))
    config = dcp.TrainConfig(**run.config)
    dcp.train(run.grid, config, run.path, resume=True, progress=False)
    *_, before, last = Run.open(run.path).metrics
    assert before == run.metrics[-1]
    # It rose from 2242.8. Processors and compiler flags move the end by up to 0.4.
    assert last["validation_bound"] == pytest.approx(2255.465, abs=1)


@pytest.mark.parametrize(("version", "steps", "end"), [(2, 3600, 2282.7795), (3, 2200, 2282.8074)])
def test_an_unfinished_run_of_an_earlier_recipe_keeps_its_schedule(
    version, steps, end, tmp_path, caches, monkeypatch
):
    """Anchored, with the default number of steps."""
    run = Run.open(shutil.copytree(STORED / f"unfinished-recipe-{version}", tmp_path / "run"))
    resume = partial(dcp.train, run.grid, dcp.TrainConfig(**run.config), run.path, resume=True)
    with monkeypatch.context() as older, pytest.raises(dcp.DcpError, match=f"{version}; upgrade"):
        older.setattr("dcp_jax.training.loop.VERSION", 1)
        resume()
    assert resume(progress=False).steps == steps
    finished = Run.open(run.path)
    assert finished.state()["recipe"] == version
    assert finished.metrics[-1]["validation_bound"] == pytest.approx(end, rel=1e-4)


def test_labels_of_format_2_are_read_with_their_proofs(run_2, tmp_path, monkeypatch):
    shutil.copytree(STORED / "labels-format-2", tmp_path / "labels-v1")
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("dcp_jax.evaluation.labels.make_solver", None)  # nothing can be solved
    grid = run_2.grid
    pd, qd = np.array([grid.pd, 100 * grid.pd]), np.array([grid.qd, grid.qd])
    served, unserved = label(grid, pd, qd, workers=0)["ac"]
    assert served.objective == 3203.873949432237
    assert dcp.verify_ray(grid, unserved.ray, pd[1], qd[1]).ok
    (relaxed,) = label(grid, pd[0], qd[0], ("sdp+",), duals=True, workers=0)["sdp+"]
    assert dcp.verify_dual(grid, relaxed.dual, pd[0], qd[0]).bound == pytest.approx(3203.873923)


def test_dispatches_of_format_1_are_read_with_their_changes(run_2):
    stored = read_dispatches(STORED / "dispatch-format-1.npz", run_2.grid)
    loads = stored.loads
    assert loads.ids == ("intact", "out")
    assert loads.changes.branch_status[:, 0].tolist() == [True, False]
    for row in range(2):
        grid = dcp.apply_changes(run_2.grid, loads.changes.take(row))
        point = (stored.point[name][row] for name in ("voltage", "pg", "qg"))
        check = dcp.verify_dispatch(grid, *point, loads.pd[row], loads.qd[row])
        assert check.ok and check.cost == pytest.approx(loads.cost[row])


def test_dispatches_of_format_2_bring_proofs_that_still_hold():
    grid = dcp.load_case("5_pjm")
    stored = read_dispatches(STORED / "dispatch-format-2.npz", grid)
    (proof,), loads = stored.proofs, stored.loads
    bound = dcp.verify_proof(grid, proof, loads.pd[0], loads.qd[0]).bound
    assert len(proof.steps) > 1 and loads.cost[0] * (1 - 1e-4) < bound <= loads.cost[0]


def test_a_grid_of_format_3_has_its_base_voltages(small_grid):
    stored = load_grid(STORED / "grid-format-3.npz")
    assert not grid_differences(stored, small_grid) and stored.origin.base_kv == (20, 20, 20)
