"""Mutates headers, and reads and writes each result: python fuzz.py FOLDER ROUNDS [SEED]

The files in FOLDER are mutated too. Anything but an InputError fails, and so does a file that takes too much
CPU time or memory. The file that failed stays in FOLDER as `mutant`.
"""

import json
import random
import resource
import signal
import struct
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import soundfile

from cqtdiff_jax.audio import Patch, open_audio, output_suffix, write_patched
from cqtdiff_jax.audio.pcm.chunks import pack_chunk
from cqtdiff_jax.audio.tags.markers import read_markers
from cqtdiff_jax.errors import InputError

CPU_SECONDS_A_FILE = 5
MEMORY_BYTES = 2 << 30
EXTREMES = (
    b"\0",
    b"\0" * 4,
    b"\0" * 8,
    b"\xff",
    b"\xff" * 4,
    b"\xff" * 8,
    b"\x7f\xff\xff\xff",
    b"\x80",
    b"\1",
)
KINDS = {
    "WAV": ("PCM_16", "FLOAT", "MS_ADPCM"),
    "WAVEX": ("PCM_24",),
    "RF64": ("PCM_16",),
    "W64": ("FLOAT",),
    "AIFF": ("PCM_16", "FLOAT"),
    "CAF": ("FLOAT", "ALAC_16"),
    "AU": ("ULAW",),
    "FLAC": ("PCM_16",),
    "OGG": ("VORBIS",),
}


def originals(folder):
    audio, path = 0.1 * np.random.default_rng(0).standard_normal((600, 2)), folder / "mutant"
    found = [file.read_bytes() for file in sorted(folder.glob("*.*")) if file.stem != "copy"]
    for container, subtypes in KINDS.items():
        for subtype in subtypes:
            soundfile.write(path, audio, 8000, subtype, format=container)
            found.append(path.read_bytes())
    marked = pack_chunk(b"cue ", struct.pack("<III4s8xI", 1, 1, 50, b"data", 50))
    marked += pack_chunk(b"LIST", b"adtl" + pack_chunk(b"ltxt", struct.pack("<II12x", 1, 40)))
    marked += pack_chunk(b"smpl", struct.pack("<28xI4x8xII8x", 1, 10, 90)) + pack_chunk(b"MD5 ", bytes(16))
    return [*found, next(data for data in found if data.startswith(b"RIFF")) + marked]


def mutated(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        reach = min(chance.choice((48, 128, 800)), len(data))
        place = chance.randrange(reach) if chance.random() < 0.7 else len(data) - 1 - chance.randrange(reach)
        new = chance.choice(EXTREMES) if chance.random() < 0.6 else chance.randbytes(chance.randint(1, 2))
        data[place : place + len(new)] = new
    return data[: chance.randrange(len(data))] if chance.random() < 0.15 else data


def use(path, chance):
    read_markers(path)
    with open_audio(path) as recording:
        recording.read(max(recording.frames - 100, 0), recording.frames)
        if recording.frames < 1_000_000:
            patch = Patch(0, np.zeros((1, recording.channels)), np.ones((1, recording.channels), bool))
            cuts = [(0, recording.frames // 4)] if chance.random() < 0.5 and not recording.has_picture else []
            suffix = output_suffix(recording) if chance.random() < 0.7 else ".wav"
            write_patched(recording, path.with_name(f"copy{suffix}"), [patch], cuts)


def main(folder, rounds, seed=0):
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    warnings.simplefilter("ignore")
    sources, counts = originals(folder), Counter()
    for number in range(rounds):
        chance = random.Random(f"{seed} {number}")
        (folder / "mutant").write_bytes(mutated(chance.choice(sources), chance))
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_A_FILE)  # Its signal ends the process.
        try:
            use(folder / "mutant", chance)
            counts["read"] += 1
        except InputError:
            counts["refused"] += 1
    print(json.dumps(counts))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
