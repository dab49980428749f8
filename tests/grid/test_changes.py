"""No path may drop a field of `Changes`, today's or one that is added."""

from dataclasses import dataclass, fields

import jax
import numpy as np
import pytest

import dcp_jax as dcp
from dcp_jax.certificates.shortage import short_of_power
from dcp_jax.grid.changes import CHANGE_FIELDS, ChangeField, unchanged
from dcp_jax.loads.batch import as_batch


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MoreChanges(dcp.Changes):
    derating: object = None


def test_the_table_has_every_field():
    assert list(CHANGE_FIELDS) == [field.name for field in fields(dcp.Changes)]


@pytest.mark.parametrize("name", CHANGE_FIELDS)
def test_each_field_moves_the_bound_alike_on_every_path(small_run, name):
    proxy = dcp.load_proxy(small_run)
    grid, values = proxy.grid, np.array(unchanged(proxy.grid)[name])
    if name in ("smax", "vmin", "vmax"):
        values *= {"smax": 1e3, "vmin": 0.5, "vmax": 1.5}[name]
    else:
        values[int(name == "pmin")] = {"pmin": 1.1, "pmax": 0.6}.get(name, 0)
    changes = dcp.Changes(**{name: values})
    load = 0.8 * grid.pd, 0.8 * grid.qd  # the dear unit is idle, so its pmin has a price
    bound, dual = proxy.bound(*load, changes=changes), proxy.dual(*load, changes=changes)
    edited = dcp.verify_dual(dcp.apply_changes(grid, changes), dual, *load)
    assert bound != pytest.approx(proxy.bound(*load), rel=1e-4)
    for check in (edited, dcp.verify_dual(grid, dual, *load, changes)):
        assert check.bound == pytest.approx(bound, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("smax", -1, "smax must be at least 0, or inf for no limit, not -1.0 at branch 2"),
        ("smax", np.nan, "not nan at branch 2"),
        ("vmin", -0.1, "vmin must be finite and at least 0, not -0.1 at bus 7"),
        ("vmax", np.inf, "vmax must be finite"),
        ("vmin", 1.5, "no voltage lies between vmin and vmax at bus 7"),
        ("vmax", 0.5, "no voltage lies between vmin and vmax at bus 7"),
    ],
)
def test_an_impossible_limit_is_refused(small_grid, name, value, cause):
    values = np.array(unchanged(small_grid)[name])
    values[1] = value
    with pytest.raises(dcp.DcpError, match=cause):
        dcp.optimize(small_grid, changes=dcp.Changes(**{name: values}))


def test_a_field_that_a_path_does_not_know_is_refused(small_run, monkeypatch):
    proxy = dcp.load_proxy(small_run)
    grid, load = proxy.grid, (proxy.grid.pd, proxy.grid.qd)
    dual, changes = proxy.dual(*load), MoreChanges(derating=np.ones(grid.n_branch))
    with pytest.raises(dcp.DcpError, match="cannot apply a change of derating"):
        proxy.bound(*load, changes=changes)

    # Now the field is declared, and no path has been taught its meaning.
    monkeypatch.setitem(
        CHANGE_FIELDS, "derating", ChangeField("branch", "factor", lambda g: g.smax)
    )
    for module in ("grid.changes", "loads.batch"):
        monkeypatch.setattr(f"dcp_jax.{module}.Changes", MoreChanges)
    batch = as_batch(grid, *load, changes)[0]
    calls = [
        lambda: proxy.bound(*load, changes=changes),
        lambda: dcp.apply_changes(grid, changes),
        lambda: dcp.verify_dual(grid, dual, *load, changes),
        lambda: short_of_power(grid, *batch),
    ]
    for call in calls + [lambda: proxy._fused.bound(batch)] * bool(proxy._fused):
        with pytest.raises(dcp.DcpError, match="cannot apply a change of derating"):
            call()
