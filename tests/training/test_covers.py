import numpy as np

import dcp_jax as dcp
from dcp_jax.grid.changes import Changes, changed_columns
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import complete
from dcp_jax.training.covers import cheap_covers, cover_rows, with_covers, without_covers
from tests.cases.samples import small


def grid_with_a_tie():
    case = small()
    case["branch"][1][2:6] = 0, 1e-4, 0, 100  # r, x, b, rating
    return dcp.load_case(case)


def test_a_lossless_tie_gets_a_cover_at_an_end_that_is_not_listed():
    grid = grid_with_a_tie()
    assert cheap_covers(grid, 0.1, 1e-4).tolist() == [1]
    assert not len(cheap_covers(grid, 0.1, 1e-6))
    listed = Layout({"currents": np.array([1])}, "cholesky", True)
    covered = with_covers(grid, listed, np.array([1]))
    assert covered.listed["currents"].tolist() == [1, grid.n_branch + 1]
    assert [x.tolist() for x in cover_rows(grid, covered)] == [[3 * grid.n_bus + 1], [1]]
    assert with_covers(grid, covered, np.array([0, 1])).covers.tolist() == [0, grid.n_branch + 1]
    assert without_covers(covered).listed["currents"].tolist() == [1]


def test_with_exact_signs_rounding_lends_a_negative_multiplier_no_value():
    grid, layout = grid_with_a_tie(), Layout({"currents": np.array([1])}, "cholesky", True)
    outputs = np.r_[np.full(grid.n_bus, 2000.0), np.zeros(2 * grid.n_bus), -0.1][:, None]
    load, columns = (grid.pd[:, None], grid.qd[:, None]), changed_columns(grid, Changes())
    rounded, exact = (
        complete(columns, layout, outputs, load, np.zeros((1, 1)), np.ones(1), exact_signs=x).y
        for x in (False, True)
    )
    assert rounded.rho_fr[1, 0] > 0.1 and exact.rho_fr[1, 0] == 0
