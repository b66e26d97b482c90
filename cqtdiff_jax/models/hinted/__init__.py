"""All that only a hinted model, such as the bundled one, needs. None of it is in the paper."""

from cqtdiff_jax.models.hinted.denoiser import INPUTS, OUTPUTS, denoise, loss  # noqa: F401
