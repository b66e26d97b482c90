"""Joining the model's fill of a gap with its donors. All channels follow one recipe, so the image holds."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from cqtdiff_jax.dsp.fades import rise
from cqtdiff_jax.dsp.runs import depths_in, longest_run
from cqtdiff_jax.dsp.stft import spectra
from cqtdiff_jax.repair.crossfeed import Crossfeed, fit_crossfeed
from cqtdiff_jax.repair.donors.alignment import Channels, Mask, Passage
from cqtdiff_jax.repair.donors.bands import frame_size, framed
from cqtdiff_jax.repair.donors.candidates import Candidates, Cells, signal_of
from cqtdiff_jax.repair.donors.evidence import Evidence, gather
from cqtdiff_jax.repair.donors.found import LONG_GAP_SECONDS
from cqtdiff_jax.repair.donors.image import with_image
from cqtdiff_jax.repair.donors.weigher import Mix, trained_weights, weigh

_EDGE_SECONDS = 0.004  # The model's fill joins the known audio without a click, so the edges stay its own.
_PLAYED_ANEW = (0.4, 0.7)  # Of the context's power, left over by a fit to its other side: from no to yes.
_LOUDNESS_EXPONENT = 0.3
_HELD_SECONDS, _SAME_LEVEL = 0.2, 2.0  # The second is a natural logarithm of power: 9 dB.
_POOR_FITS, _DEEP_SECONDS, _MOST_KEPT = (0.2, 0.75), (0.2, 0.4), 0.4
_ROUNDS = 3
_MOST_CORRECTION = 2.0
_FRAMES_AT_ONCE = 32
_NEGLIGIBLE_POWER = 1e-6
_TINY = 1e-20

Masks = Bool[np.ndarray, "_channels _frames"]


def blend_channels(
    fill: Channels, known: Masks, wanted: Masks, passages: Sequence[Passage], rate: int, insist: bool
) -> Channels:
    """`fill` with the donors blended in where it is `wanted`. A multiple of a channel stays that multiple."""
    multiples, settled, wanted = _multiples(fill, known | wanted), known | wanted, wanted.copy()
    for channel, (original, _) in multiples.items():
        wanted[original] &= wanted[channel]  # Elsewhere one of the two was copied from the other.
    own = [channel for channel in range(len(fill)) if channel not in multiples]
    donors = [passage._replace(audio=passage.audio[own]) for passage in passages]
    change = np.zeros(fill.shape)
    change[own] = _changes(fill[own], (settled & ~wanted)[own], wanted[own], donors, rate, insist)
    for channel, (original, gain) in multiples.items():
        change[channel] = gain * change[original]
    gap = np.logical_and.reduce(wanted)
    if len(fill) != 2 or multiples or longest_run(gap) < LONG_GAP_SECONDS * rate:
        return fill + change
    return with_image(fill + change, np.logical_and.reduce(known), gap, passages, rate)


def _multiples(fill: Channels, settled: Masks) -> dict[int, tuple[int, float]]:
    """For each channel that is a multiple of an earlier one: that channel, and the factor."""
    multiples: dict[int, tuple[int, float]] = {}
    for original, channel in itertools.combinations(range(len(fill)), 2):
        x, y = (fill[n, settled[original] & settled[channel]] for n in (original, channel))
        if x.any() and y.any() and not {original, channel} & multiples.keys():
            gain = float(np.sum(x * y) / np.sum(x * x))  # Exactly 1 for a copy.
            if np.sum((y - gain * x) ** 2) < _NEGLIGIBLE_POWER * np.sum(y * y):
                multiples[channel] = original, gain
    return multiples


def _changes(
    fill: Channels, known: Masks, wanted: Masks, passages: Sequence[Passage], rate: int, insist: bool
) -> Channels:
    """What intact channels tell of a damaged one beats any donor, so only the remainder is blended."""
    result, groups = np.zeros(fill.shape), dict[bytes, list[int]]()
    for channel in np.flatnonzero(wanted.any(1)).tolist():
        groups.setdefault(wanted[channel].tobytes(), []).append(channel)
    for channels in groups.values():
        gap = wanted[channels[0]]
        partners = np.flatnonzero(known[:, gap].all(1)).tolist()
        heard = np.logical_and.reduce(known[channels + partners])
        if not heard.any():
            continue
        centred = (fill - fill[:, heard].mean(1, keepdims=True)) * (heard | gap)
        rows = np.eye(len(fill))[channels]
        if partners:
            rows[:, partners] = -np.linalg.lstsq(
                centred[partners][:, heard].T, centred[channels][:, heard].T
            )[0].T
        feeds = [fit_crossfeed(fill, known, channel, gap, partners, rate) for channel in channels]
        for row, channel, feed in zip(rows, channels, feeds, strict=True):
            if feed:
                row[:] = np.arange(len(fill)) == channel
        heard = _usable(feeds, known, heard)
        rest = _remainders(rows, feeds, centred) * (heard | gap)
        scale = float(np.sqrt(np.mean(rest[:, heard] ** 2)))
        if scale**2 > _NEGLIGIBLE_POWER * np.mean(centred[channels][:, heard] ** 2):
            donors = []
            for passage in passages:
                intact = _usable(feeds, np.broadcast_to(passage.intact, fill.shape), passage.intact)
                audio = _remainders(rows, feeds, passage.audio) * intact / np.float32(scale)
                donors.append(passage._replace(audio=audio, intact=intact))
            result[channels] += scale * _change(rest / scale, heard, gap, donors, rate, insist)
    return result


def _usable(feeds: Sequence[Crossfeed | None], known: Masks, frames: Mask) -> Mask:
    """Those of `frames` for which the crossfeeds have all their input."""
    return np.logical_and.reduce([frames, *(feed.aligned(known).all(0) for feed in feeds if feed)])


def _remainders(rows: np.ndarray, feeds: Sequence[Crossfeed | None], audio: Channels) -> Channels:
    """The mix of the channels that each row gives, less what its crossfeed predicts."""
    rests = rows.astype(audio.dtype) @ audio
    for rest, feed in zip(rests, feeds, strict=True):
        if feed:
            rest -= feed.predict(audio)
    return rests


def _change(
    fill: Channels, known: Mask, wanted: Mask, passages: Sequence[Passage], rate: int, insist: bool
) -> Channels:
    candidates = Candidates.of(fill, known, wanted, passages, rate)
    if candidates is None:
        return np.zeros(fill.shape)
    evidence, unit = gather(candidates)
    blocks = range(0, len(candidates.inside), _FRAMES_AT_ONCE)
    parts = [Evidence(*(part[first : first + _FRAMES_AT_ONCE] for part in evidence)) for first in blocks]
    recipes = [weigh(trained_weights(), part, insist) for part in parts]
    recipe = Mix(*map(np.concatenate, zip(*recipes, strict=True)))
    recipe = recipe._replace(power=recipe.power * unit)
    if not insist:
        recipe = giving_way(recipe, candidates, evidence.seconds_inside)
    return synthesise(candidates, recipe, fill, wanted)


def giving_way(recipe: Mix, c: Candidates, seconds_inside: np.ndarray) -> Mix:
    """The recipe, moved towards the model's fill in two places where the weigher is too bold.

    Near the edges the model has a held note's phase, which a donor would spoil unless it repeats the waveform
    or calls for quite another level. Deep in a long gap, donors that fit badly are a blur of wrong notes.
    """
    loudness = c.own_powers[c.heard].mean(0) ** _LOUDNESS_EXPONENT
    left_over = c.left_over[1].clip(max=1.5) @ loudness / (loudness.sum() + _TINY)
    own = c.own_powers[c.inside] + _TINY
    change = np.log(recipe.power + _TINY) - np.log(own)
    kept = np.exp(-np.square(change / _SAME_LEVEL) - np.square(seconds_inside / _HELD_SECONDS))
    kept *= np.interp(left_over, _PLAYED_ANEW, (0, 1))
    kept = np.maximum(
        kept,
        np.interp(c.fits.max(), _POOR_FITS, (_MOST_KEPT, 0))
        * np.interp(seconds_inside, _DEEP_SECONDS, (0, 1)),
    )
    model, coherent = recipe.model + kept * (1 - recipe.model), recipe.coherent * (1 - kept)
    return Mix(model, coherent, own * np.exp(change * (1 - kept)), recipe.shares)


def synthesise(c: Candidates, recipe: Mix, fill: Channels, wanted: Mask) -> Channels:
    """What has to be added to `fill`, so that it follows the recipe."""
    size, fade = frame_size(c.sample_rate), rise((depths_in(wanted) - 1) / (_EDGE_SECONDS * c.sample_rate))
    first = (c.inside[0] - 4) * size // 4  # The sample at which the first frame starts.
    span = slice(max(first, 0), min((c.inside[-1]) * size // 4, len(wanted)))

    def by_bin(gains: np.ndarray) -> np.ndarray:
        return gains.astype(np.float32) @ c.shares.T

    def change_to(cells: Cells) -> Channels:
        whole = np.zeros((len(cells), c.inside[-1] - c.inside[0] + 5, cells.shape[2]), np.complex64)
        whole[:, c.inside - c.inside[0] + 4] = cells - c.model
        change = np.zeros(fill.shape)
        for channel, frames in enumerate(whole):
            change[channel, span] = signal_of(frames, size, span.stop - first)[span.start - first :]
        return change * fade

    sure = by_bin(recipe.model) * c.model + by_bin(recipe.coherent) * c.coherent
    sure_power = c.overlap(sure, sure)
    sure *= by_bin(np.sqrt(np.minimum(recipe.power / (sure_power + _TINY), 1)))
    rest = np.zeros_like(sure)
    for number, donor in enumerate(c.donors):
        rest += by_bin(np.sqrt(recipe.shares[..., number])) * donor
    lacking = np.maximum(recipe.power - sure_power, 0)
    rest = rest * by_bin(np.sqrt(lacking / (c.overlap(rest, rest) + _TINY)))
    cells = sure + rest
    # Signals that are out of phase cancel here and add up there, so the powers are set again, a few times.
    for _ in range(_ROUNDS):
        cells = cells * by_bin(
            np.sqrt(recipe.power / (c.overlap(cells, cells) + _TINY)).clip(max=_MOST_CORRECTION)
        )
        change = change_to(cells)
        cells = spectra(framed(fill + change, size)[:, c.inside])
    return change
