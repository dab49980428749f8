"""What a mesh of devices adds to JAX's types, which a kernel or a loop must keep."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def varying_with(tree: T, others: Any) -> T:
    """Under `shard_map`, `tree` typed as differing between devices wherever `others` do."""

    def axes(x: Any) -> frozenset:
        return jax.typeof(x).mat.varying if isinstance(x, jax.core.Tracer) else frozenset()

    wanted = frozenset().union(*map(axes, jax.tree.leaves(others)))
    if not wanted:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(wanted - axes(x)), to="varying"), tree)


def on_any_mesh(function: Callable[..., T], *args: Any) -> T:
    """function(*args) of one instance. Where axes are explicit, XLA lays out what happens inside.

    JAX cannot infer the sharding of a scatter. The results are sharded as `vmap`'s axis is.
    """
    arrays = (x for x in jax.tree.leaves(args) if isinstance(x, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return function(*args)
    automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(*args)
