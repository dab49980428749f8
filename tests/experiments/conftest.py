import pytest

from dcp_jax.training import trials
from tests.cases.samples import TEXT
from tests.private_caches import private_caches


@pytest.fixture
def case(tmp_path, tmp_path_factory, monkeypatch):
    """A three-bus case in an empty working folder, with a cache of its own."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.m").write_text(TEXT)
    with private_caches(tmp_path / "cache", tmp_path_factory):
        yield "small.m"


@pytest.fixture
def trained(monkeypatch):
    """The configuration of every training started in this process."""
    configs, train = [], trials.train

    def recorded(grid, config, *args, **kwargs):
        configs.append(config)
        return train(grid, config, *args, **kwargs)

    monkeypatch.setattr(trials, "train", recorded)
    return configs
