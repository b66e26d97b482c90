import numpy as np
import pytest

from cqtdiff_jax.repair import Repairer


@pytest.fixture(scope="session")
def song():
    """song("ABAC", rate): a bar of 2 s for each letter, of ten plucked notes that the letter decides."""

    def bar(letter, rate):
        random, time = np.random.default_rng(ord(letter)), np.arange(rate // 5) / rate
        pitches = 220 * 2 ** (random.integers(0, 30, (10, 1)) / 12)
        notes = sum(np.sin(2 * np.pi * n * pitches * time) / n for n in (1, 2))
        return (0.1 * notes * np.exp(-14 * time) * np.minimum(time / 0.003, 1) * (1 - 5 * time)).ravel()

    def make(form, rate=8000, noise=3e-4):
        audio = np.concatenate([bar(letter, rate) for letter in form])
        return audio + noise * np.random.default_rng(len(form)).standard_normal(len(audio))

    return make


@pytest.fixture
def repair(noise_model):
    """repair(audio, rate, gaps, take, ...): the result and the job. The model fills with noise."""
    noise_model()

    def run(audio, rate, gaps, take=0, **settings):
        repairer = Repairer(**settings)
        job = repairer._array_job(audio, rate, gaps, 0)
        job.take = take
        (job,) = repairer.run([job], lambda done: None)
        if job.error:
            raise job.error
        return job.source.patched(job.patches), job

    return run
