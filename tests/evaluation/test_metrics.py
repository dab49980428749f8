import numpy as np
import pytest

from dcp_jax.evaluation.metrics import GAP_FLOOR, gap_closed, summarize
from dcp_jax.gaps import gap


def test_statistics_of_known_gaps():
    summary = summarize(np.array([990.0, 960.0, 840.0]), np.full(3, 1000.0))
    assert summary.geometric_mean == pytest.approx(4.0)
    assert summary.std == pytest.approx(42**0.5)
    assert summary.p99 == pytest.approx(4 + 0.98 * 12)
    assert (summary.worst, summary.instances, summary.invalid) == (16.0, 3, 0)


def test_a_zero_gap_enters_the_geometric_mean_at_the_floor():
    summary = summarize(np.array([1000.0, 1000.0005, 990.0]), np.full(3, 1000.0))
    assert summary.geometric_mean == pytest.approx(GAP_FLOOR ** (2 / 3))
    assert (summary.at_floor, summary.invalid) == (2, 0)


def test_invalid_and_missing_bounds_are_counted_and_flatter_nothing():
    bound = np.array([990.0, 1000.01, np.inf, -np.inf, np.nan, 5000.0])
    summary = summarize(bound, np.r_[np.full(5, 1000.0), np.nan])
    assert (summary.instances, summary.invalid, summary.missing) == (1, 2, 2)
    assert summary.geometric_mean == pytest.approx(1.0)


def test_no_costs_give_no_statistics():
    summary = summarize(np.ones(2), np.full(2, np.nan))
    assert summary.instances == 0 and np.isnan(summary.geometric_mean)


def test_negative_and_zero_costs_have_positive_gaps():
    assert gap(np.array([-110.0, -0.5]), np.array([-100.0, 0.0])) == pytest.approx([10.0, 50.0])


def test_gap_closed_is_an_arithmetic_mean_where_there_is_a_gap_to_close():
    closed = gap_closed(
        bound=np.array([99.0, 70.0, 99.0, 99.0]),
        soc_proxy=np.array([90.0, 90.0, 100.0, 90.0]),
        sdp=np.full(4, 100.0),
        cost=np.array([101.0, 101.0, 101.0, np.nan]),
    )
    assert (closed.instances, closed.mean, closed.std) == (2, -55.0, 145.0)
