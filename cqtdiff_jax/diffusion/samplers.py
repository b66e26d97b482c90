"""Samplers. Each is one step, `(denoiser, x, step) -> (next x, x̂)`, and `sample` scans it over a schedule.

Equations have the numbers that Moliner and Välimäki give them (docs/paper.md).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from cqtdiff_jax.diffusion.checks import check_arguments, same_shape, takes_noise
from cqtdiff_jax.diffusion.edm import Denoiser, Signals
from cqtdiff_jax.errors import InputError

Scalar = Float[Array, ""]
Schedule = Float[Array | np.ndarray, " steps_plus_1"]

Noise = Callable[[ArrayLike, ArrayLike], Signals]
"""Unit Gaussian noise as a function of (step, draw). Step −1 is the start, and draw 0 the churn's."""

_DENOISERS_DRAW = 2**31 - 1  # No sampler counts this far.


class Step(NamedTuple):
    """What a sampler knows besides x."""

    sigma: Scalar
    """The noise in x now, churn included."""
    sigma_next: Scalar
    """The noise to arrive at; 0 in the last step."""
    previous_sigma: Scalar
    """`sigma` of the step before; 0 in the first step."""
    previous_denoised: Signals
    """The x̂ that the step before returned."""
    noise: Callable[[ArrayLike], Signals]
    """`noise(n)` is this step's n-th draw of unit Gaussian noise, n = 0, 1, …"""


Sampler = Callable[[Denoiser, Signals, Step], tuple[Signals, Signals]]


class State(NamedTuple):
    """Where sampling stands after a step. A trajectory has the steps along a first axis."""

    x: Signals
    denoised: Signals
    sigma: Scalar
    """The σ at which `denoised` was estimated."""


def euler(denoiser: Denoiser, x: Signals, step: Step) -> tuple[Signals, Signals]:
    """First order, one evaluation a step (DDIM)."""
    denoised = denoiser(x, step.sigma)
    return denoised + step.sigma_next / step.sigma * (x - denoised), denoised


def ancestral(denoiser: Denoiser, x: Signals, step: Step) -> tuple[Signals, Signals]:
    """First order, one evaluation a step: a draw of the next x, given this one and x̂ (DDPM)."""
    denoised, kept = denoiser(x, step.sigma), (step.sigma_next / step.sigma) ** 2
    return denoised + kept * (x - denoised) + step.sigma_next * jnp.sqrt(1 - kept) * step.noise(0), denoised


def heun(denoiser: Denoiser, x: Signals, step: Step) -> tuple[Signals, Signals]:
    """The paper's solver of eq. 1 and 2, with two evaluations a step but the last (EDM's algorithm 2)."""
    h = step.sigma_next - step.sigma

    # The two slopes come from a scan, so the denoiser is compiled once. At σ = 0 the first is used twice.
    def slope(d: Signals, stage: tuple[Scalar, Scalar]) -> tuple[Signals, Signals]:
        sigma, advance = stage
        at = x + advance * d
        d = lax.cond(sigma > 0, lambda: (at - denoiser(at, sigma)) / sigma, lambda: d)
        return d, d

    stages = jnp.stack([step.sigma, step.sigma_next]), jnp.stack([0.0, h])
    _, slopes = lax.scan(slope, jnp.zeros_like(x), stages)
    d, d_next = slopes
    return x + h * (d + d_next) / 2, x - step.sigma * d


def dpmpp_2m(denoiser: Denoiser, x: Signals, step: Step) -> tuple[Signals, Signals]:
    """Second order from one evaluation a step: DPM-Solver++ 2M (Lu et al. 2022, algorithm 2)."""
    denoised = denoiser(x, step.sigma)
    multistep = (step.previous_sigma > step.sigma) & (step.sigma_next > 0)
    h = jnp.log(step.sigma / jnp.where(multistep, step.sigma_next, step.sigma))
    h_before = jnp.log(jnp.where(multistep, step.previous_sigma / step.sigma, 2.0))
    target = denoised + h / (2 * h_before) * (denoised - step.previous_denoised)
    return target + step.sigma_next / step.sigma * (x - target), denoised


def repaint(denoiser: Denoiser, x: Signals, step: Step, repeats: int = 3) -> tuple[Signals, Signals]:
    """Takes each Euler step `repeats` times, with the noise put back in between (Lugmayr et al. 2022)."""
    lost = jnp.sqrt(step.sigma**2 - step.sigma_next**2)

    def again(n: Array, carry: tuple[Signals, Signals]) -> tuple[Signals, Signals]:
        return euler(denoiser, carry[0] + jnp.where(n > 0, lost, 0) * step.noise(n), step)

    return lax.fori_loop(0, repeats, again, (x, x))


SAMPLERS: dict[str, Sampler] = {
    "heun": heun,
    "euler": euler,
    "ancestral": ancestral,
    "dpmpp_2m": dpmpp_2m,
    "repaint": repaint,
}


def gaussian_noise(seeds: ArrayLike, length: int) -> Noise:
    """Noise for a batch in which each example depends on its own integer seed, or key, alone."""
    keys = jnp.asarray(seeds)
    if keys.ndim != 1:
        raise InputError(f"expected one seed or key for each example, [batch]; got shape {list(keys.shape)}")
    if not jnp.issubdtype(keys.dtype, jax.dtypes.prng_key):
        keys = jax.vmap(jax.random.key)(keys)

    def one(key: Array, step: ArrayLike, draw: ArrayLike) -> Array:
        return jax.random.normal(
            jax.random.fold_in(jax.random.fold_in(key, step + 1), draw), (length,), jnp.float32
        )

    return lambda step, draw: jax.vmap(one, (0, None, None))(keys, step, draw)


def churn_factor(churn: ArrayLike, steps: ArrayLike) -> Scalar:
    """γ of Algorithm 1: the share by which each step first raises σ."""
    return jnp.minimum(churn / (steps + 1), 2**0.5 - 1)


def sample(
    sampler: Sampler,
    denoiser: Denoiser,
    sigmas: Schedule,
    noise: Noise,
    *,
    churn: ArrayLike = 0.0,
    start: Float[Array, "... length"] | float = 0.0,
    trajectory: bool = False,
) -> Any:
    """Go from `start` plus noise of σ_0 down the schedule. Returns x, or (x, `State`s) with `trajectory`.

    With `heun` and a denoiser from `guidance`, this is the paper's Algorithm 1.
    """
    check_arguments("sampler", sampler)
    if np.ndim(sigmas) != 1 or len(sigmas) < 2:
        raise InputError(f"a schedule is a falling array [steps + 1]; got shape {list(np.shape(sigmas))}")
    if not isinstance(sigmas, jax.core.Tracer) and (np.diff(np.asarray(sigmas)) > 0).any():
        raise InputError("a schedule is a falling array, as `schedule` returns; this one rises")
    if not callable(noise):
        raise InputError("noise must be a function of (step, draw), as gaussian_noise(seeds, length) returns")
    sigmas, first_noise = jnp.asarray(sigmas, jnp.float32), noise(-1, 0)
    if np.shape(start) not in ((), first_noise.shape, first_noise.shape[1:], (1, *first_noise.shape[1:])):
        raise InputError(
            f"start must be a number or have the noise's shape {list(first_noise.shape)}; "
            f"got {list(np.shape(start))}"
        )
    state = initial_state(start + sigmas[0] * first_noise)
    state, states = advance(sampler, denoiser, state, sigmas, noise, churn_factor(churn, len(sigmas) - 1))
    return (state.x, states) if trajectory else state.x


def initial_state(x: Signals) -> State:
    return State(x, jnp.zeros_like(x), jnp.zeros(()))


def advance(
    sampler: Sampler,
    denoiser: Denoiser,
    state: State,
    sigmas: Schedule,
    noise: Noise,
    gamma: ArrayLike,
    first: ArrayLike = 0,
) -> tuple[State, State]:
    """Take the steps of part of a schedule, which begins at step `first`. Steps from σ = 0 are padding.

    Each adds the churn's noise (Algorithm 1), and then calls the sampler. A denoiser that has a parameter
    `noise=None` gets a draw of its own for each step.
    """

    def denoise(index: Array, x: Signals, sigma: Array) -> Signals:
        draw = {"noise": noise(index, _DENOISERS_DRAW)} if takes_noise(denoiser) else {}
        return same_shape(denoiser(x, jnp.broadcast_to(sigma, x.shape[:1]), **draw), x, "a denoiser")

    def take_step(state: State, index: Array, sigma: Scalar, sigma_next: Scalar) -> State:
        x = state.x + sigma * jnp.sqrt(gamma * (2 + gamma)) * noise(index, 0)
        step = Step(
            sigma * (1 + gamma), sigma_next, state.sigma, state.denoised, lambda n: noise(index, n + 1)
        )
        result = sampler(functools.partial(denoise, index), x, step)
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError("a sampler must return the pair (next x, denoised)")
        return State(same_shape(result[0], x, "a sampler"), same_shape(result[1], x, "a sampler"), step.sigma)

    def body(state: State, at: tuple[Array, Scalar, Scalar]) -> tuple[State, State]:
        state = lax.cond(at[1] > 0, take_step, lambda state, *_: state, state, *at)
        return state, state

    levels = jnp.asarray(sigmas)
    return lax.scan(body, state, (jnp.arange(len(levels) - 1) + first, levels[:-1], levels[1:]))
