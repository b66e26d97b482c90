"""Sweep the strength of guidance, ξ, and the seed with `jax.vmap`: one compile, one call, one plot."""

import tempfile
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import soundfile
from matplotlib.figure import Figure

from cqtdiff_jax import load_model
from cqtdiff_jax.diffusion import gaussian_noise, guidance, heun, sample, schedule, time_mask
from cqtdiff_jax.models import Model


def gap_sdr(model: Model, clean: jax.Array, known: jax.Array, xi: jax.Array, seed: jax.Array) -> jax.Array:
    guided = guidance(model.denoise, time_mask(known), (known * clean)[None], xi)
    sigmas, noise = schedule(12, sigma_max=0.5, sigma_min=3e-3), gaussian_noise(seed[None], model.length)
    x = sample(heun, guided, sigmas, noise, churn=5.0)[0]
    return 10 * jnp.log10(jnp.sum(~known * clean**2) / jnp.sum(~known * (x - clean) ** 2))


@jax.jit
def sweep(model: Model, clean: jax.Array, known: jax.Array, xis: jax.Array, seeds: jax.Array) -> jax.Array:
    return jax.vmap(lambda xi: jax.vmap(lambda seed: gap_sdr(model, clean, known, xi, seed))(seeds))(xis)


if __name__ == "__main__":
    model = load_model("piano")
    audio, rate = soundfile.read(str(files("cqtdiff_jax") / "assets" / "piano.flac"), dtype="float32")
    clean = audio[2 * rate :][: model.length]
    clean *= model.config.sigma_data / clean.std()  # The level that the model knows.
    known = np.abs(np.arange(model.length) - model.length / 2) > 0.025 * rate

    xis = jnp.array([0, 0.5, 1])
    sdr = sweep(model, clean, known, xis, jnp.arange(2))
    for xi, row in zip(xis, sdr, strict=True):
        print(f"xi {xi:.2f}: gap SDR {row.mean():.1f} dB")

    figure = Figure(layout="constrained")
    axes = figure.add_subplot(
        xlabel="ξ", ylabel="Gap SDR (dB)", title="A 50 ms gap: two seeds and their mean"
    )
    axes.plot(xis, sdr, ".", color="silver")
    axes.plot(xis, sdr.mean(axis=1), "o-")
    picture = f"{tempfile.mkdtemp(prefix='cqtdiff-')}/sweep.png"
    figure.savefig(picture)
    print(f"Wrote {picture}")
