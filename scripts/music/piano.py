"""The music of the `piano` model: generated scores on several sampled pianos, each in a room of its own."""

import functools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float
from music import rendering, scores
from music.packages import Credit, Package
from music.tracks import CreditedTrack

SAMPLE_RATE = 16000  # Twice the model's, so that a window which is slowed down still fills the band.
LEVEL = 0.063  # The RMS of each piece, and the model's σ_data.


class Soundfont(NamedTuple):
    package: str
    credit: Credit
    pieces: int


SOUNDFONTS = {
    "musescore": Soundfont(
        "musescore-general-soundfont-lossless",
        Credit("generated score; MuseScore General soundfont by S. Christian Collins and others", "MIT"),
        56,
    ),
    "fluid": Soundfont(
        "fluid-soundfont-gm", Credit("generated score; Fluid R3 soundfont by Frank Wen and others", "MIT"), 40
    ),
    "csound": Soundfont("csound-soundfont", Credit("generated score; Csound's GM bank", "public-domain"), 12),
}
# Four hands stand in for the dense, pedalled textures of the concert repertoire.
_PLAYERS = (("piano",), ("piano", "piano"), ("bright-piano",), ("piano", "bright-piano"))


def piano_tracks(fetch: Callable[[str], Package]) -> Iterator[CreditedTrack]:
    for kind, (package, credit, pieces) in SOUNDFONTS.items():
        soundfont = fetch(package).soundfont()
        for number in range(pieces):
            name, players = f"generated-{kind}-{number}", _PLAYERS[number % len(_PLAYERS)]
            yield CreditedTrack(
                kind, name, package, credit, functools.partial(_play, name, players, soundfont)
            )


def _play(name: str, players: tuple[str, ...], soundfont: Path) -> Float[np.ndarray, " frames"]:
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    audio = rendering.render(scores.compose(players, rng), soundfont, rng)
    audio = soxr.resample(audio, rendering.SAMPLE_RATE, SAMPLE_RATE)
    return audio * (LEVEL / audio.std())
