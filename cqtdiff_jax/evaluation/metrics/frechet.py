"""The Fréchet audio distance (Kilgour et al. 2019)."""

import warnings
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.errors import InputError

Frames = Float[np.ndarray, "_frames dim"]

_FRAMES_PER_DIMENSION = 10


def fad(
    reference_embeddings: Frames | Iterable[Frames], restored_embeddings: Frames | Iterable[Frames]
) -> float:
    """‖μ₁ − μ₂‖² + tr(Σ₁ + Σ₂ − 2(Σ₁Σ₂)^½) between Gaussians fitted to two sets. Lower is better.

    A set is one [frames, dim] array, or any iterable of them. Scores compare only within one embedding, so
    print its name beside them. Warns if a set has fewer than ten frames for each dimension.
    """
    count, mean, covariance = _fit(reference_embeddings, "reference")
    other_count, other_mean, other_covariance = _fit(restored_embeddings, "restored")
    if len(mean) != len(other_mean):
        raise InputError(
            f"the sets have {len(mean)} and {len(other_mean)} dimensions; use one embedding for both"
        )
    fewest, enough = min(count, other_count), _FRAMES_PER_DIMENSION * len(mean)
    if fewest < enough:
        warnings.warn(
            f"the set is too small for a reliable FAD: {fewest} frames of {len(mean)} dimensions, where "
            f"{enough} are wanted; add audio, or compare only with sets of the same size",
            stacklevel=2,
        )
    # tr (Σ₁Σ₂)^½ is the sum of the singular values of Σ₁^½ Σ₂^½, which stays real for singular Σ.
    shared = np.linalg.norm(_root(covariance) @ _root(other_covariance), "nuc")
    distance = np.sum((mean - other_mean) ** 2) + np.trace(covariance + other_covariance) - 2 * shared
    return max(0.0, float(distance))


def _fit(
    embeddings: Frames | Iterable[Frames], name: str
) -> tuple[int, Float[np.ndarray, " dim"], Float[np.ndarray, "dim dim"]]:
    """The count, mean and unbiased covariance of all frames, merged one array at a time."""
    count, mean, scatter = 0, np.zeros(1), np.zeros((1, 1))
    for part in [embeddings] if getattr(embeddings, "ndim", 3) < 3 else embeddings:
        frames = np.asarray(part, dtype=np.float64)
        if frames.ndim != 2 or frames.shape[1] == 0 or (count and frames.shape[1] != len(mean)):
            raise InputError(
                f"the {name} set holds shape {frames.shape}; give [frames, dim] arrays of one dim"
            )
        if not np.isfinite(frames).all():
            raise InputError(f"the {name} set holds NaN or infinity; check the embedding")
        if len(frames):
            centre = frames.mean(axis=0)
            centred, shift, share = frames - centre, centre - mean, len(frames) / (count + len(frames))
            scatter = scatter + centred.T @ centred + count * share * np.outer(shift, shift)
            count, mean = count + len(frames), mean + share * shift
    if count < 2:
        raise InputError(
            f"FAD needs two frames of embeddings and the {name} set has {count}; give more audio"
        )
    return count, mean, scatter / (count - 1)


def _root(covariance: Float[np.ndarray, "dim dim"]) -> Float[np.ndarray, "dim dim"]:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
