"""Three takes of one 350 ms gap in a piano excerpt, as audio and as spectrograms."""

import tempfile
from importlib.resources import files
from pathlib import Path

import soundfile

from cqtdiff_jax.plots import save_spectrograms
from cqtdiff_jax.repair import Repairer

GAPS = [(0.6, 0.95)]

if __name__ == "__main__":
    audio, rate = soundfile.read(str(files("cqtdiff_jax") / "assets" / "piano.flac"))
    audio = audio[2 * rate : round(3.5 * rate)]

    # The takes differ in their seed alone, and share batches and one compile.
    takes = Repairer(model="piano", variant="lean", search=False).repair_arrays(
        (audio, rate, GAPS, seed) for seed in range(3)
    )
    versions = {"Original": audio} | {f"Seed {seed}": take for seed, take in enumerate(takes)}

    folder = Path(tempfile.mkdtemp(prefix="cqtdiff-"))
    for name, version in versions.items():
        soundfile.write(folder / f"{name.lower().replace(' ', '')}.wav", version, rate, "FLOAT")
    save_spectrograms(folder / "takes.png", versions, rate, GAPS)
    print(f"Wrote {folder / 'takes.png'}")
