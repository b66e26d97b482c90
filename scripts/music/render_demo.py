"""Render the demo's piece: the first bars of Bach's Prelude in C, BWV 846, with a player's unevenness.

    python scripts/music/render_demo.py FluidR3_GM.sf2 cqtdiff_jax/assets/prelude.flac

Needs fluidsynth, and the soundfont of Debian's fluid-soundfont-gm.
"""

import sys
from pathlib import Path

import mido
import numpy as np
import soundfile
from rendering import SAMPLE_RATE, render

from cqtdiff_jax.dsp.fades import rise

CHORDS = [(60, 64, 67, 72, 76), (60, 62, 69, 74, 77), (59, 62, 67, 74, 77)]
FIGURE = (0, 1, 2, 3, 4, 2, 3, 4)  # Each bar plays it twice.
NOTE_SECONDS, SECONDS = 0.2, 8
TICKS_A_SECOND = 960


def score(rng: np.random.Generator) -> mido.MidiFile:
    events = []
    for n, place in enumerate(FIGURE * 2 * len(CHORDS)):
        note, start = CHORDS[n // 16][place], 0.05 + n * NOTE_SECONDS + rng.normal(0, 0.005)
        held = NOTE_SECONDS * ((8 - place if place < 2 else 1.5) - 0.2)
        events += [(start, note, round(rng.normal(72, 4))), (start + held, note, 0)]
    track, now = mido.MidiTrack(), 0
    for seconds, note, velocity in sorted(events):
        ticks = round(seconds * TICKS_A_SECOND)
        track.append(mido.Message("note_on", note=note, velocity=velocity, time=ticks - now))
        now = ticks
    return mido.MidiFile(tracks=[track])


if __name__ == "__main__":
    soundfont, output = map(Path, sys.argv[1:])
    audio = render(score(np.random.default_rng(0)), soundfont, np.random.default_rng(0))[
        : SECONDS * SAMPLE_RATE
    ]
    audio *= 0.5 / np.abs(audio).max() * rise(np.arange(len(audio))[::-1] / (0.1 * SAMPLE_RATE))
    soundfile.write(output, audio, SAMPLE_RATE, "PCM_16")
