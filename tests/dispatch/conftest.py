import pytest

from tests.dispatch.guides import OnePrice, full_grid


@pytest.fixture(scope="session")
def guide():
    """Every grid of these tests has its structure, so the completion is compiled once."""
    return OnePrice(full_grid(0))


@pytest.fixture(scope="session")
def solved(guide):
    result = guide.solve()
    assert result.status == "solved"
    return result
