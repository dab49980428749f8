import numpy as np

from dcp_jax.evaluation.instances import varied
from dcp_jax.grid import Changes
from dcp_jax.loads import Loads, Variation


def test_drawn_changes_are_seeded_keep_own_ones_and_void_stored_costs(small_grid):
    own = Changes(pmax=np.full((30, 2), 1.1))
    loads = Loads(*np.ones((2, 30, 3)), ("x",) * 30, np.ones(30), {"soc": np.ones(30)}, own)
    variation = Variation(("outages", "costs"))
    many, few = (varied(small_grid, x, variation, 0) for x in (loads, loads.subset(range(5))))
    np.testing.assert_equal(few.changes.given, many.changes.take(np.arange(5)).given)
    assert (many.cost, many.relaxations) == (None, {}) and many.changes.pmax is own.pmax
    assert len(np.unique(many.changes.cost_factor)) == 60 and not many.changes.gen_status.all()
    assert (
        varied(small_grid, loads, variation, 1).changes.cost_factor != many.changes.cost_factor
    ).all()
    assert varied(small_grid, loads, None, 0) is loads
