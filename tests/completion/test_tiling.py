import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcp_jax.xla import tiling


def capped(x, limit):
    return {"each": jnp.minimum(x, limit) ** 2, "spare": jnp.isinf(limit).sum()}


@jax.jit
def tiled(x, limit):
    return tiling.in_tiles(capped, x, limit)


@pytest.mark.parametrize("size", [0, 8, 19])
def test_tiles_change_neither_values_nor_derivatives(size, monkeypatch):
    monkeypatch.setattr(tiling, "_VALUES", 1)
    x, limit = np.random.default_rng(0).normal(size=(size, 3)), np.array([0.5, np.inf, -1])

    def values_and_gradient(function):
        mapped = jax.vmap(function, (0, None))
        return mapped(x, limit), jax.grad(lambda x: mapped(x, limit)["each"].sum())(x)

    found, expected = (jax.jit(values_and_gradient, static_argnums=0)(f) for f in (tiled, capped))
    jax.tree.map(np.testing.assert_array_equal, found, expected)
    program = jax.jit(jax.vmap(tiled, (0, None))).lower(x, limit).as_text()
    assert ("while" in program) == (size > 8 and jax.default_backend() == "cpu")


def test_a_result_that_ignores_the_mapped_argument_is_repeated():
    ignoring = jax.jit(lambda x, y: tiling.in_tiles(lambda _, y: 2 * y, x, y))
    assert jax.vmap(ignoring, (0, None))(np.zeros(3), 1.0).tolist() == [2, 2, 2]
