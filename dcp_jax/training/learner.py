"""The self-supervised training step: ascend the bound itself."""

import math
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dcp_jax.completion.soc import bus_pairs
from dcp_jax.grid.model import Array, Grid
from dcp_jax.loads.batch import Batch
from dcp_jax.predictor.basis import expand
from dcp_jax.predictor.graph import LocalHead
from dcp_jax.predictor.laplacian import Laplacian, factor_laplacian
from dcp_jax.predictor.layout import Layout
from dcp_jax.predictor.model import Anchors, Model, Whitening, codes_of, forward
from dcp_jax.predictor.modules import as_network
from dcp_jax.predictor.network import Mlp
from dcp_jax.training import optimizer as soap
from dcp_jax.training.paces import least_paces, paces_at
from dcp_jax.training.scales import unit_response
from dcp_jax.training.task import Task, ascent, first_outputs, softness_at
from dcp_jax.xla.compiling import quick_jit
from dcp_jax.xla.indexing import take_rows

ROUND = 20  # steps whose loads are drawn together
_SAMPLE = 64  # instances that show how large the raw outputs are


class HeadBlocks(NamedTuple):
    """The head's raw outputs in blocks, each a region of the grid that SOAP rotates on its own."""

    position: Array  # (outputs + 1,) of each raw output among the blocks' columns
    number: int
    size: int

    def unpack(self, stack: Array) -> Array:
        """(number, rows, size) -> (outputs + 1, rows)"""
        return take_rows(stack.mT.reshape(self.number * self.size, -1), self.position)

    def packed(self, values: Array) -> Array:
        """(outputs + 1,) -> (number, size), with ones as padding."""
        stack = np.ones(self.number * self.size, np.float32)
        stack[self.position] = values
        return stack.reshape(self.number, self.size)


def arrange(grid: Grid, layout: Layout, laplacian: Laplacian | None, largest: int) -> HeadBlocks:
    """Cut the elimination tree's depth-first order into equal blocks; `largest` 0 gives one."""
    place = np.arange(grid.n_bus) if laplacian is None else np.argsort(laplacian.order)
    voltage = place[: layout.voltages(grid)]
    if layout.completion == "soc":
        pairs = bus_pairs(grid.topology)
        voltage = np.maximum(place[pairs.first], place[pairs.second])
    # Limits and the system price act on the whole grid, like the last buses to be eliminated.
    shared = np.full(layout.size(grid) - 2 * grid.n_bus - len(voltage) + 1, -1)
    order = np.argsort(np.concatenate([place, place, voltage, shared]), kind="stable")
    count = -(-len(order) // largest) if largest else 1
    return HeadBlocks(np.argsort(order), count, -(-len(order) // count))


class State(NamedTuple):
    matrices: dict[str, Any]  # "weights" of the network, and the raw "head" as a stack of blocks
    log_kappa: Array
    optimizer: Any  # of the matrices
    kappa_optimizer: Any
    moments: soap.Moments | None
    response: tuple[Array, Array] | None  # raw weights and gains
    response_optimizer: Any
    statistics: Any  # of the network


class Schedule(NamedTuple):
    rate: Array  # 0 past the last step
    softness: Array | None  # $/h
    step: Array  # which seeds the network's random numbers


class Learner:
    """Trains one model. Its state is a value, and a step's batch depends on (seed, step) alone."""

    def __init__(self, task: Task, layout: Layout, anchors: Anchors | None) -> None:
        self.source, self.recipe, self.scales, self.seed, network, self._earlier = task
        self.task, self.grid = task, task.grid
        self.layout, self.anchors = layout, anchors
        grid, recipe = task.grid, task.recipe
        mixed = 0 if anchors is None else len(anchors.intercept)
        self._network = network or as_network(Mlp(recipe.width, recipe.depth, recipe.rank, mixed))
        self._probe = self._network.probe(grid, task.scales.feature_count, mixed)
        self._shapes, _, codes = self._network.shapes(grid, self._probe)
        self._flat, self._local = codes.widths
        self._laplacian = factor_laplacian(grid) if recipe.smooth_prices else None
        self._blocks = arrange(grid, layout, self._laplacian, recipe.block)
        responds = recipe.response_rate and layout.completion == "cholesky"
        self._response = unit_response(grid, task.scales) if responds else None
        self._adam = optax.scale_by_adam(0.9, 0.99, eps=1e-12)
        self._optimizer = soap.scale_by_soap(recipe.longest) if recipe.block else self._adam
        devices = jax.devices()
        count = max(k for k in range(1, len(devices) + 1) if recipe.batch_size % k == 0)
        mesh = Mesh(np.array(devices[:count]), ("batch",))
        whole, split = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in ((), ("batch",)))
        self._whole = whole
        self.step = quick_jit(self._step, in_shardings=(whole, split, whole), out_shardings=whole)
        self._compiled_model = quick_jit(self._whole_model)
        self._compiled_raw = quick_jit(self._raw)
        self._sample = self.source.sample(_SAMPLE)

    def initial_state(self) -> State:
        recipe, blocks = self.recipe, self._blocks
        initial = quick_jit(partial(self._network.init, inputs=self._probe))
        weights, statistics = jax.device_get(initial(jax.random.key(self.seed)))
        shape = blocks.number, self._local + self._flat + 1, blocks.size
        matrices = {"weights": soap.as_matrices(weights), "head": np.zeros(shape, np.float32)}
        log_kappa = np.full(self.grid.n_bus, math.log(recipe.kappa))
        if self.anchors is not None and self.anchors.floors is not None:
            log_kappa = np.log(self.anchors.floors)
        units = self._response
        response = (np.zeros_like(units.weights), np.zeros_like(units.gains)) if units else None
        optimizer = self._optimizer.init(matrices)
        if recipe.paces and recipe.block:
            optimizer.right["head"] *= blocks.packed(least_paces(self.task, self.layout))[..., None]
        return State(
            matrices,
            log_kappa,
            optimizer,
            self._adam.init(log_kappa),
            soap.no_moments(matrices, recipe.longest) if recipe.block else None,
            response,
            response and self._adam.init(response),
            statistics,
        )

    def model(self, state: State) -> Model:
        """Of any state by one program: JAX would compile again for arrays that are placed anew."""
        return self._compiled_model(jax.device_put(state._replace(moments=None), self._whole))

    def advance(self, state: State, step: int, setbacks: int = 0) -> tuple[State, Array]:
        """Run the round that starts at `step`; also return the bounds of its instances.

        Each of the training's `setbacks` lowers the rate.
        """
        moments, state = state.moments, jax.device_put(state._replace(moments=None), self._whole)
        bounds, observed = [], []
        for k, inputs in enumerate(self.round_inputs(step, setbacks)):
            stepped, bound, gradient = self.step(state, *inputs)
            state = stepped._replace(optimizer=soap.with_bases(stepped.optimizer, state.optimizer))
            bounds.append(bound)
            if k % self.recipe.observed == 0:
                observed.append(gradient)
        optimizer, rounds = state.optimizer, step // ROUND + 1
        if moments is not None:
            gradients = jax.tree.map(lambda *g: np.stack(g), *observed)
            moments = soap.observe(moments, gradients)
            # The bases change quickly at first.
            if rounds in (1, 2, 4) or rounds % self.recipe.refresh == 0:
                optimizer, moments = soap.refresh(optimizer, moments, self._paces(state))
        return state._replace(optimizer=optimizer, moments=moments), np.concatenate(bounds)

    def round_inputs(self, step: int, setbacks: int = 0) -> list[tuple[Batch, Schedule]]:
        recipe, rng = self.recipe, np.random.default_rng([self.seed, self._earlier + step])
        drawn = self.source.draw(ROUND * recipe.batch_size, rng)
        batches = jax.tree.map(lambda x: x.reshape(ROUND, recipe.batch_size, x.shape[1]), drawn)
        steps = step + np.arange(ROUND)
        done = np.minimum(steps / recipe.steps, 1)
        warm = np.minimum((steps + 1) / min(recipe.warm_up, recipe.steps / 4), 1)
        # The gap falls with the rate to the very end, because kinks make noise first-order.
        rate = recipe.learning_rate * warm * (1 - done) * recipe.caution**setbacks
        softness = softness_at(self.task, done)
        inputs = batches, Schedule(rate.astype(np.float32), softness, self._earlier + steps)
        return [jax.tree.map(itemgetter(k), inputs) for k in range(ROUND)]

    def _paces(self, state: State) -> dict[str, Array]:
        if not self.recipe.paces:
            return {}
        raw = self._compiled_raw(state._replace(optimizer=None), self._sample)
        return {"head": self._blocks.packed(paces_at(self.task, self.layout, raw))}

    def _raw(self, state: State, batch: Batch) -> Array:
        """(outputs + 1, batch) what the head makes of the network's code, before `expand`."""
        model = self._model(state)
        head = self.recipe.unit * self._blocks.unpack(state.matrices["head"])[:, self._local :]
        return head[:, :-1] @ codes_of(self.grid, model, *batch).T + head[:, -1:]

    def _whole_model(self, state: State) -> Model:
        model = self._model(state)
        if not self.recipe.block:
            return model
        length = soap.stiffness(state.optimizer.adam.nu["head"]) ** -0.5
        directions = state.optimizer.right["head"] * length
        return replace(model, whitening=Whitening(directions, self._blocks.position))

    def _model(self, state: State) -> Model:
        grid, layout, price = self.grid, self.layout, self.scales.unit_price
        raw = self.recipe.unit * self._blocks.unpack(state.matrices["head"]).astype(float)
        head = expand(grid, layout, self._laplacian, raw[:, self._local :], price)
        head = head.at[:, -1].add(first_outputs(self.task, layout, self.anchors is not None))
        features, of_changes = jax.tree.map(
            jnp.asarray, (self.scales.features, self.scales.change_features)
        )
        weights = soap.shaped_like(state.matrices["weights"], self._shapes)
        model = Model(features, weights, head, state.log_kappa, layout, self.anchors, self._network)
        if self._local:
            own = raw[:, : self._local].astype(jnp.float32)
            model = replace(model, local_head=LocalHead(own, jnp.array(price), self._laplacian))
        if (unit := self._response) and state.response:
            weights, gains = unit.weights * state.response[0], 1 + state.response[1]
            model = replace(model, response=replace(unit, weights=weights, gains=gains))
        return replace(model, change_features=of_changes, statistics=state.statistics)

    def _step(self, state: State, batch: Batch, schedule: Schedule) -> tuple:
        """(state without SOAP's bases, bounds, gradient)"""
        rate, key = schedule.rate, jax.random.fold_in(jax.random.key(self.seed), schedule.step)

        def outputs_of(matrices: dict[str, Any], response: Any) -> tuple[Array, Any]:
            model = self._model(state._replace(matrices=matrices, response=response))
            return forward(self.grid, model, *batch, key)

        outputs, through_network, statistics = jax.vjp(
            outputs_of, state.matrices, state.response, has_aux=True
        )
        bounds, on_outputs, on_kappa = ascent(
            self.task, self.layout, outputs, batch, state.log_kappa, schedule.softness
        )
        gradient, on_response = through_network(on_outputs)
        change, optimizer = self._optimizer.update(gradient, state.optimizer)
        if decay := self.recipe.decay:
            weights = state.matrices["weights"]
            change["weights"] = optax.tree.add_scale(change["weights"], -decay, weights)
        if self._network.is_ours:  # another network's inputs are scaled up instead
            change["weights"]["input"]["kernel"] *= self.recipe.input_rate
        kappa_change, kappa_optimizer = self._adam.update(on_kappa, state.kappa_optimizer)
        response, response_optimizer = state.response, state.response_optimizer
        if response is not None:
            step, response_optimizer = self._adam.update(on_response, response_optimizer)
            response = optax.tree.add_scale(response, self.recipe.response_rate * rate, step)
        log_kappa = state.log_kappa + self.recipe.kappa_rate * rate * kappa_change
        matrices = optax.tree.add_scale(state.matrices, rate, change)
        log_kappa = jnp.clip(log_kappa, *map(math.log, self.recipe.kappa_range))
        optimizer = soap.with_bases(optimizer, None)
        of_response = response, response_optimizer
        state = State(
            matrices, log_kappa, optimizer, kappa_optimizer, None, *of_response, statistics
        )
        return state, jnp.minimum(bounds, self.scales.cap), gradient
