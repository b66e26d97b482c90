"""Batches for one host, prefetched by Grain. An example is a function of (seed, step, place in the batch)."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import grain
import numpy as np
from jaxtyping import Int
from ml_collections import ConfigDict

from cqtdiff_jax.models import ModelConfig
from cqtdiff_jax.training.corpus import Corpus
from cqtdiff_jax.training.examples import make_example

Example = dict[str, np.ndarray]
_PREFETCH_STEPS = 4
_THREADS_FOR_A_BUCKET = 32  # Each waits for one request at a time.


class Share(NamedTuple):
    """How the batch is dealt out to hosts, their devices, and the passes of gradient accumulation."""

    batch_size: int
    host: int = 0
    hosts: int = 1
    local_devices: int = 1
    passes: int = 1

    @property
    def padded_size(self) -> int:
        parts = self.hosts * self.local_devices * self.passes
        return math.ceil(self.batch_size / parts) * parts

    @property
    def places(self) -> Int[np.ndarray, "devices passes examples"]:
        """This host's places in the batch. Those from `batch_size` up are padding, and count for nothing."""
        every = np.arange(self.padded_size, dtype=np.int32)
        return every.reshape(self.hosts, self.local_devices, self.passes, -1)[self.host]

    def stack(self, examples: list[Example]) -> Example:
        """Stack one example for each of `places` into arrays [devices, passes, examples, ...]."""
        stacked = {key: np.stack([example[key] for example in examples]) for key in examples[0]}
        return {key: value.reshape(self.places.shape + value.shape[1:]) for key, value in stacked.items()}


def prepare_example(corpus: Corpus, model: ModelConfig, augment: dict, key: tuple[int, ...]) -> Example:
    """The example that belongs to `key`."""
    rng = np.random.default_rng(key)
    window = corpus.draw(model.length, model.sample_rate, rng)
    return make_example(-window if rng.random() < 0.5 else window, model, augment, rng)


def echoed_draw(step: int, place: int, echo: int, spacing: int) -> int:
    """Which draw fills a place at a step. Each comes `echo` times, about `spacing` steps apart.

    Neighbouring places are out of phase, so that every step needs about as many new examples.
    """
    turn, repeat = divmod(step + place % echo, echo)
    return turn + (echo - 1 - repeat) * math.ceil(spacing / echo)


@contextlib.contextmanager
def open_batches(corpus: Corpus, config: ConfigDict, share: Share, start: int) -> Iterator[Iterator[Example]]:
    """This host's batches for the steps from `start` to `config.steps`."""
    model, augment = ModelConfig.from_dict(config.model.to_dict()), config.augment.to_dict()
    seed, echo, spacing = config.seed, config.data.echo, config.data.echo_spacing
    places = (share.places.ravel() % share.batch_size).tolist()
    remembered_steps = 0 if echo == 1 else spacing + echo + 2 * _PREFETCH_STEPS

    @functools.lru_cache(remembered_steps * len(places))
    def prepared(draw: int, place: int) -> Example:
        return prepare_example(corpus, model, augment, (seed, 0, draw, place))

    def example(index: int) -> Example:
        step, place = index // len(places), places[index % len(places)]
        return prepared(echoed_draw(step, place, echo, spacing), place)

    threads = max(config.data.threads, _THREADS_FOR_A_BUCKET * corpus.is_remote)
    options = grain.ReadOptions(threads, max(threads, _PREFETCH_STEPS * len(places)))
    indices = grain.MapDataset.range(start * len(places), config.steps * len(places))
    batches = iter(indices.map(example).to_iter_dataset(options).batch(len(places), batch_fn=share.stack))
    try:
        yield batches
    finally:
        batches.close()
