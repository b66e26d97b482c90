"""Scores of restored audio against its reference. Audio is [frames] or [frames, channels], within ±1."""

from cqtdiff_jax.evaluation.metrics.distances import gap_sdr, lsd
from cqtdiff_jax.evaluation.metrics.embeddings import load_embedding
from cqtdiff_jax.evaluation.metrics.frechet import fad
from cqtdiff_jax.evaluation.metrics.onsets import onset_correlation
from cqtdiff_jax.evaluation.metrics.opinion import mos
from cqtdiff_jax.evaluation.metrics.pemo_q import odg

__all__ = ["fad", "gap_sdr", "load_embedding", "lsd", "mos", "odg", "onset_correlation"]
