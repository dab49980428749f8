import gc
import os
from functools import cache

import jax
import pytest
from filelock import FileLock

import dcp_jax as dcp
from dcp_jax import native
from dcp_jax.xla import compiling
from tests.cases.samples import small
from tests.private_caches import private_caches, shared_folder

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering is quicker without them

# The tests' programs are small and run briefly, so it pays to compile them without optimization.
QUICK_COMPILING = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # later versions lack the older emitters
    QUICK_COMPILING += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILING)
# For the workers and subprocesses: on small matrices, the further threads of BLAS only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Imports and JAX's caches make millions of objects that never die.
gc.set_threshold(200_000, 20, 100)


def pytest_configure():
    """Build the kernels before the workers start, or each would."""
    native.built()


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def compiled_once(tmp_path_factory):
    """Compiling takes much of the suite's time, so all tests and their subprocesses share it."""
    with private_caches(tmp_path_factory.mktemp("labels"), tmp_path_factory):
        yield


@pytest.fixture
def caches(tmp_path, tmp_path_factory):
    with private_caches(tmp_path / "cache", tmp_path_factory):
        yield


@pytest.fixture
def optimized(monkeypatch):
    """`tuned_jit` and `quick_jit` compile at the level of optimization that a user gets."""
    jax.devices()  # XLA reads its flags once, and the later tests need them
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.setattr(compiling, "_options", cache(compiling._options.__wrapped__))


@pytest.fixture(scope="session")
def small_grid():
    """Three buses, a quadratic cost, a phase shifter, and thermal and angle limits."""
    return dcp.load_case(small())


@pytest.fixture(scope="session")
def small_config():
    """Just long enough for the survey of limits, and for several checkpoints."""
    return dcp.TrainConfig(steps=400, samples=400)


@pytest.fixture(scope="session")
def small_run(small_grid, small_config, tmp_path_factory):
    """The folder of one training, which all workers share and no test may change."""
    folder = shared_folder(tmp_path_factory) / "trained"
    with FileLock(f"{folder}.lock"), private_caches(folder / "cache", tmp_path_factory):
        if not (folder / "run").exists():
            dcp.train(small_grid, small_config, folder / "run", progress=False)
    return folder / "run"
