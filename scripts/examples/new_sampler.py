"""A new sampler in one function. It fills four gaps in a piano excerpt, and is scored beside LPC.

This file is also a variant: cqtdiff inpaint IN -o OUT --model piano --variant new_sampler.py
"""

from importlib.resources import files
from typing import Any

import jax.numpy as jnp
import numpy as np
import soundfile
from jax import Array

import cqtdiff_jax
from cqtdiff_jax.diffusion import Denoiser, Step
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd


def ancestral(denoiser: Denoiser, x: Array, step: Step) -> tuple[Array, Array]:
    """Step to below the next σ, and make up the difference with fresh noise."""
    denoised = denoiser(x, step.sigma)
    down = step.sigma_next**2 / step.sigma
    up = jnp.sqrt(step.sigma_next**2 - down**2)
    return denoised + down / step.sigma * (x - denoised) + up * step.noise(0), denoised


def get_config() -> dict[str, Any]:
    return {"sampler": ancestral, "steps": 24, "churn": 0.0}


if __name__ == "__main__":
    audio, rate = soundfile.read(str(files("cqtdiff_jax") / "assets" / "piano.flac"))
    gaps = [(second, second + 0.05) for second in (1, 2, 3, 4)]
    in_gap = np.zeros(len(audio), bool)
    for start, end in gaps:
        in_gap[round(start * rate) : round(end * rate)] = True

    fills = {
        "silence": audio * ~in_gap,
        "lpc": cqtdiff_jax.inpaint(audio, rate, gaps, method="lpc"),
        "ancestral": cqtdiff_jax.inpaint(
            audio, rate, gaps, model="piano", variant=get_config(), search=False
        ),
    }
    for name, fill in fills.items():
        print(f"{name}: LSD {lsd(audio, fill):.3f}, gap SDR {gap_sdr(audio, fill, in_gap):.1f} dB")
