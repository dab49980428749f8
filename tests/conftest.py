import os

import jax
import pytest

from dcp_jax import TrainConfig, load_case, train
from tests.cases.samples import small
from tests.private_caches import private_caches

jax.config.update("jax_enable_x64", True)
# XLA's older emitters compile the tests' many small programs sooner. Later versions lack the flag.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(scope="session", autouse=True)
def compiled_once(tmp_path_factory):
    """Compiling takes most of the suite's time, so all tests and their subprocesses share it."""
    with private_caches(tmp_path_factory.mktemp("labels"), tmp_path_factory):
        yield


@pytest.fixture
def caches(tmp_path, tmp_path_factory):
    with private_caches(tmp_path / "cache", tmp_path_factory):
        yield


@pytest.fixture(scope="session")
def small_grid():
    """Three buses, a quadratic cost, a phase shifter, and thermal and angle limits."""
    return load_case(small())


@pytest.fixture(scope="session")
def small_config():
    """Just long enough for the survey of limits, and for several checkpoints."""
    return TrainConfig(steps=400, samples=400)


@pytest.fixture(scope="session")
def small_run(small_grid, small_config, tmp_path_factory):
    """The folder of one training, which no test may change."""
    folder = tmp_path_factory.mktemp("trained")
    with private_caches(folder / "cache", tmp_path_factory):
        train(small_grid, small_config, folder / "run", progress=False)
    return folder / "run"
