"""Finding the donors of a gap, in its own recording and in the references."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqtdiff_jax.audio.sources import Source
from cqtdiff_jax.dsp.runs import Runs, longest_run
from cqtdiff_jax.repair.donors.alignment import Aligner, Channels, Mask, Passage
from cqtdiff_jax.repair.donors.found import LONG_GAP_SECONDS, SHORTEST_GAP_SECONDS, Donor, Found
from cqtdiff_jax.repair.donors.index import STEP_SECONDS, Indexes, Levels, intact_steps
from cqtdiff_jax.repair.donors.matching import Match, Query, Steps, best_matches, fit_of_holding, query_of
from cqtdiff_jax.repair.donors.speech import is_speech

LEAST_FIT = 0.2
"""Unless a donor fits this well, the model's fill stands."""

# A short gap's donors are set against holding its edges (`scripts/donors/measure_donors.py gains`).
_REPEAT_FIT, _REPEAT_MISFIT = 0.75, 0.5
_CROWD, _CROWD_MISFIT = 6, 1.1
_MOST_DONORS, _MOST_FROM_A_REFERENCE = 12, 4
_MOST_SAMPLES = 1 << 23  # In the donors of one gap, which bounds the memory.
_MOST_GAIN = 4.0  # For a donor from the recording itself. One that needs more is another kind of passage.
_SAME_WORDS = 0.6  # In speech, donors are passed over until one has this correlation with the context.
_USABLE_BAND = 0.45  # Of the lower sample rate.
_SAME_SOUND = 0.95  # The correlation of two donors that would make the same take.


@dataclass(eq=False)
class Searched:
    """A recording that donors may come from, but not from its `damaged` runs."""

    source: Source
    find_damage: Callable[[], Runs]
    indexes: Indexes
    name: str | None = None

    @functools.cached_property
    def damaged(self) -> Runs:
        return self.find_damage()

    @functools.cached_property
    def levels(self) -> Levels:
        return self.indexes.of(self.source)

    @functools.cached_property
    def intact(self) -> Steps:
        return intact_steps(self.damaged, len(self.levels), self.source.sample_rate)


class Search(NamedTuple):
    """The search of one job."""

    own: Searched
    references: Sequence[Searched]
    take: int
    guides: bool
    """Whether the solver takes the best donor itself, in place of the blend."""

    def run(
        self, audio: Channels, known: Mask, offset: int, gap: slice
    ) -> tuple[Found | None, list[Passage]]:
        """For the gaps within `gap`, as `find_donors`. None if they are too short to need donors."""
        seconds = longest_run(~known[gap]) / self.own.source.sample_rate
        if seconds < SHORTEST_GAP_SECONDS and not self.references:
            return None, []
        held = seconds < LONG_GAP_SECONDS and not self.guides
        every = find_donors(self.own, self.references, audio, known, offset, gap, held)
        used = _for_take(every, self.take, gap)[: 1 if self.guides else None]
        donors, unmatched = tuple(donor for donor, _ in used), bool(not used and seconds >= LONG_GAP_SECONDS)
        return Found(offset + gap.start, offset + gap.stop, donors, unmatched), [
            passage for _, passage in used
        ]


def find_donors(
    own: Searched,
    references: Sequence[Searched],
    audio: Channels,
    known: Mask,
    offset: int,
    gap: slice,
    held: bool = False,
) -> list[tuple[Donor, Passage]]:
    """Best first, and none if nothing fits. `audio` starts at frame `offset`, and `gap` counts from there.

    With `held`, the model can carry the sound across the gap, and the donors must promise more than that.
    """
    rate = own.source.sample_rate
    start, stop = (offset + gap.start) / rate, (offset + gap.stop) / rate
    first, last = min(math.floor(start / STEP_SECONDS), len(own.levels) - 1), math.ceil(stop / STEP_SECONDS)
    query = query_of(own.levels, own.intact, first, last)
    if query is None or not known.any():
        return []
    matches: list[tuple[Match, Searched]] = []
    for searched in (*references, own):
        highest_hz = _USABLE_BAND * min(rate, searched.source.sample_rate)
        count = _MOST_DONORS if searched is own else _MOST_FROM_A_REFERENCE
        matches += [
            (m, searched) for m in best_matches(query, searched.levels, searched.intact, highest_hz, count)
        ]
    matches.sort(key=lambda pair: -pair[0].fit)
    if not matches or matches[0][0].fit < LEAST_FIT:
        return []
    if held and matches[0][1] is own and not _beat_holding([match.fit for match, _ in matches], query):
        return []

    centred = np.where(known, audio - audio[:, known].mean(1, keepdims=True), 0.0)
    aligner, found = Aligner(centred, known, gap.start, gap.stop, rate), []
    spoken = is_speech(own.levels, own.intact, first, last)
    for match, searched in matches[: min(max(_MOST_SAMPLES // audio.size, 1), _MOST_DONORS)]:
        seconds, drift = offset / rate + (match.step - first) * STEP_SECONDS, match.drift * STEP_SECONDS
        passage, seconds, gain = aligner.read(searched.source, searched.damaged, seconds, drift, match.fit)
        if searched is own and spoken and (spoken := aligner.likeness(passage) < _SAME_WORDS):
            continue
        if gain > 0 and (searched is not own or gain <= _MOST_GAIN):
            found.append(
                (Donor(max(seconds + gap.start / rate, 0.0), searched.name, max(match.fit, 0.0)), passage)
            )
    return found if found and found[0][1].fit >= LEAST_FIT else []


def _beat_holding(fits: Sequence[float], query: Query) -> bool:
    """Whether there is a true repeat, or a crowd of passages that fit about as well as the held edges do.

    This is decided from the index alone. Reading and blending the donors cost fifty times as much.
    """
    holding, crowd = 1 - fit_of_holding(query), sum(fits[:_CROWD]) / _CROWD
    repeats = fits[0] >= _REPEAT_FIT or 1 - fits[0] <= _REPEAT_MISFIT * holding
    return repeats or 1 - crowd <= _CROWD_MISFIT * holding


def _for_take(found: Sequence[tuple[Donor, Passage]], take: int, gap: slice) -> list[tuple[Donor, Passage]]:
    """The first take has all donors. Each later one has one: the next best that has a sound of its own."""
    if take == 0:
        return list(found)
    distinct: list[tuple[Donor, Passage]] = []
    sounds: list[np.ndarray] = []
    for donor, passage in found:
        sound = passage.audio[:, gap].ravel()
        sound = sound / (np.linalg.norm(sound) + 1e-30)
        if all(abs(sound @ other) < _SAME_SOUND for other in sounds):
            distinct.append((donor, passage))
            sounds.append(sound)
    return distinct[take : take + 1]
