"""A Flax module of either kind, ours or a user's, as pure functions of its variables.

A module is called on a batch, and its parameters' names say what it is given; docs/research.md has
the contract. Nothing that it returns is trusted: the completion makes any dual feasible.
"""

import inspect
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.predictor.graph import BRANCH_FEATURES, BUS_FEATURES, Graph
from dcp_jax.predictor.network import Codes, Mlp

_IN_TRAINING = ("train", "training", "is_training")
_AT_INFERENCE = ("deterministic", "use_running_average")
_PROBES = 7  # instances; a module that misplaces the batch must not fit by chance


class Inputs(NamedTuple):
    """What a module may ask for."""

    x: Array  # (batch, features) float32
    graph: Graph | None  # None unless it does
    anchors: Array  # (batch, anchors) the weights of their mixture before the module's say


def for_flax(x: Array) -> Array:
    """Flat features each of the order of 1, as Flax's initializers expect."""
    return x * (x.shape[-1] / 2) ** 0.5


class PureModule(ABC):
    """Its variables are `weights`, which are trained, and `statistics`, which it updates itself."""

    def __init__(self, module: Any) -> None:
        self.module, self.name = module, type(module).__name__
        self.is_ours = type(module) is Mlp

    @property
    def reads_graph(self) -> bool:
        return "graph" in inspect.signature(self.module).parameters

    def probe(self, grid: Grid, features: int, anchors: int) -> Inputs:
        """Made-up inputs of the usual sizes, always the same."""

        def made_up(*shape: int) -> Array:
            return np.sin(np.arange(_PROBES * np.prod(shape)) ** 2).reshape(_PROBES, *shape)

        x, mixture = made_up(features) / features**0.5, abs(made_up(anchors)) / max(anchors, 1)
        parts = made_up(grid.n_bus, BUS_FEATURES), made_up(grid.n_branch, BRANCH_FEATURES)
        x, mixture, bus, branch = (each.astype(np.float32) for each in (x, mixture, *parts))
        graph = Graph(bus, branch, grid.topology.f_bus, grid.topology.t_bus)
        return Inputs(x, graph if self.reads_graph else None, mixture)

    def init(self, key: Array, inputs: Inputs) -> tuple[Any, Any]:
        """(weights in float32, statistics)"""
        weights, statistics = self._init(key, inputs)
        if not all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(weights)):
            raise DcpError(f"the parameters of {self.name} must be real floating-point numbers")
        return jax.tree.map(lambda x: x.astype(jnp.float32), weights), statistics

    def apply(
        self, weights: Any, statistics: Any, inputs: Inputs, key: Array | None = None
    ) -> tuple[Codes, Any]:
        """(codes, new statistics). With a `key` the module is in training."""
        training = key is not None
        key = key if training else jax.random.key(0)
        found, updated = self._apply(weights, statistics, inputs, key, training)
        updated = jax.tree.map(lambda old, new: new.astype(old.dtype), statistics, updated)
        return self._codes(found), updated

    def shapes(self, grid: Grid, inputs: Inputs) -> tuple[Any, Any, Codes]:
        """Of the weights, the statistics and the codes. A module that does not fit is refused."""

        def tried(key: Array) -> tuple:
            variables = self.init(key, inputs)
            return *variables, *(self.apply(*variables, inputs, k)[0] for k in (None, key))

        try:
            weights, statistics, codes, in_training = jax.eval_shape(tried, jax.random.key(0))
        except DcpError:
            raise
        except Exception as error:  # a user's code can raise anything
            given = f"features of shape {inputs.x.shape}, batch first"
            if inputs.graph is None:
                given += " (only a parameter named `graph` gets the graph)"
            else:
                given += (
                    f", or buses {inputs.graph.bus.shape}, branches {inputs.graph.branch.shape}"
                )
            raise DcpError(
                f"{self.name} fails on {given}: {type(error).__name__}: {error}"
            ) from error
        batch, anchors = inputs.anchors.shape
        wanted = (batch, "any"), (batch, grid.n_bus, "any"), (batch, grid.n_branch, "any")
        for name, code, shape in zip(
            Codes._fields, codes, (*wanted, (batch, anchors)), strict=True
        ):
            if code is not None and not (
                code.ndim == len(shape)
                and all(n in ("any", size) for n, size in zip(shape, code.shape, strict=True))
            ):
                raise DcpError(
                    f"{self.name} returns a `{name}` of shape {code.shape} for a batch of {batch}, "
                    f"not ({', '.join(map(str, shape))}). Return (batch, any), or a pair of "
                    "(batch, buses, any) and (batch, branches, any)"
                )
        if codes != in_training or not any(codes.widths):
            raise DcpError(f"{self.name} must return a code, of one shape in and out of training")
        return weights, statistics, codes

    def _arguments(self, inputs: Inputs, training: bool, **more: Any) -> tuple[list, dict]:
        x, graph, anchors = jnp.asarray(inputs.x), inputs.graph, jnp.asarray(inputs.anchors)
        graph = graph and graph._replace(
            bus=jnp.asarray(graph.bus), branch=jnp.asarray(graph.branch)
        )
        offered = {"graph": graph, "anchors": anchors, **more}
        offered |= dict.fromkeys(_IN_TRAINING, training)
        offered |= dict.fromkeys(_AT_INFERENCE, not training)
        parameters = inspect.signature(self.module).parameters
        named = {name: offered[name] for name in parameters if name in offered}
        x = x if self.is_ours else for_flax(x)  # ours has larger initial weights instead
        for name, p in parameters.items():
            if name not in offered and p.default is p.empty and p.kind != p.VAR_KEYWORD:
                by_position = p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL)
                return ([x], named) if by_position else ([], named | {name: x})
        return [], named

    def _codes(self, found: Any) -> Codes:
        if not isinstance(found, Codes):
            is_pair = isinstance(found, tuple | list) and len(found) == 2
            found = Codes(None, *found) if is_pair else Codes(found)
        for code in found:
            if code is not None and (not hasattr(code, "dtype") or jnp.iscomplexobj(code)):
                raise DcpError(
                    f"{self.name} must return a real array, a pair of them for buses and branches, "
                    f"or Codes; not {getattr(code, 'dtype', type(code).__name__)}"
                )
        return found

    @abstractmethod
    def _init(self, key: Array, inputs: Inputs) -> tuple[Any, Any]: ...

    @abstractmethod
    def _apply(
        self, weights: Any, statistics: Any, inputs: Inputs, key: Array, training: bool
    ) -> tuple[Any, Any]: ...


class _Linen(PureModule):
    def _init(self, key: Array, inputs: Inputs) -> tuple[Any, Any]:
        args, named = self._arguments(inputs, False)
        variables = dict(self.module.init(key, *args, **named))
        return variables.pop("params", {}), variables

    def _apply(
        self, weights: Any, statistics: Any, inputs: Inputs, key: Array, training: bool
    ) -> tuple[Any, Any]:
        args, named = self._arguments(inputs, training)
        variables = {"params": weights, **statistics}
        # Every stream of random numbers falls back on that of "params".
        return self.module.apply(variables, *args, rngs=key, mutable=list(statistics), **named)


def as_network(given: Any, features: int = 0, seed: int = 0) -> PureModule:
    """`given` is a module, or makes an NNX one, whose layers must know how many `features` come."""
    is_linen_class = isinstance(given, type) and issubclass(given, nn.Module)
    if callable(given) and isinstance(given, nn.Module):
        return _Linen(given)
    if callable(given) and not is_linen_class:
        from dcp_jax.predictor.nnx_modules import from_nnx

        if network := from_nnx(given, features, seed):
            return network
    kind = f"the class {given.__name__}" if isinstance(given, type) else type(given).__name__
    raise DcpError(f"network must be an instance of a Flax module with __call__, not {kind}")
