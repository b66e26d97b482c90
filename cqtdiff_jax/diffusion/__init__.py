"""Diffusion that knows no network: schedules, degradations, conditioning and samplers (docs/variants.md)."""

from cqtdiff_jax.diffusion.conditioning import consistency, dps, guidance, pigdm
from cqtdiff_jax.diffusion.degradations import (
    Degradation,
    clipping,
    linear_projection,
    low_pass,
    stft_grid,
    time_frequency_mask,
    time_mask,
)
from cqtdiff_jax.diffusion.edm import Denoiser, schedule
from cqtdiff_jax.diffusion.kriging import kriging
from cqtdiff_jax.diffusion.samplers import (
    Step,
    ancestral,
    dpmpp_2m,
    euler,
    gaussian_noise,
    heun,
    repaint,
    sample,
)
from cqtdiff_jax.diffusion.variant import Variant, load_variant

__all__ = [
    "Degradation",
    "Denoiser",
    "Step",
    "Variant",
    "ancestral",
    "clipping",
    "consistency",
    "dpmpp_2m",
    "dps",
    "euler",
    "gaussian_noise",
    "guidance",
    "heun",
    "kriging",
    "linear_projection",
    "load_variant",
    "low_pass",
    "pigdm",
    "repaint",
    "sample",
    "schedule",
    "stft_grid",
    "time_frequency_mask",
    "time_mask",
]
