import signal
import threading

import jax
import numpy as np
import pytest

from dcp_jax import DcpError, load_proxy, solve
from dcp_jax.io import machine
from dcp_jax.io.checks import array_limit
from dcp_jax.proxy import enable_compilation_cache
from dcp_jax.xla.compiling import quick_jit, tuned_jit


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """A machine of 64 cores, with control groups that a test writes."""
    monkeypatch.setattr(machine, "_quota", machine._quota.__wrapped__)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("DCP_THREADS", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(
    "files",
    [
        {
            "own": "0::/pod/job\n",
            "pod/job/cpu.max": "max 100000\n",
            "pod/cpu.max": "250000 100000\n",
            "pod/job/memory.max": "8000\n",
            "pod/memory.max": "max\n",
        },
        {
            "own": "4:memory:/outside\n3:cpu,cpuacct:/job\n",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
            "cpu,cpuacct/cpu.cfs_period_us": "100000\n",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300000\n",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
            "memory/memory.limit_in_bytes": "8000\n",
        },
    ],
)
def test_a_containers_limits_count(groups, files):
    assert machine.usable_cores() == 64 and array_limit() > 1e8
    groups(files)
    assert (machine.usable_cores(), array_limit()) == (3, 4000)


def test_the_user_can_ask_for_fewer_threads(groups, monkeypatch):
    monkeypatch.setenv("DCP_THREADS", "1")
    used = machine.map_threads(lambda _: threading.get_ident(), range(50))
    assert set(used) == {threading.get_ident()}
    monkeypatch.setenv("DCP_THREADS", "many")
    with pytest.raises(DcpError, match="DCP_THREADS"):
        machine.usable_cores()


def test_threads_keep_the_order_and_pass_errors_on():
    assert machine.map_threads(lambda x: -x, range(100), 2) == [-x for x in range(100)]
    with pytest.raises(ZeroDivisionError):
        machine.map_threads(lambda x: 1 / x, range(-50, 50), 2)


def test_a_truncated_program_in_the_cache_is_written_again(tmp_path, recwarn):
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def as_a_new_process():
        reset_cache()
        enable_compilation_cache()
        assert jax.jit(lambda x: 3.0 * x)(2.0) == 6

    before = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    try:
        as_a_new_process()
        (entry,) = tmp_path.glob("jit__lambda*-cache")
        entry.write_bytes(entry.read_bytes()[:50])
        as_a_new_process()
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
        reset_cache()
    assert entry.stat().st_size > 50 and not recwarn


def test_ctrl_c_inside_ipopt_is_not_swallowed(monkeypatch):
    from dcp_jax.solvers.ipopt import NonlinearProgram

    build = NonlinearProgram._solver

    class Interrupted:
        def __init__(self, *arguments):
            self.solver = build(*arguments)
            self.stats = self.solver.stats

        def __call__(self, **given):
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
            return self.solver(**given)

    monkeypatch.setattr(NonlinearProgram, "_solver", lambda *arguments: Interrupted(*arguments))
    # A shell's background job starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve("ieee300", certify=False)
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_bound_keeps_to_its_threads(small_run, monkeypatch):
    proxy = load_proxy(small_run)
    pd, qd = (np.tile(x, (10_000, 1)) for x in (proxy.grid.pd, proxy.grid.qd))
    shared = proxy.bound(pd, qd, threads=2)
    monkeypatch.setattr(machine, "_pool", None)
    np.testing.assert_array_equal(proxy.bound(pd, qd, threads=1), shared)


def test_our_programs_avoid_the_miscompiled_fusion_of_jax_0_10_2(optimized):
    rows = np.arange(16_385.0)[:, None] * np.array([1, 0, 0])
    squares = jax.vmap(lambda row: ((jax.numpy.eye(3) @ row) ** 2).sum())
    for jit in (quick_jit, tuned_jit):
        assert jit(squares)(rows)[-1] == 16_384**2
