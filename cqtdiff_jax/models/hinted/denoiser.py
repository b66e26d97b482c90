"""The preconditioning and loss of a hinted model, which a small network can learn in hours.

Such a model denoises what Janssen's fill leaves to be explained, in a domain where the audio around the gap
is white (see `hints`). The network sees levels, never phases. In place of a waveform it gives each CQT
coefficient a prior: a mean that mixes the hints, and a variance v. The denoiser is that prior's Wiener
filter, so EDM's c_skip = σ_data²/q becomes v/(v + σ²), different for each coefficient.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from cqtdiff_jax import cqt
from cqtdiff_jax.cqt.fft import irfft, rfft
from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.hinted import hearing
from cqtdiff_jax.models.hinted.grid import Coarse, Grid
from cqtdiff_jax.models.hinted.hints import (
    BACKWARD,
    FILLS,
    FORWARD,
    GAP_SHARE,
    INSIDE,
    PHASES,
    POSITIONS,
    WHOLE,
    prior_hints,
)
from cqtdiff_jax.models.recipe import OctaveNetwork
from cqtdiff_jax.network.tuned import computed_once

Hints = Mapping[str, Array]

# Powers are in units of the equalised known audio's. Trained weights depend on all of these constants.
_POWER_FLOOR = 1e-4
_TINY_PRODUCT, _TINY_WEIGHT = 1e-8, 1e-20  # Keep a division finite where all is silent, or nothing is known.

# The network's inputs. The scales bring each to about ±1.
_MEMORIES = (0.02, -0.02, 0.12, -0.12)  # seconds, over which the known audio on each side is averaged
_C_NOISE_SCALE = 64  # A sixteenth of EDM's c_noise makes the embedding smooth in σ, which is learnt sooner.
_NOISY_SCALE, _PURE_NOISE = 2, 500  # From this σ²/σ_data² up, x is noise, and its input fades.
_LEVEL_SCALE, _LEVEL_OFFSET = 4, 0.5
_MIDDLE_HZ, _OCTAVE_SCALE = 1000, 3
# x's level, the fills', two extrapolations', three correlations, and then colour, frequency and a constant.
INPUTS = 1 + FILLS + 2 + 3 + len(_MEMORIES) + POSITIONS + 3

# The network's outputs: a correction of v, a level, five shares of that level, and the other fills' weights.
_VARIANCE, _LEVEL, _SHARES, _PLAIN_WEIGHTS = 0, 1, slice(2, 7), slice(7, None)
OUTPUTS = _PLAIN_WEIGHTS.start + FILLS - INSIDE
_VARIANCE_GAIN, _LEVEL_GAIN = 4, 2  # nats for each unit of an output
_FIRST_LOG_LEVEL, _MOST_LOG_LEVEL = -1, 4
_FIRST_SHARES = (0, 0.5, 0, 0, 0.3)  # An untrained network fills with the phases' hint and with x's noise.
_LEAK = 0.01  # of the level, outside the gaps, where the equaliser spreads them
_LONG_SIDES = slice(FORWARD, FORWARD + 4)  # Both sides' extrapolations from the two longer contexts.
_AGREEMENT = 0.2  # as a share of the fill's power

# The loss without a gap.
_DEGREES_OF_FREEDOM = 6.0
_FRAME_WEIGHT_EXPONENT = -0.75  # An octave with 16 times the frames counts twice as much.
_PRIOR_WEIGHT = 0.2
_PRIOR_SIGMA = 1 / 50  # A gap is mostly settled at once, from pure noise; a prior takes many steps, at low σ.

Coefficients = Float[Array, "... 2 batch bins frames"]
"""Real and imaginary parts of all octaves side by side, in units where white noise of σ_data has power 1."""


class _Powers(NamedTuple):
    """The power of each signal in each cell of the grid."""

    noisy: Coarse
    fills: Coarse
    forward: Coarse
    """Of the extrapolation itself; `fills` has only its difference from Janssen's fill."""
    backward: Coarse


def denoise(
    network: OctaveNetwork, config: ModelConfig, x: Signals, sigma: Sigmas, hints: Hints | None
) -> Signals:
    """The posterior mean. Beyond the gaps' reach, Janssen's fill is the recording and leaves nothing."""
    hints = _or_none(hints, config, len(x))
    return _signal(config, _posterior(network, config, x, sigma, hints)[0]) * hints["reach"]


def loss(network: OctaveNetwork, config: ModelConfig, batch: Hints, sigma: Sigmas, noise: Signals) -> Sigmas:
    """With a gap, `hearing.distance`. Without, the negative log-likelihood of the clean coefficients.

    That one is in nats over that of EDM's own prior. Unlike a mean square, it teaches v at every σ and counts
    quiet coefficients as much as loud ones. Student's t keeps an onset from swamping the gradient.
    """
    audio = batch["audio"]
    hints = _or_none(batch if len(batch) > 1 else None, config, len(audio))
    has_gap = hints["position"][:, GAP_SHARE].min(1) < 1
    sigma = jnp.where(has_gap, sigma, _PRIOR_SIGMA * sigma)
    mean, variance = _posterior(network, config, audio + sigma[:, None] * noise, sigma, hints)

    s2, variance = (sigma / config.sigma_data)[:, None, None] ** 2, variance + _POWER_FLOOR
    error = _dot(*[mean - _transform(config, audio)] * 2) / (_DEGREES_OF_FREEDOM * variance)
    nats = (_DEGREES_OF_FREEDOM + 1) * jnp.log1p(error) + jnp.log(variance * (1 + s2) / s2)
    weight = np.repeat(
        np.array(config.frame.frames, np.float32) ** _FRAME_WEIGHT_EXPONENT, config.frame.frames
    )
    likelihood = jnp.sum(nats.mean(1) * (weight / weight.sum()), -1)

    # The ear hears the recording, so the distance is taken with the equaliser undone.
    def undo(x: Signals) -> Signals:
        return irfft(rfft(x) * hints["undo"], config.length)

    fill, change = undo(hints["fills"][:, WHOLE]), undo(_signal(config, mean) * hints["reach"])
    heard = hearing.distance(
        fill + undo(audio), fill + change, fill, hints["reach"].sum(1) + 1, config.sample_rate
    )
    return jnp.where(has_gap, heard, _PRIOR_WEIGHT * likelihood)


def _posterior(
    network: OctaveNetwork, config: ModelConfig, x: Signals, sigma: Sigmas, hints: Hints
) -> tuple[Coefficients, Float[Array, "batch bins frames"]]:
    """The mean and variance of the clean coefficients, given the noisy signal."""
    grid, s2 = Grid(config), (sigma / config.sigma_data)[:, None, None] ** 2
    noisy, fills = _transform(config, x), _transform(config, hints["fills"].swapaxes(0, 1))
    powers, features = _describe(grid, noisy, fills, s2, hints)
    levels = network(grid.to_levels(features), jnp.log(sigma) / _C_NOISE_SCALE)
    y = jnp.moveaxis(grid.from_levels(levels), -1, 0)
    logit, *mix = grid.spread(computed_once(_weights(y, powers, s2, hints["position"][:, GAP_SHARE, None])))
    gain = jax.nn.sigmoid(logit)  # v/(v + σ²)

    def filtered(part: int) -> Array:
        """The Wiener filter moves from the prior's mean towards x. Part 0 is real, and 1 imaginary."""
        prior = sum(weight * signal[part] for weight, signal in zip(mix, (noisy, *fills), strict=True))
        return computed_once(prior + gain * (noisy[part] - prior))

    return jnp.stack([filtered(0), filtered(1)]), gain * s2


def _describe(
    grid: Grid, noisy: Coefficients, fills: Coefficients, s2: Float[Array, "batch 1 1"], hints: Hints
) -> tuple[_Powers, Float[Array, "batch bins cells inputs"]]:
    """The signals' powers, and the network's inputs. No input depends on a signal's own phase."""
    whole, forward, backward = fills[WHOLE], fills[WHOLE] + fills[FORWARD], fills[WHOLE] + fills[BACKWARD]
    pairs = (forward, forward), (backward, backward), (forward, backward), (whole, forward), (whole, backward)
    # All products are pooled at once: the fills' powers, the two extrapolations', and three overlaps.
    products = grid.pool(jnp.concatenate([_dot(fills, fills), jnp.stack([_dot(*pair) for pair in pairs])]))
    p = _Powers(grid.pool(_dot(noisy, noisy)), products[:FILLS], products[FILLS], products[FILLS + 1])

    overlaps = products[FILLS + 2 :]
    pair_powers = p.forward * p.backward, p.fills[WHOLE] * p.forward, p.fills[WHOLE] * p.backward
    trust = (1 - hints["position"][:, GAP_SHARE, None]) ** 2
    channels = [
        jnp.log1p(p.noisy / s2) / (_NOISY_SCALE + s2 / _PURE_NOISE),  # How far x stands above its noise.
        *_level(p.fills),
        _level(p.forward),
        _level(p.backward),
        # Where the three estimates are in phase with each other, the waveform can be known.
        *(
            overlap * lax.rsqrt(power + _TINY_PRODUCT)
            for overlap, power in zip(overlaps, pair_powers, strict=True)
        ),
        # The known audio's level reaches the middle of a gap, which is further than the network sees.
        *_level(_remembered(grid, p.fills[WHOLE], trust)),
        *hints["position"].swapaxes(0, 1)[:, :, None],
        grid.by_cell(hints["colour"]),
        grid.by_cell(np.log2(grid.config.frame.frequencies / _MIDDLE_HZ, dtype=np.float32) / _OCTAVE_SCALE),
        jnp.ones(()),  # The convolutions have no bias.
    ]
    return p, jnp.stack([jnp.broadcast_to(channel, p.noisy.shape) for channel in channels], -1)


def _remembered(
    grid: Grid, power: Coarse, trust: Float[Array, "batch 1 cells"]
) -> Float[Array, "n batch bins cells"]:
    """The mean power of the trusted cells before or after each cell, for each of `_MEMORIES`."""
    return grid.remember(trust * power, _MEMORIES) / (grid.remember(trust, _MEMORIES) + _TINY_WEIGHT)


def _weights(
    y: Coarse, p: _Powers, s2: Float[Array, "batch 1 1"], gap: Float[Array, "batch 1 cells"]
) -> Coarse:
    """From the network's outputs: ln(v/σ²), and the weights of x and of each fill in the mean."""
    # Where the long extrapolations agree with Janssen's fill, it is right, and the network has less say.
    whole, phases, inside = p.fills[WHOLE], p.fills[PHASES], p.fills[INSIDE]
    disagreement = p.fills[_LONG_SIDES].sum(0) + _POWER_FLOOR
    doubt = jnp.sqrt(disagreement / (disagreement + _AGREEMENT * (whole + inside)))

    # Autoregressive fills die away, so five signals also come at unit power, to be given a common level.
    log_level = jnp.minimum(_LEVEL_GAIN * y[_LEVEL] + _FIRST_LOG_LEVEL, _MOST_LOG_LEVEL)
    level = jnp.exp(log_level) * (gap + _LEAK) * doubt
    powers = jnp.stack([whole, phases, p.forward, p.backward, jnp.broadcast_to(1 + s2, level.shape)])
    shares = y[_SHARES] / 2 + np.array(_FIRST_SHARES, np.float32)[:, None, None, None]
    w_whole, w_phases, w_forward, w_backward, w_noisy = level * shares * lax.rsqrt(powers + _POWER_FLOOR)
    w_inside, *w_sides = y[_PLAIN_WEIGHTS] / 2 * doubt
    # An extrapolation is Janssen's fill plus a difference, so its weight goes to both.
    w_sides[0], w_sides[1] = w_sides[0] + w_forward, w_sides[1] + w_backward

    # The network corrects a guess of v: σ_data² under stronger noise than that, else x's own power.
    logit = _VARIANCE_GAIN * y[_VARIANCE] + jnp.log(p.noisy / 2 + _POWER_FLOOR) / (1 + s2) - jnp.log(s2)
    return jnp.stack([logit, w_noisy, w_whole + w_forward + w_backward, w_phases, w_inside, *w_sides])


def _or_none(hints: Hints | None, config: ModelConfig, batch: int) -> Hints:
    """Without hints, the model is an unconditional prior of plain audio."""
    if hints is not None:
        return hints
    return {name: jnp.broadcast_to(h, (batch, *h.shape)) for name, h in prior_hints(None, config).items()}


def _transform(config: ModelConfig, x: Float[Array, "*signals batch length"]) -> Coefficients:
    """The CQT, in real numbers and in the units of `Coefficients`."""
    joined: Complex[Array, "*signals batch bins frames"] = jnp.concatenate(cqt.forward(config.frame, x), -1)
    return jnp.stack([joined.real, joined.imag], -4) / _units(config)


def _signal(config: ModelConfig, c: Coefficients) -> Signals:
    """The inverse transform, which has H_post's response already."""
    joined = lax.complex(*(c * _units(config)))
    return cqt.inverse(config.frame, jnp.split(joined, np.cumsum(config.frame.frames)[:-1], 2))


def _units(config: ModelConfig) -> Float[np.ndarray, "bins frames"]:
    """The RMS of the coefficients of white noise of σ_data."""
    gains = [np.sqrt(config.length * np.sum(g**2, -1)) / g.shape[-1] for _, g in config.frame.analysis]
    return config.sigma_data * np.repeat(np.transpose(gains), config.frame.frames, -1)


def _dot(a: Coefficients, b: Coefficients) -> Float[Array, "... batch bins frames"]:
    """The real part of a·b*, which for a = b is the power."""
    return a[..., 0, :, :, :] * b[..., 0, :, :, :] + a[..., 1, :, :, :] * b[..., 1, :, :, :]


def _level(power: Coarse) -> Coarse:
    return jnp.log(power + _POWER_FLOOR) / _LEVEL_SCALE + _LEVEL_OFFSET
