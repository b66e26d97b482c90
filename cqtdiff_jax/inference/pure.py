"""Inpainting a batch of windows as one pure function, for a user's own `jit`, `vmap`, `grad` and meshes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from cqtdiff_jax.diffusion.degradations import time_mask
from cqtdiff_jax.diffusion.edm import Signals
from cqtdiff_jax.diffusion.kriging import interpolator
from cqtdiff_jax.diffusion.samplers import State
from cqtdiff_jax.diffusion.variant import Variant, VariantLike, load_variant, shortened
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.inference.problems.gaps import gap_problem, inner_fade
from cqtdiff_jax.inference.runner import take_steps
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.sharding import by_example, varying_together


def inpaint_windows(
    model: Model, audio: ArrayLike, known: ArrayLike, seeds: ArrayLike, variant: VariantLike = None
) -> Float[Array, "batch length"]:
    """Fill the gaps in a batch of windows. It is pure, and each row depends on its own inputs alone.

    Args:
        model: As `load_model` returns it. A hinted one calls back to the host, and so has no gradient.
        audio: Floats [batch, model.length] at the model's rate, and at any level. The gaps may hold anything.
        known: Booleans of that shape, False in the gaps. Known samples are returned bit for bit.
        seeds: An integer or a key for each row.
        variant: A `Variant`, or whatever `load_variant` takes. The default is the model's own.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, as load_model(name) returns; got {model!r:.60}")
    if not any(isinstance(seed, Array) for seed in jax.tree.leaves(seeds)):
        seeds = np.asarray(seeds)  # JAX would refuse Python's integers from 2³¹ up.
    audio, known, seeds = jnp.asarray(audio), jnp.asarray(known), jnp.asarray(seeds)
    _check(model, audio, known, seeds)
    variant = shortened(load_variant(variant, model), model.recipe.defaults)
    if np.ndim(variant.sigmas) != 1:
        raise InputError(f"variant.sigmas has shape {list(np.shape(variant.sigmas))}; sweep it with jax.vmap")
    return _inpaint(model, variant, audio, known, seeds) if len(audio) else audio


def _check(model: Model, audio: Array, known: Array, seeds: Array) -> None:
    if audio.ndim != 2 or audio.shape[1] != model.length:
        raise InputError(
            f"audio must have shape [batch, {model.length}], this model's window; got {list(audio.shape)}. "
            "For a recording of any length, use `inpaint`"
        )
    if not jnp.issubdtype(audio.dtype, jnp.floating):
        raise InputError(f"audio must hold floats, not {audio.dtype}")
    if known.shape != audio.shape or known.dtype != bool:
        raise InputError(
            f"known must be boolean, False in the gaps, and of the audio's shape {list(audio.shape)}; "
            f"got {known.dtype}{list(known.shape)}"
        )
    is_seed = any(jnp.issubdtype(seeds.dtype, kind) for kind in (jnp.integer, jax.dtypes.prng_key))
    if seeds.shape != audio.shape[:1] or not is_seed:
        raise InputError(
            f"seeds must hold an integer for each row, [{len(audio)}]; got {seeds.dtype}{list(seeds.shape)}"
        )


@jax.jit
def _inpaint(model: Model, variant: Variant, audio: Array, known: Array, seeds: Array) -> Array:
    numbers = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), variant)
    return by_example(_inpaint_rows, (model, numbers), (audio, known, seeds))


def _inpaint_rows(shared: tuple[Model, Variant], rows: Any) -> Array:
    (model, variant), (audio, known, seeds) = varying_together((shared, rows))
    given = jnp.where(known, audio, 0).astype(jnp.promote_types(audio.dtype, jnp.float32))
    # A fill scales with its window. At a peak of 1, no square leaves float32's range.
    peak = lax.stop_gradient(jnp.abs(given).max(1, keepdims=True))
    given = (given / jnp.where(peak > 0, peak, 1)).astype(jnp.float32)

    problems, decode = gap_problem(model, variant, given, known, seeds, _estimate)
    state = State(jnp.zeros_like(given), jnp.zeros_like(given), jnp.zeros_like(variant.sigmas[0]))
    state = take_steps(time_mask, model, variant, 0, len(variant.sigmas) - 1, problems, state)
    filled = decode(state.x, inner_fade(known, model.sample_rate))
    return jnp.where(known, audio, (filled * peak).astype(audio.dtype))


def _estimate(windows: Signals, known: Bool[Array, "batch length"]) -> Signals:
    """Takes the place of Janssen's method, which cannot be traced."""
    return interpolator(known)(windows, None)
