"""The inputs and commands behind the stored files. They are what users had, so never change them.

The audio is made in whole numbers, so that it is the same on every machine and need not be stored.
"""

import hashlib
import json
import os
from pathlib import Path

import numpy as np
import soundfile

STORED = Path(__file__).parent / "stored"
FOLDER = "<folder>"
"""Stands for the working folder in the stored files."""

REPAIRS = {
    "default": "inpaint takes -o default --report",
    "model": "inpaint takes/a.wav -o model/ --model model.safetensors --steps 2 --takes 2 --report",
    "listed": "inpaint takes -o listed --method lpc --gaps gaps.csv --seed 3 --report",
    "labelled": "inpaint takes -o labelled --method janssen --gaps labels.txt --report",
    "declipped": "declip clipped -o declipped --gain -3 --report",
    "typed": "inpaint takes/b.flac -o typed/b.flac --method lpc --gap 0.1 0.11 --box .2 0.22 500 1000 "
    "--channel 2 --report",
}
_EVALUATE = "evaluate pieces --excerpts 1 --examples 0 --metric lsd --metric sdr --quiet --steps 2"
EVALUATIONS = {
    "gaps": f"{_EVALUATE} -o gaps --gap-ms 5 --method lpc --model small --model model.safetensors "
    "--variant default --variant paper",
    "clipping": f"{_EVALUATE} -o clipping --model model.safetensors --variant clipping.py",
}
TRAIN = "train --config pointwise.py --data music --workdir workdir --steps"

_TEXTS = {
    "gaps.csv": "file,start,end,channel,label\na.wav,0.1,0:00.110,,one\nb,200 ms,0.21,R,two\n",
    "labels.txt": "0.100000\t0.110000\t1\n"
    "0.200000\t0.220000\tsqueak (channel 1)\n\\\t500.000000\t900.000000\n",
    "clipping.py": """from cqtdiff_jax.diffusion.degradations import clipping


def get_config():
    return {"degradation": clipping(0.05)}
""",
    "pointwise.py": """import flax.linen as nn
from cqtdiff_jax.models import register_network
from cqtdiff_jax.training.config import load_config


class Pointwise(nn.Module):
    @nn.compact
    def __call__(self, octaves, c_noise):
        gain = nn.Dense(2)(c_noise[:, None])[:, None, None]
        return [nn.Dense(2)(octave) * (1 + gain) for octave in octaves]


def get_config():
    register_network("released-pointwise", lambda config: Pointwise())
    config = load_config("smoke")
    config.model.network = "released-pointwise"
    config.model.length = 1024
    config.model.octaves = 1
    config.optimizer.learning_rate = 0.02
    config.evaluate.every = 0
    return config
""",
}
_MODIFIED_NS = 1_700_000_000 * 10**9


def chord(frames, *periods):
    """Triangle waves with these periods in samples, as 16-bit integers."""
    time = np.arange(frames)
    waves = [np.abs(time % period * 8000 // period - 4000) - 2000 for period in periods]
    return (sum(waves) * (frames + time) // (2 * frames)).astype(np.int16)


def write_inputs(folder):
    """All that the commands read. The model must be in `folder` already."""
    mono, stereo = chord(2400, 19, 31), np.stack([chord(2400, 23, 29), chord(2400, 17, 37)], axis=1)
    mono[800:880] = stereo[1600:1680, 1] = 0
    recordings = {
        "takes/a.wav": (mono, 8000),
        "takes/b.flac": (stereo, 8000),
        "clipped/c.wav": (np.clip(chord(2400, 61, 97), -1500, 1500), 8000),
        "music/d.wav": (chord(16000, 3, 7), 8000),
        "music/e.wav": (chord(24000, 4, 11), 8000),
        "pieces/f.wav": (chord(190_000, 101, 151, 67), 44100),
    }
    for name, (audio, rate) in recordings.items():
        (folder / name).parent.mkdir(exist_ok=True)
        soundfile.write(folder / name, audio, rate)
    for name, text in _TEXTS.items():
        (folder / name).write_bytes(text.encode())
    for name in (*recordings, *_TEXTS, "model.safetensors"):
        os.utime(folder / name, ns=(_MODIFIED_NS, _MODIFIED_NS))


def write_edited(path, dropouts=((2000, 2080, None), (6000, 6240, 1), (8000, 8160, None))):
    """The recording of the stored project. Each dropout is a start, a stop and a channel."""
    audio = np.stack([chord(12_000, 23, 29, 53), chord(12_000, 17, 37, 61)], axis=1)
    audio += np.random.RandomState(0).randint(-20, 21, audio.shape).astype(np.int16)
    for start, stop, channel in dropouts:
        audio[start:stop, slice(None) if channel is None else channel] = 0
    soundfile.write(path, audio, 8000)


def noisy_signals(length):
    """Signals and noise levels for a denoiser."""
    sigma = np.float32([0.01, 0.3])
    noise = np.random.RandomState(0).standard_normal((2, length))
    return np.float32(chord(length, 5, 13) / 32768 + sigma[:, None] * noise), sigma


def digest(value):
    """How version 1 of the ledger hashes a recipe or a file's name."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]
