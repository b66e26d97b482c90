"""Restoring damage that leaves something behind, such as clipping: in independent windows that overlap."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.audio.patches import read_patched
from cqtdiff_jax.audio.spool import Spool
from cqtdiff_jax.dsp.fades import rise
from cqtdiff_jax.dsp.runs import Runs
from cqtdiff_jax.inference.windows import Geometry, Mask, Observation, Signal, Window
from cqtdiff_jax.repair.tasks import Job, Part, Site, Task

_KEPT_SHARE, _FADE_SHARE = 3 / 4, 1 / 16  # Of a window; the rest is context.

Observe = Callable[[int, int, Signal], tuple[Mask, Observation]]
"""From a channel, a place and the samples from there on: which may change, and what has happened to them."""


def restore_tiles(job: Job, runs: Runs, geometry: Geometry, observe: Observe) -> Iterator[Part]:
    """A part for each tile that covers `runs`. When the last is done, their patches are added to the job."""
    assert geometry.length is not None
    site, tiles = job.site(geometry, 0), list(_plan(runs, geometry.length))
    spool, early, joined, tail = Spool(), dict[int, Patch](), 0, np.zeros(0)

    def restore(index: int) -> Task[None]:
        nonlocal joined, tail
        early[index] = yield from _restore_tile(job, site, *tiles[index][:2], observe)
        while joined in early:  # Each fades in over the one before, so they are joined in order.
            patch, fade = early.pop(joined), tiles[joined][2]
            if fade:
                before = 1 - rise((np.arange(fade)[:, None] + 0.5) / fade)
                patch.samples[:fade] += before * (tail[-fade:] - patch.samples[:fade])
            spool.add(patch)
            joined, tail = joined + 1, patch.samples
        if joined == len(tiles):
            job.patches += spool.patches()

    channels = job.source.channels
    for index in range(len(tiles)):
        yield Part(restore(index), geometry.length * channels, channels, len(runs) / len(tiles))


def _restore_tile(job: Job, site: Site, start: int, stop: int, observe: Observe) -> Task[Patch]:
    near = site.geometry.around(start, stop, job.source.frames)
    audio = read_patched(job.source, job.patches, near.start, near.stop)
    kept = slice(start - near.start, stop - near.start)
    samples, where, windows = audio[kept].copy(), np.zeros(audio[kept].shape, bool), {}
    # Channels share their noise, so that what they have in common is restored alike.
    seed, warn = site.seed(start), functools.partial(site.warn, start)
    for channel, signal in enumerate(audio.T.copy()):
        damaged, observation = observe(channel, near.start, signal)
        where[:, channel] = damaged[kept]
        if damaged[kept].any():
            windows[channel] = Window(signal, observation, site.sample_rate, seed, warn)
    for channel, result in zip(windows, (yield list(windows.values())), strict=True):
        np.copyto(samples[:, channel], result[kept], where=where[:, channel])
    return Patch(start, samples, where)


def _plan(runs: Runs, length: int) -> Iterator[tuple[int, int, int]]:
    """The start and stop of what each window keeps, and its overlap with the one before."""
    most, fade = int(_KEPT_SHARE * length), int(_FADE_SHARE * length)
    regions: list[list[int]] = []
    for start, stop in runs.tolist():
        if regions and (stop - regions[-1][0] <= most or start - regions[-1][1] < 2 * fade):
            regions[-1][1] = stop
        else:
            regions.append([start, stop])
    for start, stop in regions:
        count = math.ceil((stop - start) / most)
        for n in range(count):
            overlap = fade if n else 0
            yield (
                start + n * (stop - start) // count - overlap,
                start + (n + 1) * (stop - start) // count,
                overlap,
            )
