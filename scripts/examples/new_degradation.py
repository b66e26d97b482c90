"""A new degradation in two lines: rounding to a few bits, undone with the piano model as the prior.

This file is also a variant: cqtdiff evaluate FOLDER -o OUT --model piano --variant new_degradation.py
"""

import tempfile
from importlib.resources import files
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import soundfile

from cqtdiff_jax import load_model
from cqtdiff_jax.diffusion import Degradation, consistency, dpmpp_2m, gaussian_noise, sample, schedule
from cqtdiff_jax.models import Model
from cqtdiff_jax.plots import save_spectrograms

STEP = 2.0**-5  # Six bits.
rounding = Degradation(
    apply=lambda x: jnp.round(x / STEP) * STEP,
    project=lambda x, y: jnp.clip(x, y - STEP / 2, y + STEP / 2),
)


def get_config() -> dict[str, Any]:
    """Rounding has no gradient, so the conditioning is the projection alone."""
    return {"degradation": rounding, "conditioning": "consistency"}


@jax.jit
def restore(model: Model, y: jax.Array) -> jax.Array:
    denoiser = consistency(model.denoise, rounding, y)
    noise = gaussian_noise(jnp.arange(len(y)), model.length)
    return sample(dpmpp_2m, denoiser, schedule(10, sigma_max=STEP / 2, sigma_min=0.003), noise, start=y)


if __name__ == "__main__":
    model = load_model("piano")
    audio, rate = soundfile.read(str(files("cqtdiff_jax") / "assets" / "piano.flac"))
    clean = audio[rate : rate + model.length]
    clean *= model.config.sigma_data / clean.std()  # The level that the model knows.
    y = rounding(clean[None])

    versions = {"Original": clean, "Rounded": np.asarray(y[0]), "Restored": np.asarray(restore(model, y)[0])}
    for name in ("Rounded", "Restored"):
        print(f"{name}: SDR {10 * np.log10(np.sum(clean**2) / np.sum((versions[name] - clean) ** 2)):.1f} dB")
    picture = f"{tempfile.mkdtemp(prefix='cqtdiff-')}/rounding.png"
    save_spectrograms(picture, versions, rate)
    print(f"Wrote {picture}")
