"""The EDM training step (Karras et al. 2022), over all devices of all hosts.

`gradient` and `update` know nothing of devices. The replicated step and the sharded one differ only in how
the weights reach the first, and how its sums reach the second.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from cqtdiff_jax.accelerators import resolve_dtype
from cqtdiff_jax.models import Model
from cqtdiff_jax.models.binding import VARIABLES
from cqtdiff_jax.training.optimizers import Optimizer, learning_rate
from cqtdiff_jax.training.parallel import AXIS, Pmapped, Program, all_devices
from cqtdiff_jax.training.sharded import Sharded, Splitter

SIGMA_BINS = 6

Batch = dict[str, Any]


class Totals(NamedTuple):
    """Sums over the steps since the last line of the log. They stay on the devices until then."""

    loss: Float[Array, " bins"]
    examples: Float[Array, " bins"]
    grad_norm: Float[Array, ""]
    steps: Float[Array, ""]


class Sums(NamedTuple):
    """What some examples add to a step. Those of all passes and devices add up to the whole batch's."""

    grads: PyTree
    """Of their part of the mean loss."""
    loss: Float[Array, " bins"]
    examples: Float[Array, " bins"]
    """Their summed losses and their count, in each bin of σ."""
    change: PyTree
    """Their part of the mean change in the network's variables, such as its batch statistics."""


class TrainState(NamedTuple):
    """All that a run needs to go on. The position in the data and the noise both follow from `step`."""

    step: Int[Array, ""]
    params: PyTree
    ema: PyTree
    optimizer: PyTree
    skipped: Int[Array, ""]
    skipped_in_a_row: Int[Array, ""]
    totals: Totals


def initial_state(params: PyTree, optimizer_state: PyTree | None = None) -> TrainState:
    """The state before the first step, as NumPy arrays. The optimiser is Adam unless its state is given."""

    def zeros(*shape: int, dtype: type = np.float32) -> Any:
        return np.zeros(shape, dtype)

    if optimizer_state is None:
        mu, nu = (jax.tree.map(lambda leaf: zeros(*leaf.shape), params) for _ in range(2))
        optimizer_state = optax.ScaleByAdamState(zeros(dtype=np.int32), mu, nu)
    step, skipped, in_a_row = (zeros(dtype=np.int32) for _ in range(3))
    params, ema = (jax.tree.map(np.array, params) for _ in range(2))
    totals = Totals(zeros(SIGMA_BINS), zeros(SIGMA_BINS), zeros(), zeros())
    return TrainState(step, params, ema, optimizer_state, skipped, in_a_row, totals)


def sigma_edges(noise: ConfigDict) -> Float[np.ndarray, " bins_plus_1"]:
    return np.geomspace(noise.sigma_min, noise.sigma_max, SIGMA_BINS + 1)


def ema_rate(step: Int[Array, "*steps"] | int, config: ConfigDict) -> Float[Array, "*steps"]:
    return jnp.minimum(step * (config.batch_size / max(config.ema.rampup_examples, 1)), config.ema.rate)


def draw_noise(
    key: PRNGKeyArray, places: Int[Array, " batch"], length: int
) -> tuple[Float[Array, " batch"], Float[Array, "batch length"]]:
    """A uniform u and a normal ε for each example, from its place in the whole batch."""

    def draw(place: Int[Array, ""]) -> tuple[Array, Array]:
        u_key, eps_key = jax.random.split(jax.random.fold_in(key, place))
        return jax.random.uniform(u_key), jax.random.normal(eps_key, (length,))

    return jax.vmap(draw)(places)


def gradient(
    model: Model,
    config: ConfigDict,
    step: Array,
    batch: Batch,
    places: Array,
    fetch_again: Callable[[Array], PyTree] | None = None,
) -> Sums:
    """Of the loss on the examples at these places of the batch, at the weights of `model`.

    `fetch_again(loss)` gives the same weights anew, so that the backward pass need not keep the first ones.
    """
    key, counted = jax.random.fold_in(jax.random.key(config.seed), step), places < config.batch_size
    u, eps = draw_noise(key, places % config.batch_size, model.length)
    sigma = model.recipe.sigma(u, config.noise)
    keys = jax.vmap(lambda place: jax.random.split(jax.random.fold_in(key, place), 3)[2])(places)

    def loss_of(params: PyTree) -> tuple[Array, tuple[Array, PyTree]]:
        losses, variables = model.replace(params=params).training_loss(batch, sigma, eps, keys)
        return (counted * losses).sum() / config.batch_size, (counted * losses, variables)

    forward: tuple[Any, ...] = jax.vjp(loss_of, model.params, has_aux=True)  # type: ignore[call-overload]
    loss, pull_back, (losses, variables) = forward
    if fetch_again:  # The leaves of `pull_back` are the arrays that the forward pass has kept for it.
        pairs = zip(jax.tree.leaves(model.params), jax.tree.leaves(fetch_again(loss)), strict=True)
        anew = {id(first): second for first, second in pairs}
        pull_back = jax.tree.map(lambda kept: anew.get(id(kept), kept), pull_back)
    (grads,) = pull_back(jnp.ones_like(loss))
    bins = jax.nn.one_hot((sigma[:, None] >= sigma_edges(config.noise)[1:-1]).sum(1), SIGMA_BINS)
    by_sigma = (jnp.stack([losses, counted])[:, :, None] * bins).sum(1)
    change = optax.tree.sub(variables, model.params.get(VARIABLES, {}))
    return Sums(grads, by_sigma[0], by_sigma[1], optax.tree.scale(counted.sum() / config.batch_size, change))


def update(
    state: TrainState, sums: Sums, optimizer: Optimizer, config: ConfigDict
) -> tuple[TrainState, Array]:
    """The next state and the loss, from the sums of the whole batch. A non-finite step changes no weight.

    `optax.apply_if_finite` cannot do the skipping. Stored workdirs keep their counts outside the optimiser's
    state, it would hold back neither the EMA nor the variables, and in the end it lets a bad step through.
    """
    loss = sums.loss.sum() / config.batch_size
    grads, grad_norm = _clipped(sums.grads, config.optimizer.clip_norm)
    finite = jnp.isfinite(loss) & jnp.isfinite(grad_norm)

    rate = learning_rate(state.step, config)
    params, moments = optimizer.step(state.params, state.optimizer, grads, rate, loss)
    if sums.change:
        params = params | {VARIABLES: optax.tree.add(state.params[VARIABLES], sums.change)}
        finite &= jnp.isfinite(optax.tree.max(jax.tree.map(jnp.abs, sums.change)))
    # Chosen before the EMA reads them, so that one pass over the memory does the whole update.
    params = optax.tree.where(finite, params, state.params)
    # Written as a difference, a weight that does not move keeps its exact value.
    ema = optax.tree.add_scale(state.ema, 1 - ema_rate(state.step, config), optax.tree.sub(params, state.ema))

    logged = state.step % config.log_every == 0
    totals = optax.tree.where(logged, optax.tree.zeros_like(state.totals), state.totals)
    with_step = optax.tree.add(totals, Totals(sums.loss, sums.examples, grad_norm, jnp.float32(1)))
    taken = TrainState(state.step, params, ema, moments, state.skipped, jnp.int32(0), with_step)
    skipped = state._replace(
        params=params, skipped=state.skipped + 1, skipped_in_a_row=state.skipped_in_a_row + 1, totals=totals
    )
    return optax.tree.where(finite, taken, skipped)._replace(step=state.step + 1), loss


def _clipped(grads: PyTree, limit: float) -> tuple[PyTree, Float[Array, ""]]:
    """The clipped gradients, and their norm before it.

    Clipping is not chained to the optimiser, whose stored arrays are named by their places in its chain.
    """
    leaves, structure = jax.tree.flatten(grads)
    # On a TPU each array's norm is an operation of its own, so the hundreds of biases and gains go in stacks.
    groups = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        groups[leaf.shape if leaf.ndim == 1 else place].append(place)
    stacks = [jnp.stack([leaves[place] for place in group]) for group in groups.values()]
    clipped, _ = optax.clip_by_global_norm(limit).update(stacks, optax.EmptyState())
    for group, stack in zip(groups.values(), clipped, strict=True):
        for row, place in enumerate(group):
            leaves[place] = stack[row]
    return jax.tree.unflatten(structure, leaves), optax.tree.norm(stacks)


def make_train_step(model: Model, config: ConfigDict, devices: Sequence[Any] | None = None) -> Program:
    """`(state, batch, places) -> (state, loss)`. The state is donated, and replicated or sharded.

    `batch` and `places` lead with the axes [devices, passes, examples]. `model`'s weights are not used.
    """
    dtype = resolve_dtype(config.compute.dtype, devices[0] if devices else None)
    devices = devices or all_devices()
    model = model.with_options(dtype=dtype, remat=config.compute.remat)
    optimizer = Optimizer(config, model.params)
    on_cpu_hosts = any(device.platform == "cpu" and device.process_index for device in devices)

    def replicated_step(state: TrainState, batch: Batch, places: Array) -> tuple[TrainState, Array]:
        def one_pass(inputs: tuple[Batch, Array]) -> Sums:
            return gradient(model.replace(params=state.params), config, state.step, *inputs)

        sums = _sum_over_passes(one_pass, (batch, places))
        return update(state, _sum_over_devices(sums, as_one_array=on_cpu_hosts), optimizer, config)

    if not config.compute.shard_state:
        return Pmapped(replicated_step, devices, donate=True)
    split = Splitter(devices)

    def sharded_step(state: TrainState, batch: Batch, places: Array) -> tuple[TrainState, Array]:
        sums = _sharded_sums(model, config, split, on_cpu_hosts)(state.params, state.step, batch, places)
        return update(state, sums, optimizer, config)

    return Sharded(sharded_step, split, donate=True)


def _sharded_sums(
    model: Model, config: ConfigDict, split: Splitter, on_cpu_hosts: bool
) -> Callable[..., Sums]:
    """`(weights, step, batch, places) -> sums` of the whole batch. Gradients are split as weights are."""
    specs = Sums._make([jax.tree.map(split.spec, model.params), jax.P(), jax.P(), jax.P()])

    def on_device(parts: PyTree, step: Array, batch: Batch, places: Array) -> Sums:
        def gathered_after(earlier: Array) -> PyTree:
            # Without the barrier, XLA would gather once for all passes, and keep every weight whole.
            return split.gather(jax.lax.optimization_barrier((parts, earlier))[0], model.params)

        def one_pass(inputs: tuple[Batch, Array]) -> Sums:
            weights = gathered_after(inputs[1]) if len(places) > 1 else split.gather(parts, model.params)
            again = gathered_after if config.compute.remat else None
            sums = gradient(model.replace(params=weights), config, step, *inputs, again)
            return sums._replace(grads=split.sum_into_parts(sums.grads))

        sums = _sum_over_passes(one_pass, (batch, places))
        whole = jax.tree.map(lambda spec, grad: None if spec else grad, specs.grads, sums.grads)
        summed = _sum_over_devices(sums._replace(grads=whole), as_one_array=on_cpu_hosts)
        grads = jax.tree.map(lambda part, total: part if total is None else total, sums.grads, summed.grads)
        return summed._replace(grads=grads)

    return split.on_each_device(on_device, model.params, specs)


def _sum_over_devices(tree: PyTree, as_one_array: bool) -> PyTree:
    """Between CPU hosts, each array is a round trip of its own, and a network has hundreds."""
    if not as_one_array:
        return jax.lax.psum(tree, AXIS)
    flat, unravel = ravel_pytree(tree)
    return unravel(jax.lax.psum(flat, AXIS))


def _sum_over_passes(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Add up `function` over the leading axis of `inputs`, one at a time."""
    first = jax.tree.map(lambda leaf: leaf[0], inputs)
    if len(jax.tree.leaves(inputs)[0]) == 1:
        return function(first)
    zeros = optax.tree.zeros_like(jax.eval_shape(function, first))
    return jax.lax.scan(lambda total, part: (optax.tree.add(total, function(part)), None), zeros, inputs)[0]
