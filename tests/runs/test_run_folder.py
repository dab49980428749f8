import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.grid import Origin
from dcp_jax.grid.storage import grid_digest, save_grid
from dcp_jax.loads import Loads, Splits, sample_splits
from dcp_jax.runs import Run, RunWriter
from tests.random_grids import random_grid

GRID = random_grid(0)
CONFIG = {"steps": 10, "load_range": (0.8, 1.0), "width": None}
SPLITS = sample_splits(GRID, seed=3, samples=100)
STATE = {
    "params": {"w": np.float32([[1, np.nan]]), 0: np.array([1j]), "none": {}},
    "params.w": np.array(0.1),
    "a/b c#@": np.array([2**62 + 1]),
    "empty": np.zeros((0, 3), np.int16),
    "key": np.uint32([1, 2]),
    "flag": np.array(True),
}


def writer(path, resume=False, grid=GRID, config=CONFIG, splits=SPLITS):
    return RunWriter(path, grid, config, splits, resume)


def assert_same_tree(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same_tree(ours[key], theirs[key])
    else:
        assert type(ours) is np.ndarray
        np.testing.assert_array_equal(ours, theirs, strict=True)


def user_splits(scale=1.0):
    pd, qd = SPLITS.train.take(np.arange(6))
    cost = np.array([1, 2, 3, 4, np.nan, 6.0])
    loads = Loads(scale * pd, qd, ("a", "b", "c", "d", "=é\n", ""), cost, {"soc": cost - 1})
    return Splits(loads.subset([0, 1, 2]), loads.subset([3]), loads.subset([4, 5]))


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "run"
    with writer(path) as w:
        w.checkpoint(1, {"x": np.zeros(1)}, [{"step": 1}], best=STATE)
        w.checkpoint(2, STATE, [{"step": 1}, {"step": np.int64(2), "bound": np.float32(0.5)}])
        w.finish("diverged", "NaN at step 3")
    return path


@pytest.fixture
def run(template, tmp_path):
    return shutil.copytree(template, tmp_path / "moved é [1] %20 #?")


def snapshot(path):
    return {p: p.stat().st_mtime_ns for p in (path, *path.rglob("*"))}


@pytest.mark.parametrize("x64", [True, False])
def test_moved_run_reads_back_exactly_and_is_not_written_to(run, x64, monkeypatch):
    before = snapshot(run)
    monkeypatch.chdir(run.parent)
    with jax.enable_x64(x64):
        opened = Run.open(run.name)
        assert_same_tree(opened.best(), STATE)
    assert grid_digest(opened.grid) == grid_digest(GRID)
    assert opened.config == {"steps": 10, "load_range": [0.8, 1.0], "width": None}
    assert opened.metrics == [{"step": 1}, {"step": 2, "bound": 0.5}]
    assert (opened.status, opened.message) == ("diverged", "NaN at step 3")
    assert opened.versions["jax"] == jax.__version__
    np.testing.assert_array_equal(opened.splits.test.take([4]), SPLITS.test.take([4]))
    assert snapshot(run) == before


def test_resume_restores_and_prunes_only_its_own_checkpoints(run):
    (run / "evaluation").mkdir()
    (run / "checkpoints" / "mine").mkdir()
    with writer(run, resume=True) as w:
        restored = w.restore()
        assert (restored.step, len(restored.metrics)) == (2, 2)
        assert_same_tree(restored.state, STATE)
        w.checkpoint(2, {}, restored.metrics)
        assert w.restore().state == {}
        assert Run.open(run).status == "unfinished"
    assert_same_tree(Run.open(run).best(), STATE)
    names = sorted(p.name[:6] for p in (run / "checkpoints").iterdir())
    assert names == ["best-1", "mine", "state-"]
    assert (run / "evaluation").exists()


def test_reader_follows_a_training_in_progress(run):
    opened = Run.open(run)
    with writer(run, resume=True) as w:
        w.checkpoint(3, {}, [], best={"x": np.array(3)})
        assert opened.best() == {"x": 3}


def test_users_loads_are_copied_with_ids_and_costs(tmp_path):
    splits = user_splits()
    with writer(tmp_path, splits=splits) as w:
        w.checkpoint(1, {}, [])
    test = Run.open(tmp_path).splits.test
    np.testing.assert_equal(dataclasses.asdict(test), dataclasses.asdict(splits.test))
    with writer(tmp_path, resume=True, splits=user_splits()) as w:
        assert w.restore().step == 1
    with pytest.raises(DcpError, match="loads differ"):
        writer(tmp_path, resume=True, splits=user_splits(1.01)).__enter__()

    (tmp_path / "loads" / "test.npz").write_bytes(b"")
    with pytest.raises(DcpError, match=r"loads/test\.npz does not match"):
        _ = Run.open(tmp_path).splits


def test_loads_sampled_around_another_nominal_load_are_copied(tmp_path):
    splits = sample_splits(random_grid(1), samples=20)
    with writer(tmp_path, splits=splits) as w:
        w.checkpoint(1, {}, [])
    np.testing.assert_array_equal(Run.open(tmp_path).splits.test.take([0]), splits.test.take([0]))
    with pytest.raises(DcpError, match="8 buses"):
        writer(tmp_path, splits=sample_splits(random_grid(0, buses=9), samples=20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": False}, "already holds a run.*--resume"),
        ({"config": CONFIG | {"steps": 11}}, "steps was 10, now 11"),
        ({"config": CONFIG | {"depth": 2}}, "depth was unset, now 2"),
        ({"grid": dataclasses.replace(GRID, vmax=GRID.vmax + 1e-9)}, "grid differs in vmax$"),
        ({"splits": sample_splits(GRID, seed=4, samples=100)}, "loads differ"),
    ],
)
def test_another_run_is_never_overwritten(run, options, message):
    before = (run / "run.json").read_bytes()
    with pytest.raises(DcpError, match=message):
        writer(run, **{"resume": True} | options).__enter__()
    assert (run / "run.json").read_bytes() == before
    with writer(run, resume=True) as w:  # the refusal released the lock
        assert w.restore().step == 2


@pytest.mark.parametrize("resume", [True, False])
@pytest.mark.parametrize("name", ["grid.npz", "run.json"])
def test_foreign_folder_is_left_alone(tmp_path, resume, name):
    (tmp_path / name).write_text("{}")
    before = snapshot(tmp_path)
    for path in (tmp_path, tmp_path / name, tmp_path / name / "below"):
        with pytest.raises(DcpError):
            writer(path, resume).__enter__()
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("half_created", [True, False])
def test_a_run_without_a_checkpoint_resumes_only_as_it_was_started(tmp_path, half_created):
    def stop(*args):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if half_created:
            patch.setattr("dcp_jax.runs.writer.save_grid", stop)
        with writer(tmp_path, splits=user_splits()):
            stop()
    others = {
        "steps was 10, now 11": {"config": CONFIG | {"steps": 11}},
        "grid differs": {"grid": dataclasses.replace(GRID, vmax=GRID.vmax + 0.01)},
        "loads differ": {"splits": SPLITS},
    }
    for message, other in others.items():
        with pytest.raises(DcpError, match=message):
            writer(tmp_path, True, **{"splits": user_splits()} | other).__enter__()
    with writer(tmp_path, True, splits=user_splits()) as w:
        assert w.restore() is None
        w.checkpoint(0, {}, [])
    assert Run.open(tmp_path).splits.test.ids == user_splits().test.ids


def test_a_setting_newer_than_the_run_must_have_its_default(run):
    RunWriter(run, GRID, CONFIG | {"new": (1,)}, SPLITS, True, {"new": (1,)}).__enter__().__exit__()
    with pytest.raises(DcpError, match=r"new was \[1\], now \[2\]"):
        RunWriter(run, GRID, CONFIG | {"new": (2,)}, SPLITS, True, {"new": (1,)}).__enter__()


def test_a_run_warns_of_its_case_and_of_how_training_ended(run, tmp_path):
    assert Run.open(run).warnings == (f"{run}: NaN at step 3",)
    doubtful = dataclasses.replace(GRID, origin=Origin(warnings=("a doubt",)))
    with writer(path := tmp_path / "other", grid=doubtful) as w:
        w.checkpoint(7, {}, [])
        assert "unfinished, at step 7" in Run.open(path).warnings[1]
        w.finish("finished")
    assert Run.open(path).warnings == (f"{GRID.name}: a doubt",)


def test_a_run_without_a_checkpoint_is_replaced_unless_resumed(tmp_path):
    path = tmp_path / "new" / "run"
    with pytest.raises(DcpError, match="no such run folder"):
        Run.open(path)
    with writer(path) as w:
        assert w.restore() is None
    with pytest.raises(DcpError, match="no checkpoint yet"):
        Run.open(path)
    (path / "grid.npz").unlink()
    with writer(path, config={"other": 1}) as w:
        w.checkpoint(0, {}, [])
    assert Run.open(path).config == {"other": 1}
    with pytest.raises(DcpError, match="no model yet"):
        Run.open(path).best()
    with pytest.raises(RuntimeError, match="with"):
        w.checkpoint(1, {}, [])


@pytest.mark.parametrize("fault", ["missing", "flipped", "truncated"])
def test_damage_to_any_file_is_reported(run, fault):
    files = [p for p in run.rglob("*") if p.is_file() and p.name != ".lock"]
    assert len(files) > 6
    for file in files:
        good = file.read_bytes()
        middle = len(good) // 2
        file.unlink()
        if fault == "flipped":
            file.write_bytes(good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :])
        elif fault == "truncated":
            file.write_bytes(good[:middle])
        with pytest.raises(DcpError, match="damaged"):
            writer(run, resume=True).__enter__()
        if "/state-" in file.as_posix():
            assert_same_tree(Run.open(run).best(), STATE)
        else:
            with pytest.raises(DcpError, match=f"(?=.*damaged).*{file.name}"):
                Run.open(run).best()
        file.write_bytes(good)


def test_another_valid_grid_is_damage(run):
    save_grid(random_grid(1), run / "grid.npz")
    with pytest.raises(DcpError, match=r"grid\.npz does not match"):
        Run.open(run)


def test_manifest_may_be_reformatted_but_not_edited(run):
    path = run / "run.json"
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document, indent=4, sort_keys=True), newline="\r\n")
    assert Run.open(run).config["steps"] == 10
    path.write_text(json.dumps(document | {"step": 3}))
    with pytest.raises(DcpError, match="edited"):
        Run.open(run)
    path.write_text(json.dumps({"dcp_jax_run_format": 3, "anything": "else"}))
    for attempt in (lambda: Run.open(run), writer(run, resume=True).__enter__):
        with pytest.raises(DcpError, match=r"format 3 is newer.*upgrade"):
            attempt()


@pytest.mark.parametrize("leaf", [None, [1, 2], "text", np.array(["text"])])
def test_what_would_not_read_back_is_refused(run, leaf):
    with writer(run, resume=True) as w, pytest.raises(TypeError):
        w.checkpoint(3, {"x": leaf}, [])
