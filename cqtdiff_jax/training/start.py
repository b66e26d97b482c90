"""Where a run starts: at its workdir's latest checkpoint, from another model, or from random weights."""

import contextlib
import copy
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree
from ml_collections import ConfigDict

from cqtdiff_jax.accelerators import resolve_dtype
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import Model, ModelConfig, init_model, load_model
from cqtdiff_jax.models.binding import RECIPE
from cqtdiff_jax.models.model import parameter_shapes
from cqtdiff_jax.models.networks import builder_of
from cqtdiff_jax.models.storage.buckets import reaching
from cqtdiff_jax.models.storage.workdir import read_run, saved_steps
from cqtdiff_jax.training import hosts
from cqtdiff_jax.training.checkpoints import restore
from cqtdiff_jax.training.config import FOURIER_SCALE
from cqtdiff_jax.training.optimizers import Optimizer, is_papers_adam
from cqtdiff_jax.training.sharded import Splitter
from cqtdiff_jax.training.shared_cache import seen_by_all
from cqtdiff_jax.training.step import TrainState, initial_state
from cqtdiff_jax.training.workdir import check_fit


def with_model(config: ConfigDict, model: dict) -> ConfigDict:
    """A copy of `config` with other model settings."""
    config = copy.deepcopy(config)
    config.model = ConfigDict(ModelConfig.from_dict(model).to_dict(every_field=True))
    return config


def with_dtype(config: ConfigDict, dtype: str) -> ConfigDict:
    """A copy of `config` in which `dtype` takes the place of "auto"."""
    config = copy.deepcopy(config)
    if config.compute.dtype == "auto":
        config.compute.dtype = resolve_dtype(dtype)
    return config


def weightless_model(config: ConfigDict) -> Model:
    """The model, with only the shapes of its weights."""
    model_config = ModelConfig.from_dict(config.model.to_dict())
    return Model(parameter_shapes(model_config), model_config)


def state_shapes(config: ConfigDict) -> TrainState:
    """The state, with only the shapes of its weights, EMA and optimiser's state."""
    weights = weightless_model(config).params
    return initial_state({}, Optimizer(config, weights).state_shapes())._replace(params=weights, ema=weights)


def blank_state(config: ConfigDict) -> TrainState:
    """A state of the right shapes."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state_shapes(config))


def first_state(config: ConfigDict, params: PyTree) -> TrainState:
    """The state of a run that starts from these weights."""
    return initial_state(params, None if is_papers_adam(config) else Optimizer(config, params).init(params))


def stored_start(config: ConfigDict, workdir: Path) -> tuple[ConfigDict, TrainState | None]:
    """The config with its model and dtype settled, and the first state, unless that is random weights.

    A sharded run's checkpoint is left to `stored_parts`.
    """
    inherits = config.init_from and not config.init_weights_only
    if saved_steps(workdir):
        stored = read_run(workdir)["config"]
        config = with_dtype(config, stored["compute"]["dtype"])  # "auto" changes no run half-way.
        if inherits:  # The model that the run began with may be gone by now.
            config = with_model(config, stored["model"])
        check_fit(workdir, config)
        return config, None if config.compute.shard_state else restore(workdir, state_shapes(config))
    config = with_dtype(config, "auto")
    if not config.init_from:
        return config, None
    model = load_model(config.init_from)
    if inherits:
        config = with_model(config, model.config.to_dict())
    params, wanted = dict(model.params), weightless_model(config)
    if wanted.config.recipe != model.config.recipe:  # A recipe's own weights mean nothing to another.
        params.pop(RECIPE, None)
        if own := wanted.recipe.initial_weights(_first_key(config)):
            params[RECIPE] = own
    if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, wanted.params):
        raise InputError(
            f"the weights of {config.init_from} do not fit config.model; unset init_weights_only"
        )
    return config, first_state(config, params)


def stored_parts(config: ConfigDict, workdir: Path) -> TrainState | None:
    """A sharded run's latest checkpoint, if it has one, on the devices. Every host calls this."""
    if hosts.count() > 1 and not seen_by_all(workdir):
        raise InputError(
            f"with compute.shard_state every host saves its own part, but not all can read {workdir}; "
            "give a --workdir on shared storage, or a gs:// URL"
        )
    with hosts.failing_together(), reaching(workdir):
        steps = saved_steps(workdir)
    hosts.require_same("list of checkpoints", steps)
    with hosts.failing_together(), reaching(workdir):
        return restore(workdir, state_shapes(config), Splitter()) if steps else None


def in_host_memory(config: ConfigDict) -> contextlib.AbstractContextManager[None]:
    """Where to make a sharded run's first state, for which one accelerator may have no room."""
    if config.compute.shard_state:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave out the CPU.
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def random_start(config: ConfigDict) -> TrainState:
    params = init_model(ModelConfig.from_dict(config.model.to_dict()), _first_key(config)).params
    if builder_of(config.model.network) is None and "embedding" in params:
        params["embedding"]["frequencies"] *= config.init.fourier_scale / FOURIER_SCALE
    return first_state(config, params)


def _first_key(config: ConfigDict) -> jax.Array:
    """The noise comes from the seed's key with a step folded in, and no step reaches this number."""
    return jax.random.fold_in(jax.random.key(config.seed), np.uint32(2**31))
