"""Each way from damage to a model and back gives its stored output, with the search off.

The outputs are those of commit 4a925b2, but for the bundled model's gaps, which rounding decided then.
`python tests/test_pinned_outputs.py NAME...` stores those cases anew.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import pytest

import cqtdiff_jax
from cqtdiff_jax import inpaint, load_model
from cqtdiff_jax.audio import read_audio, resample
from cqtdiff_jax.diffusion import clipping, load_variant
from cqtdiff_jax.evaluation.degradation import OwnDegradation
from cqtdiff_jax.evaluation.excerpts import LENGTH
from cqtdiff_jax.repair import Gap, declip

REFERENCE = Path(__file__).parent / "reference"
KEPT = 1500  # Samples of each change, evenly spaced.
FEW_STEPS = {"steps": 2, "sampler": "euler", "conditioning": "consistency", "sigma_max": 0.1}
GUIDED = {"steps": 2, "sigma_max": 0.02, "sigma_min": 0.005, "warm_start": True}
CLIPPED = {"degradation": clipping(0.03)}


@functools.cache
def model(name):
    return load_model(REFERENCE / "tiny.pt" if name == "plain" else name)


def music(seconds, rate, channels=1):
    audio, own_rate = read_audio(Path(cqtdiff_jax.__file__).parent / "assets" / "morning.flac")
    audio = resample(audio.reshape(len(audio), -1)[:, 0], own_rate, rate)
    audio = 0.3 * audio / np.abs(audio).max()
    first, second = (audio[start:][: round(seconds * rate)] for start in (0, rate // 4))
    return first if channels == 1 else np.stack([first, 0.6 * first + 0.4 * second], axis=1)


def filled(audio, rate, gaps, name=None, **settings):
    if name:
        settings["model"] = model(name)
    return inpaint(audio, rate, gaps, seed=3, search=False, **settings) - audio


def declipped(audio, rate, name=None, **settings):
    audio = audio.clip(-0.5 * audio.max(), 0.6 * audio.max())
    return declip(audio, rate, model=name and model(name), seed=3, **settings) - audio


def restored(name, settings):
    damage = OwnDegradation(model(name), load_variant(settings, model(name)), None)
    (result,) = damage.restore([(music(5, 44100)[:LENGTH], 44100, None, 3)])
    return result


def box(start, end, channel=None):
    return Gap(start, end, channel, band=(300, 1500))


CASES = {
    "bundled gaps": lambda: filled(music(1.2, 44100), 44100, [(0.4, 0.45), (0.6, 0.7)], "small"),
    "bundled long gap in stereo at 48 kHz": lambda: filled(music(2, 48000, 2), 48000, [(0.7, 1.2)], "small"),
    "bundled gap without hints": lambda: filled(
        music(1, 44100), 44100, [(0.4, 0.45)], "small", variant={"hints": False, "steps": 3}
    ),
    "bundled box over a gap": lambda: filled(music(1, 44100), 44100, [box(0.4, 0.55), (0.5, 0.6)], "small"),
    "bundled long box": lambda: filled(music(1.5, 44100), 44100, [box(0.3, 1.1), (0.9, 0.92)], "small"),
    "bundled clipping": lambda: declipped(music(1, 44100), 44100, "small"),
    "bundled degradation": lambda: restored("small", {**CLIPPED, "steps": 2}),
    "plain gaps with guidance": lambda: filled(
        music(1.5, 16000, 2), 16000, [(0.5, 0.53), (0.9, 0.91, 1)], "plain", variant=GUIDED
    ),
    "plain box": lambda: filled(music(1.5, 16000, 2), 16000, [box(0.3, 1.0, 1)], "plain", variant=FEW_STEPS),
    "plain clipping": lambda: declipped(music(0.8, 16000), 16000, "plain", variant=FEW_STEPS),
    "plain degradation": lambda: restored("plain", {**CLIPPED, **FEW_STEPS, "warm_start": True}),
    "lpc long gap and box": lambda: filled(music(3, 8000, 2), 8000, [(0.5, 1.4), box(2, 2.1)], method="lpc"),
    "sparse clipping": lambda: declipped(music(3, 8000, 2), 8000),
}


def pinned(name):
    change = CASES[name]().ravel()
    places = np.flatnonzero(np.abs(change) > 0)
    places = places[:: -(-len(places) // KEPT)]
    return np.stack([places, change[places]]).astype(np.float32)


@pytest.mark.filterwarnings("error:the fill at")  # A fallback would pin LPC in place of the model.
@pytest.mark.parametrize("name", CASES)
def test_the_output_is_the_stored_one(name):
    places, expected = np.load(REFERENCE / "pinned_outputs.npz")[name]
    change = CASES[name]().ravel()[places.astype(int)]
    # Other processors round otherwise, and the autoregressive fills amplify that.
    assert np.linalg.norm(change - expected) < 5e-3 * np.linalg.norm(expected)


if __name__ == "__main__":
    stored = dict(np.load(REFERENCE / "pinned_outputs.npz"))
    np.savez_compressed(REFERENCE / "pinned_outputs.npz", **stored | {n: pinned(n) for n in sys.argv[1:]})
