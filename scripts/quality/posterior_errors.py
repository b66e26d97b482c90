"""Print each conditioning method's error against a posterior that is known in closed form.

The prior is a stationary Gaussian with a resonance over a red floor, and the observation is a time mask.
"""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cqtdiff_jax.diffusion import (
    Degradation,
    ancestral,
    consistency,
    dps,
    gaussian_noise,
    guidance,
    heun,
    kriging,
    pigdm,
    repaint,
    sample,
    schedule,
    time_mask,
)
from cqtdiff_jax.diffusion.conditioning import Conditioning
from cqtdiff_jax.diffusion.edm import Denoiser
from cqtdiff_jax.diffusion.samplers import Sampler

LENGTH, SIGMA_DATA = 64, 0.063
_INDEX = np.arange(LENGTH)
MASKS = {"one gap of 8": (_INDEX < 28) | (_INDEX >= 36), "3 of every 4 missing": _INDEX % 4 == 0}


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    def denoise(self, x: Array, sigma: Array) -> Array:
        power, basis = jnp.linalg.eigh(self.covariance)
        power = power.clip(0)
        return self.mean + ((x - self.mean) @ basis * power / (power + sigma[:, None] ** 2)) @ basis.T

    def given(self, known: Array, y: Array) -> "Gaussian":
        observed = known[:, None] * self.covariance
        gain = jnp.linalg.solve(observed * known + jnp.diag(1 - known), observed).T
        return Gaussian(self.mean + gain @ (y - known * self.mean), self.covariance - gain @ observed)


def coloured_prior() -> Gaussian:
    k = np.arange(LENGTH // 2 + 1)
    lags = np.fft.irfft(1 / (1 + (k / 3) ** 2) + 2 * np.exp(-((k - 5) ** 2) / 2))
    covariance = lags[_INDEX[:, None] - _INDEX] * SIGMA_DATA**2 / lags[0]
    return Gaussian(jnp.zeros(LENGTH), jnp.asarray(covariance, jnp.float32))


def exact(denoiser: Denoiser, degradation: Degradation, y: Array, xi: jax.typing.ArrayLike) -> Denoiser:
    """The posterior's own denoiser: what error is left comes from the sampler and the finite sample."""
    return coloured_prior().given(degradation(jnp.ones((1, LENGTH)))[0], y[0]).denoise


METHODS: dict[str, tuple[Conditioning, Sampler]] = {
    "the exact denoiser": (exact, heun),
    "`guidance`": (guidance, heun),
    "`consistency`": (consistency, heun),
    "`consistency` with `repaint`": (consistency, repaint),
    "`dps`": (dps, heun),
    "`pigdm`": (pigdm, heun),
    "`kriging` with `ancestral`, in 8 steps": (kriging, ancestral),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _draw(conditioning: Conditioning, sampler: Sampler, known: Array, y: Array, seeds: Array) -> Array:
    observed = jnp.broadcast_to(y, (len(seeds), LENGTH))
    denoiser = conditioning(coloured_prior().denoise, time_mask(known, fade=0), observed, 0.25)
    sigmas, churn = (schedule(8, 1.0, 3e-4, 5.0), 0.0) if sampler is ancestral else (schedule(70), 10.0)
    return sample(sampler, denoiser, sigmas, gaussian_noise(seeds, LENGTH), churn=churn)


def errors(method: str, mask: str, draws: int, signals: int) -> tuple[float, float]:
    """Where missing: the mean's RMS error in posterior standard deviations, and the variance ratio."""
    prior, missing = coloured_prior(), ~MASKS[mask]
    known = jnp.asarray(MASKS[mask], jnp.float32)
    clean = np.random.RandomState(0).randn(signals, LENGTH) @ np.linalg.cholesky(prior.covariance).T
    squares, ratios = [], []
    for index, y in enumerate(known * clean):
        x = np.asarray(_draw(*METHODS[method], known, y, index * draws + np.arange(draws)))[:, missing]
        mean, covariance = prior.given(known, y)
        variance = np.diag(covariance)[missing].mean()
        squares.append(np.mean((x.mean(0) - np.asarray(mean)[missing]) ** 2) / variance)
        ratios.append(x.var(0, ddof=1).mean() / variance)
    return float(np.sqrt(np.mean(squares))), float(np.mean(ratios))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="for each signal (default: %(default)s)")
    parser.add_argument("--signals", type=int, default=8, help="drawn from the prior (default: %(default)s)")
    args = parser.parse_args()
    print("| Conditioning |", " | ".join(f"{mask.capitalize()}: mean | Variance" for mask in MASKS), "|")
    print("|---" * (1 + 2 * len(MASKS)) + "|")
    for method in METHODS:
        cells = [f"{value:.2f}" for mask in MASKS for value in errors(method, mask, args.draws, args.signals)]
        print(f"| {method} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
