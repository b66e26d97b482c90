"""A window's way to the model's sample rate and length, and back."""

import math

import numpy as np

from cqtdiff_jax.dsp.resampling import resample
from cqtdiff_jax.inference.windows import Signal, Window
from cqtdiff_jax.models.model import Model


def to_model(model: Model, window: Window, signal: Signal) -> Signal:
    return fit(resample(signal, window.sample_rate, model.sample_rate), model.length)


def from_model(model: Model, window: Window, signal: Signal) -> Signal:
    padded = np.pad(signal, (0, math.ceil(2 * model.sample_rate / window.sample_rate)))
    return fit(resample(padded, model.sample_rate, window.sample_rate), len(window.samples))


def fit(signal: Signal, length: int) -> Signal:
    return np.pad(signal[:length], (0, max(length - len(signal), 0)))
