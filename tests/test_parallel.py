import os
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import dask
import psutil
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.io.parallel import Failure, run_tasks
from tests.dask_cluster import dask_cluster
from tests.tasks import eventually, scaled


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_an_error_or_a_crash_fails_its_own_task_only():
    results = dict(run_tasks(partial(scaled, 10), [1, "crash", 2, "raise", 3], workers=1))
    assert results == {
        0: 10,
        1: Failure("the worker process died with exit code -9"),
        2: 20,
        3: Failure("RuntimeError: no luck"),
        4: 30,
    }


def test_zero_workers_means_this_process():
    results = dict(run_tasks(partial(scaled, 1), ["pid", "raise"], workers=0))
    assert results == {0: os.getpid(), 1: Failure("RuntimeError: no luck")}


def test_tasks_run_side_by_side_and_closing_ends_the_workers():
    before = set(psutil.Process().children())
    results = run_tasks(partial(scaled, 1), ["hang", "pid", "hang", "hang"], workers=2)
    index, pid = next(results)
    assert index == 1 and pid != os.getpid()
    results.close()
    assert set(psutil.Process().children()) <= before


def test_a_busy_worker_dies_with_its_parent_whose_script_needs_no_guard(tmp_path):
    marker, script = tmp_path / "pid", tmp_path / "script.py"
    script.write_text(
        f"import sys; sys.path.insert(0, {str(Path(__file__).parent.parent)!r})\n"
        "from dcp_jax.io.parallel import run_tasks\n"
        "from tests.tasks import report_and_hang\n"
        f"list(run_tasks(report_and_hang, [{str(marker)!r}]))\n"
    )
    with subprocess.Popen([sys.executable, script]) as parent:
        try:
            assert eventually(marker.exists)
        finally:
            parent.kill()
    assert eventually(lambda: is_gone(int(marker.read_text())))


def test_a_negative_number_of_workers_is_refused():
    with pytest.raises(DcpError, match="at least 0"):
        list(run_tasks(abs, [1], workers=-1))


def test_on_dask_an_error_or_a_crash_fails_its_own_task_only(tmp_path):
    function = partial(scaled, 10)
    with dask_cluster(tmp_path) as address:
        results = dict(run_tasks(function, [1, "raise", "crash", "pid"], scheduler=address))
    assert results[0] == 10 and results[1] == Failure("RuntimeError: no luck")
    assert "KilledWorker" in results[2].message
    assert isinstance(results[3], int) and results[3] != os.getpid()


def test_an_unreachable_scheduler_is_named():
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))  # held but not listening, so connections are refused
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(DcpError, match=f"{address}: cannot reach"):
            list(run_tasks(abs, [1], scheduler=address))


def test_workers_leave_a_gpu_alone(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    assert list(run_tasks(os.getenv, ["JAX_PLATFORMS"], workers=1)) == [(0, "cpu")]
