import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.evaluation import label, labels
from dcp_jax.evaluation.label_cache import LabelCache
from dcp_jax.grid import Changes, apply_changes
from dcp_jax.grid.storage import load_grid
from dcp_jax.solvers import solve
from dcp_jax.verify import verify_dual
from tests.dask_cluster import dask_cluster
from tests.random_grids import random_grid
from tests.tasks import eventually

GRID = random_grid(0)


def loads(count):
    factors = 0.9 + 1e-4 * np.arange(count)[:, None]
    return factors * GRID.pd, factors * GRID.qd


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DCP_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def solves(monkeypatch):
    """The model of every solve made in this process."""
    made, solve_one = [], labels._Labeller.__call__

    def counted(self, task):
        made.append(task[0])
        return solve_one(self, task)

    monkeypatch.setattr(labels._Labeller, "__call__", counted)
    return made


def test_labels_are_reused_instance_by_instance(solves):
    pd, qd = loads(5)
    first = label(GRID, pd[:3], qd[:3], workers=0)["ac"]
    again = label(replace(GRID, name="renamed"), pd[::-1], qd[::-1], workers=0)["ac"][::-1]
    assert len(solves) == 5
    assert [s.objective for s in again[:3]] == [s.objective for s in first]
    assert again[4].objective == pytest.approx(solve(GRID, pd[4], qd[4], certify=False).objective)
    assert np.array_equal(again[0].primal.voltage, first[0].primal.voltage)


def test_another_grid_shares_no_labels(solves):
    label(GRID, *loads(1), workers=0)
    label(replace(GRID, vmax=GRID.vmax - 1e-9), *loads(1), workers=0)
    assert len(solves) == 2


def test_changed_instances_are_solved_and_filed_as_their_own_grids(solves):
    pd, qd = (np.repeat(x, 3, axis=0) for x in loads(1))
    changes = Changes(cost_factor=np.array([[1], [2], [3]]) * np.ones(GRID.n_gen))
    changed = label(GRID, pd, qd, changes=changes, workers=0)["ac"]
    tripled = apply_changes(GRID, changes.take(2))
    assert changed[2].objective == solve(tripled, pd[2], qd[2], certify=False).objective
    assert changed[1].objective > 1.9 * changed[0].objective
    for grid, row in ((GRID, 0), (tripled, 2)):
        assert label(grid, pd[:1], qd[:1], workers=0)["ac"][0].objective == changed[row].objective
    assert len(solves) == 3


def test_duals_are_solved_for_once_they_are_wanted(solves):
    pd, qd = loads(1)
    found = label(GRID, pd, qd, ("ac", "sdp"), workers=0)
    assert found["sdp"][0].dual is None
    assert found["sdp"][0].certified_bound <= found["ac"][0].objective * (1 + 1e-7)
    for _ in range(2):
        (sdp,) = label(GRID, pd, qd, ("sdp",), duals=True, workers=0)["sdp"]
        assert verify_dual(GRID, sdp.dual, pd[0], qd[0]).bound == sdp.certified_bound
    assert solves == ["ac", "sdp", "sdp"]


def test_an_infeasible_load_is_cached_and_has_no_number(solves):
    for _ in range(2):
        (solution,) = label(GRID, 100 * GRID.pd[None], GRID.qd[None], workers=0)["ac"]
        assert (solution.status, solution.objective) == ("infeasible", None)
    assert len(solves) == 1


def test_released_labels_are_read_where_they_are_still_right(cache, solves):
    stored = Path(__file__).parents[1] / "stored"
    shutil.copytree(stored / "labels-v1", cache / "labels-v1")
    grid = load_grid(stored / "run-format-1" / "grid.npz")
    pd, qd = np.array([grid.pd, 100 * grid.pd]), np.array([grid.qd, grid.qd])
    served, unserved = label(grid, pd, qd, workers=0)["ac"]
    (sdp,) = label(grid, pd[0], qd[0], ("sdp",), duals=True, workers=0)["sdp"]
    assert (served.objective, unserved.status) == (2756.2856693496124, "locally_infeasible")
    assert verify_dual(grid, sdp.dual, pd[0], qd[0]).bound == pytest.approx(sdp.certified_bound)
    assert not solves
    # This verdict came without a proof.
    assert (
        LabelCache(grid).read("sdp", LabelCache(grid).path("sdp", pd[1], qd[1]), dual=False) is None
    )

    turn = np.exp(1j * np.radians([0, 150, 0]))
    shifted = LabelCache(replace(grid, y_ft=grid.y_ft * turn, y_tf=grid.y_tf / turn))
    paths = [LabelCache(grid).path("ac", *load) for load in zip(pd, qd, strict=True)]
    assert [shifted.read("ac", path, dual=False) is None for path in paths] == [False, True]


def test_a_damaged_label_is_solved_again(cache, solves):
    (first,) = label(GRID, *loads(1), workers=0)["ac"]
    (file,) = cache.rglob("*.npz")
    file.write_bytes(file.read_bytes()[:200])
    assert label(GRID, *loads(1), workers=0)["ac"][0].objective == first.objective
    assert len(solves) == 2


def test_a_solve_that_breaks_off_is_reported_and_not_cached(cache, monkeypatch, capsys):
    def broken(*args, **kwargs):
        raise MemoryError("none left")

    monkeypatch.setattr(labels, "make_solver", broken)
    assert label(GRID, *loads(1), workers=0)["ac"][0].status == "failed"
    assert "none left" in capsys.readouterr().err
    assert not list(cache.rglob("*.npz"))


def test_labelling_resumes_after_a_kill(cache, solves):
    program = (
        "from dcp_jax.evaluation import label\n"
        "from tests.evaluation.test_labels import GRID, loads\n"
        "label(GRID, *loads(2000), workers=1)"
    )
    with subprocess.Popen([sys.executable, "-c", program], cwd=Path(__file__).parents[2]) as child:
        try:
            assert eventually(lambda: len(list(cache.rglob("*.npz"))) >= 3)
        finally:
            child.kill()
    done = len(list(cache.rglob("*.npz")))
    solutions = label(GRID, *loads(done + 2), workers=0)["ac"]
    assert len(solves) == 2
    assert all(s.status == "optimal" for s in solutions)


def test_a_dask_cluster_needs_no_access_to_the_cache(cache, tmp_path, solves):
    with dask_cluster(tmp_path / "remote") as address:
        solutions = label(GRID, *loads(3), scheduler=address)["ac"]
    assert [s.status for s in solutions] == ["optimal"] * 3 and not solves
    assert len(list(cache.rglob("*.npz"))) == 3
    assert not list((tmp_path / "remote").rglob("*.npz"))


@pytest.mark.parametrize(
    ("pd", "models", "cause"),
    [
        (GRID.pd[:, None], ("ac",), "one value per bus"),
        (np.nan * GRID.pd[None], ("ac",), "is nan .bus 10"),
        (GRID.pd[None], ("dc",), "unknown model 'dc'"),
    ],
)
def test_bad_input_is_refused(pd, models, cause):
    with pytest.raises(DcpError, match=cause):
        label(GRID, pd, pd, models)
