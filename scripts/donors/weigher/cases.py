"""Training cases for the weigher: pieces with gaps, and the bundled model's fills of them."""

import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cqtdiff_jax.audio import read_audio, resample
from cqtdiff_jax.dsp.fades import rise
from cqtdiff_jax.repair import Repairer

RATE = 44100
_LONGEST_SECONDS, _SHORTEST_SECONDS = 150, 40
_GAPS_A_PIECE, _GAP_SECONDS = 8, (0.04, 2.2)
# Short gaps in sustained music teach the weigher when to leave the model's fill alone.
_SUSTAINED, _SHORT_GAP_SECONDS = re.compile("generated|unknown-horizons"), (0.04, 0.35)
_RUBATO_SHARE, _OVERDUB_SHARE = 0.4, 0.3


class Case(NamedTuple):
    name: str
    truth: np.ndarray
    filled: np.ndarray
    gaps: np.ndarray
    """Rows of (start, stop), in frames."""


def cases(paths: list[Path], cache: Path) -> Iterator[Case]:
    """Most game music repeats exactly, so some pieces get a player's timing or a part that never repeats."""
    repairer = Repairer(search=False)
    for path in paths:
        stored = cache / f"{path.stem}.npz"
        if not stored.exists():
            rng, piece = np.random.default_rng(zlib.crc32(path.stem.encode())), _mono(path)
            if len(piece) < _SHORTEST_SECONDS * RATE:
                continue
            if rng.random() < _RUBATO_SHARE:
                piece = _rubato(piece, rng)
            if rng.random() < _OVERDUB_SHARE:
                other = np.resize(_mono(paths[rng.integers(len(paths))])[::-1], len(piece))
                piece += rng.uniform(0.15, 0.7) * piece.std() / other.std() * other
            seconds = _SHORT_GAP_SECONDS if _SUSTAINED.search(path.stem) else _GAP_SECONDS
            slot = len(piece) // _GAPS_A_PIECE
            lengths = np.exp(rng.uniform(np.log(seconds[0]), np.log(seconds[1]), _GAPS_A_PIECE)) * RATE
            starts = slot * np.arange(_GAPS_A_PIECE) + rng.uniform(RATE, slot - RATE - lengths)
            gaps = np.stack([starts, starts + lengths], 1).astype(int)
            (filled,) = repairer.repair_arrays([(piece, RATE, gaps / RATE, 0)])
            np.savez(stored, truth=piece, filled=filled, gaps=gaps)
        yield Case(path.stem, **np.load(stored))


def _mono(path: Path) -> np.ndarray:
    audio, rate = read_audio(path)
    return resample(audio[: _LONGEST_SECONDS * rate].mean(1).astype(np.float32), rate, RATE)


def _rubato(piece: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Skip or repeat a few milliseconds several times a second, which moves the beat and keeps the pitch."""
    fade = rise(np.linspace(0, 1, 1024)).astype(np.float32)
    parts, at, tempo = [], RATE // 10, 0.0
    while at < len(piece) - RATE:
        length, tempo = int(rng.integers(RATE // 6, RATE // 2)), 0.9 * tempo + rng.normal(0, 0.015)
        stop = at + length
        jump = stop + round(length * (tempo + rng.normal(0, 0.02)))
        parts += [piece[at:stop], piece[stop : stop + 1024] * (1 - fade) + piece[jump : jump + 1024] * fade]
        at = jump + 1024
    return np.concatenate(parts)
