"""Score `--find clicks` against ffmpeg's adeclick, on a disc's surface noise mixed under clean music.

    python scripts/detection/measure_clicks.py NOISE FILE_OR_FOLDER...

Only the second half of NOISE is used, since fit_clicks.py uses the first. A loud click is a peak of the noise
above 2 kHz that is over -40 dBFS. It is left if the error within 0.5 ms of it does not fall by 6 dB. The
error is the difference from the clean music, in all frequencies and above 2 kHz.
"""

import argparse
import collections
import subprocess
from pathlib import Path

import discs
import numpy as np
import scipy.signal
from discs import RATE, Audio, Transfer

from cqtdiff_jax import inpaint
from cqtdiff_jax.audio.sources import ArraySource
from cqtdiff_jax.damage.detect.dropouts import detect_damage
from cqtdiff_jax.damage.kinds import SENSITIVITY

LOUD = 0.01
CLEAN_SECONDS = 60


def adeclick(audio: Audio, rate: int) -> Audio:
    command = f"ffmpeg -v error -f f64le -ar {rate} -ac {audio.shape[1]} -i - -af adeclick -f f64le -"
    result = subprocess.run(command.split(), input=audio.tobytes(), capture_output=True, check=True)
    return np.frombuffer(result.stdout).reshape(audio.shape)


def score(transfer: Transfer, repaired: Audio) -> list[float]:
    """The loud clicks, those that are left, and by how many dB the error fell in all and in the treble."""
    rate, errors = transfer.rate, np.array([transfer.damaged, discs.quantised(repaired)]) - transfer.clean
    treble = scipy.signal.sosfiltfilt(scipy.signal.butter(4, 2000, "high", fs=rate, output="sos"), errors, 1)
    before, after = np.abs(treble).max(axis=2)
    peaks, near = scipy.signal.find_peaks(before, LOUD, distance=rate // 200)[0], rate // 2000
    left = sum(after[max(peak - near, 0) : peak + near].max() > before[peak] / 2 for peak in peaks)
    return [
        len(peaks),
        left,
        *(10 * np.log10(np.sum(x[0] ** 2) / np.sum(x[1] ** 2)) for x in (errors, treble)),
    ]


def share_changed(audio: Audio, rate: int, sensitivity: float) -> float:
    start, stop, channel = detect_damage(ArraySource(audio, rate), "clicks", sensitivity)[1].T
    return float(np.sum((stop - start) * np.where(channel < 0, audio.shape[1], 1)) / audio.size)


def noisy(paths: list[Path], noise: Audio, sensitivity: float) -> None:
    scores, rng = collections.defaultdict(list), np.random.default_rng(0)
    for path in paths:
        for transfer in discs.transfers(discs.load(path), noise, rng):
            damaged, rate = transfer.damaged, transfer.rate
            ours = inpaint(damaged, rate, [], find="clicks", sensitivity=sensitivity)
            scores[transfer.condition].append([score(transfer, x) for x in (ours, adeclick(damaged, rate))])
    print(f"Ours / adeclick, on {len(paths)} recordings\n")
    print("| Noise | Loud clicks | Left | Error lowered, dB | Above 2 kHz, dB | No more left | Less error |")
    print("|---" * 7 + "|")
    for condition, rows in scores.items():
        loud, left, whole, treble = np.array(rows).T  # Each is [tool, recording].
        gains = " | ".join("{:.2f} / {:.2f}".format(*each.mean(axis=1)) for each in (whole, treble))
        print(
            f"| {condition} | {loud[0].sum():.0f} | {left[0].sum():.0f} / {left[1].sum():.0f} | {gains} "
            f"| {np.sum(left[0] <= left[1])} | {np.sum(whole[0] > whole[1])} |"
        )


def clean(paths: list[Path], sensitivity: float) -> None:
    shares: dict[int, dict[str, float]] = collections.defaultdict(dict)
    for path in paths:
        music = discs.load(path)[: CLEAN_SECONDS * RATE]
        for rate in (RATE, 22050, 11025):
            audio = discs.quantised(music if rate == RATE else discs.mono(music, rate))
            shares[rate][path.stem] = share_changed(audio, rate, sensitivity)
    print("\n| Clean music | Samples changed, mean | Most | Over 0.1% |\n|---|---|---|---|")
    for rate, each in shares.items():
        worst, values = max(each, key=each.__getitem__), np.array(list(each.values()))
        print(f"| {rate} Hz | {values.mean():.4%} | {each[worst]:.4%} ({worst}) | {np.sum(values > 1e-3)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("noise", type=Path)
    parser.add_argument("music", type=Path, nargs="+")
    parser.add_argument("--sensitivity", type=float, default=SENSITIVITY)
    parser.add_argument("--tables", nargs="+", choices=("noisy", "clean"), default=("noisy", "clean"))
    args = parser.parse_args()
    if "noisy" in args.tables:
        noisy(discs.files(args.music), discs.half_of_noise(args.noise, 1), args.sensitivity)
    if "clean" in args.tables:
        clean(discs.files(args.music), args.sensitivity)


if __name__ == "__main__":
    main()
