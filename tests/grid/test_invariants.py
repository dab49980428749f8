from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.grid import Capability, Changes, Origin, apply_changes
from dcp_jax.grid.arrays import named_arrays
from dcp_jax.grid.invariants import checked_grid, holds, require_valid
from tests.random_grids import random_grid

traced_holds = jax.jit(holds)


def full_grid():
    """It has every optional array."""
    grid = random_grid(0, structure=0)
    lines = Capability(*(np.full(grid.n_gen, x) for x in (-1.0, 0.1, 1.0, -0.1)))
    return replace(grid, imax=np.ones(grid.n_branch), gen=replace(grid.gen, capability=lines))


def edited(part, path, value):
    name, _, rest = path.partition(".")
    return replace(part, **{name: edited(getattr(part, name), rest, value) if rest else value})


@pytest.mark.parametrize(
    ("path", "row", "value", "message"),
    [
        ("gen.cost.c2", 0, -50.0, "not convex; generator 1 has"),
        ("gen.cost.kink", 2, -1.0, "not convex; generator 3 has"),
        ("gen.cost.c2", 2, 1.0, "piecewise linear; generator 3"),
        ("dcline.cost.c2", 0, -1.0, "not convex; DC line 1"),
        ("gen.cost.c0", 0, np.inf, "finite"),
        ("vmin", 3, -0.9, "negative; bus 40 has vmin = -0.9"),
        ("vmin", 3, 1.2, "exceed vmax; bus 40"),
        ("vmax", 3, np.inf, "finite"),
        ("smax", 1, -1.0, "negative; branch 2"),
        ("imax", 1, -1.0, "negative; branch 2"),
        ("angmin", 1, np.inf, "a number or -inf"),
        ("gen.qmax", 1, -np.inf, "a number or inf"),
        ("gen.capability.high", 1, -np.inf, "a number or inf"),
        ("gen.capability.low_slope", 1, np.inf, "finite"),
        ("dcline.pmin", 0, 1.0, "exceed dcline.pmax"),
        ("dcline.loss1", 0, 2.0, "a share"),
    ],
)
def test_a_broken_invariant_is_named_and_is_false_when_traced(path, row, value, message):
    grid = full_grid()
    assert holds(grid) and traced_holds(grid)
    named_arrays(grid)[path][row] = value
    with pytest.raises(DcpError, match=f"random: {path} .*{message}"):
        require_valid(grid)
    assert not holds(grid) and not traced_holds(grid)


def test_nan_and_a_missing_row_are_refused_in_every_array():
    paths = named_arrays(full_grid())
    assert len(paths) == len(jax.tree.leaves(full_grid()))
    for path in paths:
        grid = full_grid()
        array = named_arrays(grid)[path]
        with pytest.raises(DcpError, match=f"{path} has shape"):
            holds(edited(grid, path, array[1:]))
        array[-1] = np.nan
        with pytest.raises(DcpError, match=f"{path} must be"):
            require_valid(grid)
        assert not traced_holds(grid)


def test_parts_are_named_by_the_files_own_numbers():
    grid = full_grid()
    grid = replace(grid, origin=Origin(gen_rows=tuple(range(11, 11 + grid.n_gen))))
    grid.gen.pmin[1], grid.gen.pmax[1] = 2.0, 1.0
    with pytest.raises(DcpError, match=r"generator 12 has gen.pmin = 2.0 and gen.pmax = 1.0"):
        require_valid(grid)


def test_a_batch_gets_an_answer_for_each_instance():
    grid = jax.tree.map(lambda x: x[..., None], full_grid())
    c2 = grid.gen.cost.c2 * np.array([1.0, -1.0, 0.0])
    assert holds(edited(grid, "gen.cost.c2", c2)).tolist() == [True, False, True]


def test_concrete_arrays_are_checked_while_others_are_traced():
    grid = full_grid()
    grid = replace(grid, vmin=jnp.asarray(-grid.vmin))
    with pytest.raises(DcpError, match="vmin"):
        jax.eval_shape(lambda smax: checked_grid(replace(grid, smax=smax)), 1)


def test_numbers_lists_and_integers_become_arrays():
    grid = full_grid()
    assert checked_grid(grid) is grid
    given = replace(grid, vmax=1.2, pd=grid.pd.tolist(), smax=np.full(grid.n_branch, 2), y_shunt=0)
    proper = checked_grid(edited(given, "gen.cost.c0", jnp.asarray(3)))
    assert proper.vmax.tolist() == [1.2] * grid.n_bus and (proper.pd == grid.pd).all()
    assert proper.smax.dtype == proper.gen.cost.c0.dtype == np.float64
    narrow = replace(grid, vmax=grid.vmax.astype(np.float32))
    assert checked_grid(narrow, widen=True).vmax.dtype == np.float64


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("vmax", None, "vmax must hold real"),
        ("vmax", "1.1", "vmax must hold real"),
        ("vmax", 1.1 + 0j, "vmax must hold real"),
        ("vmax", [1.1], "vmax has shape"),
        ("vmax", [1.1, [1.1]], "vmax is not an array"),
        ("vmax", np.ma.masked_all(8), "vmax has masked"),
        ("vmax", np.float32(1.1), "vmax is float32.*64-bit"),
        ("gen.cost", 1.0, "gen.cost must be a Cost"),
        ("gen.cost.knot", 0.0, "knot has shape"),
        ("base_mva", 0, "base_mva"),
        ("topology.gen_bus", [-1] * 8, r"gen_bus\[0\] is -1"),
        ("topology.dc_t_bus", [8], "from 0 to 7"),
        ("topology.dc_t_bus", [], "same length"),
        ("topology.bus_ids", [1] * 8, "each number once"),
        ("topology.t_bus", full_grid().topology.f_bus, "branch 1 joins bus 10 to itself"),
    ],
)
def test_anything_else_is_refused_by_name(path, value, message):
    with pytest.raises(DcpError, match=message):
        checked_grid(edited(full_grid(), path, value))


def test_changed_grids_are_valid():
    grid, rng = full_grid(), np.random.default_rng(0)
    changes = Changes(
        branch_status=rng.random(grid.n_branch) < 0.5,
        gen_status=rng.random(grid.n_gen) < 0.5,
        pmax=np.full(grid.n_gen, np.inf),
        cost_factor=rng.integers(3, size=grid.n_gen),
    )
    assert holds(apply_changes(grid, changes))
