"""A model as nested dictionaries of arrays, which is what a run folder stores."""

from dataclasses import replace
from typing import Any, get_args

import jax
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.grid.model import Array, Grid
from dcp_jax.predictor.change_features import ChangeFeatures
from dcp_jax.predictor.graph import LocalHead
from dcp_jax.predictor.laplacian import Laplacian
from dcp_jax.predictor.layout import Completion, Layout
from dcp_jax.predictor.model import Anchors, Model, Whitening, feature_count
from dcp_jax.predictor.modules import Inputs, as_network
from dcp_jax.predictor.network import Features, Mlp
from dcp_jax.predictor.response import Response

# 3 adds a user's module, and 4 anchors with bus currents. A model is stored in the lowest version
# that holds it, which more programs read.
VERSION = 4
_AGREEMENT = 1e-2  # of a module's codes with those stored, relative; a GPU rounds differently
_SHAPE = ("width", "depth", "rank", "anchors")
_PARTS: dict[str, Any] = {
    "anchors": Anchors,
    "whitening": Whitening,
    "change_features": ChangeFeatures,
}
_FLAGS = ("opens_limits", "ties_prices")  # false in a model that was stored without them


def model_to_tree(grid: Grid, model: Model) -> dict[str, Any]:
    tree = {
        "completion": get_args(Completion).index(model.layout.completion),
        "features": vars(model.features),
        "head": model.head,
        "log_kappa": model.log_kappa,
        "strengthened": model.layout.strengthened,
        "buses": model.layout.buses,
        "covers": model.layout.covers,
        "listed": dict(model.layout.listed),
        **{name: getattr(model, name) for name in _FLAGS},
    }
    if model.network.is_ours:
        shape = {name: getattr(model.network.module, name) for name in _SHAPE}
        tree |= {"version": 2, "network": shape, "weights": model.weights}
    else:
        tree |= {
            "version": 3,
            "module": np.frombuffer(model.network.name.encode(), np.uint8),
            "variables": _by_name((model.weights, model.statistics)),
            "codes": _codes(grid, model),
        }
    if (local := model.local_head) is not None:
        tree["local_head"] = vars(local) | {"factor": vars(local.factor) if local.factor else {}}
    for name in _PARTS:
        if (part := getattr(model, name)) is not None:
            tree[name] = {key: x for key, x in vars(part).items() if x is not None}
    if "unpulled" in tree.get("anchors", ()):
        tree["version"] = 4
    if model.response is not None:
        tree["response"] = vars(model.response) | {"factor": vars(model.response.factor)}
    if model.layout.flows is not None:
        tree["flows"] = np.stack([model.layout.flows.real, model.layout.flows.imag])
    return jax.tree.map(np.asarray, tree)


def model_from_tree(
    tree: dict[str, Any], source: str, grid: Grid | None = None, network: Any = None
) -> Model:
    """A model that was trained with a user's `network` needs it again, and the grid."""
    if tree["version"] > VERSION:
        raise DcpError(
            f"{source}: the model has format version {tree['version']}, but this dcp_jax reads "
            f"up to {VERSION}; upgrade dcp_jax"
        )
    if tree["version"] == 1:
        listed = {"thermal": tree["ends"], "angles": tree["angles"]}
        tree = tree | {"strengthened": False, "listed": listed}
    completion = get_args(Completion)[tree["completion"]]
    flows = tree["flows"][0] + 1j * tree["flows"][1] if "flows" in tree else None
    lists = (np.asarray(tree.get(name, ()), np.int64) for name in ("buses", "covers"))
    optional: dict[str, Any] = {
        name: kind(**tree[name]) if name in tree else None for name, kind in _PARTS.items()
    }
    optional |= {name: bool(tree.get(name, False)) for name in _FLAGS}
    if stored := tree.get("response"):
        optional["response"] = Response(**stored | {"factor": Laplacian(**stored["factor"])})
    if stored := tree.get("local_head"):
        factor = Laplacian(**stored["factor"]) if stored.get("factor") else None
        optional["local_head"] = LocalHead(**stored | {"factor": factor})
    features = Features(**tree["features"])
    module = _module(tree, source, network)
    model = Model(
        features=features,
        weights=tree.get("weights"),
        head=tree["head"],
        log_kappa=tree["log_kappa"],
        layout=Layout(tree["listed"], completion, bool(tree["strengthened"]), flows, *lists),
        network=as_network(module, feature_count(features, optional["change_features"])),
        **optional,
    )
    if "module" not in tree:
        return model
    assert grid is not None
    try:
        return _with_variables(grid, model, tree)
    except DcpError as error:
        raise DcpError(f"{source}: not the {_name(tree)} that was trained: {error}") from error


def _module(tree: dict[str, Any], source: str, given: Any) -> Any:
    if "module" not in tree:
        if given is not None:
            raise DcpError(f"{source}: trained with the default network; leave `network` out")
        return Mlp(*(int(tree["network"][name]) for name in _SHAPE))
    if given is None:
        raise DcpError(
            f"{source}: trained with a module of its own, and a run stores no code. In Python, "
            f"pass network={_name(tree)}(...) to load_proxy or train"
        )
    return given


def _name(tree: dict[str, Any]) -> str:
    return tree["module"].tobytes().decode(errors="replace")


def _by_name(variables: tuple[Any, Any]) -> dict[str, Any]:
    """A module's (weights, statistics), in the order of their leaves."""
    named = {}
    for kind, tree in zip(("weights", "statistics"), variables, strict=True):
        for path, leaf in jax.tree.leaves_with_path(tree):
            # What NNX calls the array inside a variable is Flax's own affair, and may change.
            path = path[:-1] if getattr(path[-1], "name", "").endswith("value") else path
            named[f"{kind}/{jax.tree_util.keystr(path, simple=True, separator='/')}"] = leaf
    return named


def _probe(grid: Grid, model: Model) -> Inputs:
    anchors = 0 if model.anchors is None else len(model.anchors.intercept)
    return model.network.probe(grid, feature_count(model.features, model.change_features), anchors)


@jax.default_matmul_precision("highest")
def _codes(grid: Grid, model: Model) -> Array:
    """On made-up inputs. They tell apart two modules whose variables have the same shapes."""
    codes, _ = model.network.apply(model.weights, model.statistics, _probe(grid, model))
    return np.concatenate([np.asarray(x, np.float32).ravel() for x in codes if x is not None])


@jax.enable_x64(True)
def _with_variables(grid: Grid, model: Model, tree: dict[str, Any]) -> Model:
    shapes, stored = model.network.shapes(grid, _probe(grid, model))[:2], tree.get("variables", {})
    wanted = _by_name(shapes)
    for name in sorted(wanted | stored):
        had, has = (x[name].shape if name in x else "absent" for x in (stored, wanted))
        if had != has:
            raise DcpError(f"{name} is {has} in this {model.network.name}, and {had} in the run")
    weights, statistics = jax.tree.unflatten(jax.tree.structure(shapes), map(stored.get, wanted))
    model = replace(model, weights=weights, statistics=statistics)
    codes, known = _codes(grid, model), tree["codes"]
    tolerance = _AGREEMENT * np.nan_to_num(abs(known), posinf=0).max(initial=0)
    if codes.shape != known.shape or not np.allclose(codes, known, 0, tolerance, equal_nan=True):
        raise DcpError(f"with the run's weights, this {model.network.name} gives other outputs")
    return model
