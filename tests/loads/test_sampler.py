import dataclasses
import shutil

import numpy as np
import pytest
from scipy import stats

from dcp_jax.cases import load_case
from dcp_jax.cases.pglib import find_pglib
from dcp_jax.errors import DcpError
from dcp_jax.loads import (
    LoadEnvelope,
    Loads,
    chunks,
    default_load_range,
    load_envelope,
    sample_splits,
)
from tests.random_grids import random_grid


def grid_with(pd, qd):
    return dataclasses.replace(random_grid(0), pd=np.array(pd), qd=np.array(qd))


def everything(loads):
    return loads.take(np.arange(len(loads)))


def splitmix(state, position):
    z = (state + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def test_values_never_change():
    """Stored runs record only the seed, so this sequence is part of the run format."""
    assert splitmix(0, 0) == 0xE220A8397B1DCDAF  # SplitMix64's well-known first output
    pd, qd = sample_splits(grid_with([1.0, 0.0, -2.0], [0.5, 0.0, 0.0]), seed=7).test.take([3])
    key = splitmix(splitmix(7, 0), 19_003)
    factor = 0.8 + 0.25 * (splitmix(key, 0) >> 32) / 2**32
    assert pd[0, 2] == pytest.approx(-2 * factor * (0.85 + 0.3 * (splitmix(key, 3) >> 32) / 2**32))
    assert pd.tolist() == [[0.7587271054924694, 0.0, -1.6255075432090502]]
    assert qd.tolist() == [[0.41213802993306564, 0.0, 0.0]]


def test_splits_are_disjoint_and_order_does_not_matter():
    splits = sample_splits(random_grid(0))
    parts = [everything(part)[0] for part in (splits.train, splits.validation, splits.test)]
    assert [len(part) for part in parts] == [18_000, 1_000, 1_000]
    assert len(np.unique(np.concatenate(parts), axis=0)) == 20_000
    np.testing.assert_array_equal(splits.test.take([9, 2, 9])[0], parts[2][[9, 2, 9]])
    other_seed = everything(sample_splits(random_grid(0), seed=1).train)[0]
    assert not np.isin(other_seed[:, 0], parts[0][:, 0]).any()


def test_noise_is_uniform_and_independent():
    grid = random_grid(0)
    pd, qd = everything(sample_splits(grid, load_range=(1, 1)).train)
    noise = np.hstack([pd / grid.pd, qd / grid.qd])
    assert stats.kstest(noise.ravel(), stats.uniform(0.85, 0.3).cdf).pvalue > 0.01
    correlation = np.corrcoef(np.hstack([noise[1:], noise[:-1]]).T)
    assert np.abs(correlation - np.eye(32)).max() < 0.035


def test_global_factor_is_uniform_on_the_default_range():
    pd, _ = everything(sample_splits(grid_with(np.ones(4000), np.zeros(4000))).test)
    assert stats.kstest(pd.mean(axis=1), stats.uniform(0.8, 0.25).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("case", "name", "expected"),
    [
        ("ieee118", "mine", (0.8, 1.2)),
        ("ieee118__api", "pglib_opf_case118_ieee", (0.75, 0.95)),
        ("30_as__api", "mine", (0.75, 0.95)),
        ("ieee118__sad", "pglib_opf_case118_ieee", (0.8, 1.05)),
        ("ieee14", "pglib_opf_case14_ieee__api", (0.8, 1.05)),
    ],
)
def test_the_default_range_follows_the_numbers_and_not_the_name(tmp_path, case, name, expected):
    copy = shutil.copy(find_pglib(case), tmp_path / f"{name}.m")
    for costs in ("file", "linear", "generation"):
        assert default_load_range(grid := load_case(copy, costs)) == expected
    assert sample_splits(grid).train.load_range == expected
    assert default_load_range(dataclasses.replace(grid, smax=2 * grid.smax)) == (0.8, 1.05)


def test_a_billion_samples_need_no_memory():
    splits = sample_splits(random_grid(0), samples=10**9)
    assert splits.train.take([899_999_999])[0].shape == (1, 8)


@pytest.mark.parametrize("indices", [[-1], [1000], [0.5], [[0]]])
def test_one_split_cannot_read_another(indices):
    with pytest.raises(IndexError):
        sample_splits(random_grid(0)).validation.take(indices)


@pytest.mark.parametrize(
    "options",
    [
        {"load_range": (1.1, 0.9)},
        {"load_range": (np.nan, 1)},
        {"load_range": (1, np.inf)},
        {"seed": -1},
        {"samples": 2},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(DcpError):
        sample_splits(random_grid(0), **options)


def test_chunks_cover_a_set_in_order():
    loads = sample_splits(grid_with(np.ones(3000), np.ones(3000))).test
    parts = [pd for pd, _ in chunks(loads)]
    assert len(parts) > 1
    np.testing.assert_array_equal(np.concatenate(parts), everything(loads)[0])


@pytest.mark.parametrize("sampled", [True, False])
def test_envelope_holds_the_test_split_and_little_else(sampled):
    nominal = np.random.default_rng(0).uniform(-0.1, 1, (2, 100))
    nominal[:, 0] = 0
    grid = grid_with(*nominal)
    splits = sample_splits(grid, load_range=(0.8, 1.2))
    train = splits.train if sampled else Loads(*everything(splits.train), ids=("",) * 18_000)
    envelope = LoadEnvelope(**dataclasses.asdict(load_envelope(train)))

    assert envelope.contains(*everything(splits.test)).all()
    assert envelope.contains(grid.pd, grid.qd)
    assert not envelope.contains(1.3 * grid.pd, 1.3 * grid.qd)
    assert not envelope.contains(0.7 * grid.pd, 0.7 * grid.qd)
    assert not envelope.contains(grid.pd + 0.01 * (np.arange(100) == 0), grid.qd)
    assert not envelope.contains(grid.pd, -grid.qd)
