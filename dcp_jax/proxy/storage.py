"""A model as nested dictionaries of arrays, which is what a run folder stores."""

from typing import Any, get_args

import jax
import numpy as np

from dcp_jax.errors import DcpError
from dcp_jax.predictor.change_features import ChangeFeatures
from dcp_jax.predictor.laplacian import Laplacian
from dcp_jax.predictor.layout import Completion, Layout
from dcp_jax.predictor.model import Anchors, Model, Whitening
from dcp_jax.predictor.network import Features, Mlp
from dcp_jax.predictor.response import Response

VERSION = 2
_SHAPE = ("width", "depth", "rank", "anchors")
_PARTS: dict[str, Any] = {
    "anchors": Anchors,
    "whitening": Whitening,
    "change_features": ChangeFeatures,
}
_FLAGS = ("opens_limits", "ties_prices")  # false in a model that was stored without them


def model_to_tree(model: Model) -> dict[str, Any]:
    tree = {
        "version": VERSION,
        "completion": get_args(Completion).index(model.layout.completion),
        "network": {name: getattr(model.network, name) for name in _SHAPE},
        "features": vars(model.features),
        "weights": model.weights,
        "head": model.head,
        "log_kappa": model.log_kappa,
        "strengthened": model.layout.strengthened,
        "buses": model.layout.buses,
        "listed": dict(model.layout.listed),
        **{name: getattr(model, name) for name in _FLAGS},
    }
    for name in _PARTS:
        if (part := getattr(model, name)) is not None:
            tree[name] = vars(part)
    if model.response is not None:
        tree["response"] = vars(model.response) | {"factor": vars(model.response.factor)}
    if model.layout.flows is not None:
        tree["flows"] = np.stack([model.layout.flows.real, model.layout.flows.imag])
    return jax.tree.map(np.asarray, tree)


def model_from_tree(tree: dict[str, Any], source: str) -> Model:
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
    buses = np.asarray(tree.get("buses", ()), np.int64)
    optional: dict[str, Any] = {
        name: kind(**tree[name]) if name in tree else None for name, kind in _PARTS.items()
    }
    optional |= {name: bool(tree.get(name, False)) for name in _FLAGS}
    if stored := tree.get("response"):
        optional["response"] = Response(**stored | {"factor": Laplacian(**stored["factor"])})
    return Model(
        features=Features(**tree["features"]),
        weights=tree["weights"],
        head=tree["head"],
        log_kappa=tree["log_kappa"],
        layout=Layout(tree["listed"], completion, bool(tree["strengthened"]), flows, buses),
        network=Mlp(*(int(tree["network"][name]) for name in _SHAPE)),
        **optional,
    )
