"""Measure the baselines against published results, and our departures. Exits with 1 on a missed target.

AUDIO holds `published/` (Mokrý and Rajmic's clean signals, and scores.csv with their gaps and SDRs) and
`clips/` (any mono recordings at 44.1 kHz, at least 4.2 s long).
"""

import argparse
import csv
import io
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
from scipy import linalg, signal

from cqtdiff_jax.baselines import BASELINES, autoregressive
from cqtdiff_jax.baselines.dictionary import learn_dictionary, multiply
from cqtdiff_jax.baselines.spain import aspain_l, training_columns
from cqtdiff_jax.dsp.runs import runs_of
from cqtdiff_jax.dsp.signals import Mask, Signal
from cqtdiff_jax.evaluation.metrics import gap_sdr, lsd

RATE, LENGTH, CONTEXT, ORDER = 44100, 184184, 4096, 2048
Fill = Callable[[Signal, Mask, int], Signal]
METHODS: dict[str, Fill] = {**BASELINES, "U = I": partial(aspain_l, learn=False)}


def published(audio: Path) -> bool:
    """Our SDR beside the published one, and the ℓ1 norm that learning leaves."""
    ours = {"extrapolation": "lpc", "janssen": "janssen", "aspain": "aspain", "aspainmod": "U = I"}
    passed, ratios = True, []
    with open(audio / "published/scores.csv") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        x = soundfile.read(audio / f"published/{row['signal']}_clean.flac")[0]
        known = np.ones(len(x), bool)
        for gap in row["gaps_samples"].split():
            known[slice(*map(int, gap.split(":")))] = False
        name, target = ours[row["method"]], float(row["sdr_db"])
        sdr = gap_sdr(x, METHODS[name](x, known, RATE), ~known)
        met = abs(sdr - target) <= 0.2 if name == "lpc" else sdr >= target - 1
        passed &= met
        line = f"{row['signal']:13} {row['gap_ms']} ms  {name:8} {sdr:6.2f} dB, published {target:5.2f}"
        if name == "U = I":
            line += f"; learnt {gap_sdr(x, aspain_l(x, known, RATE), ~known):.2f}"
            for start, stop in runs_of(~known).tolist():
                around = slice(start - 12288, stop + 12288)
                columns = training_columns(x[around], known[around], 1024)
                sparse = multiply(learn_dictionary(columns).forward, columns)
                ratios.append(np.abs(sparse).sum() / np.abs(columns).sum())
        print(line + ("" if met else "  MISSED"), flush=True)
    print(f"‖UX‖₁/‖X‖₁: mean {np.mean(ratios):.3f}, from {min(ratios):.3f} to {max(ratios):.3f}")
    return passed and max(ratios) < 1


def clips(audio: Path) -> bool:
    """Every method on other recordings. Each must beat silence, which scores 0 dB, at 25 ms."""
    passed = True
    for ms in (25, 100, 300):
        for name, fill in METHODS.items():
            scores = _report(f"{ms} ms {name}", fill, _read_clips(audio), ms)
            passed &= ms > 25 or scores[:, 0].mean() > 0
    return passed


def pace(audio: Path) -> bool:
    """What SPAIN's growing steps in k cost, against steps of 1."""
    passed = True
    for name in ("aspain", "aspain-l"):
        quick = _report(name, METHODS[name], _read_clips(audio), 50)
        slow = _report(f"{name}, k += 1", partial(METHODS[name], growth=0), _read_clips(audio), 50)  # type: ignore[call-arg]
        passed &= _no_worse(quick, slow)
    return passed


def guard(audio: Path) -> bool:
    """The AR methods with and without their noise floor, on clean and on decoded lossy audio."""
    passed = True
    for codec in ("WAV", "OGG", "MP3"):
        signals = [_through(x, codec) for x in _read_clips(audio)]
        for name in ("lpc", "janssen"):
            guarded = _report(f"{codec} {name}", METHODS[name], signals, 200)
            with mock.patch.multiple(autoregressive, NOISE_FLOORS=(0.0,), _OVERSHOOT=np.inf):
                bare = _report(f"{codec} {name}, no guard", METHODS[name], signals, 200)
            passed &= _no_worse(guarded, bare)
    return passed


def speed(audio: Path) -> bool:
    """One 100 ms gap against librosa and SciPy, taking turns; then eight gaps on one thread and on two."""
    x, passed = _read_clips(audio)[0], True
    start, stop = LENGTH // 2, LENGTH // 2 + RATE // 10
    known = np.ones(LENGTH, bool)
    known[start:stop] = False
    for name, theirs in (("lpc", _librosa_lpc), ("janssen", _librosa_janssen)):
        calls = (partial(METHODS[name], x, known, RATE), partial(theirs, x, start, stop))
        agreement = gap_sdr(calls[1](), calls[0]()[start:stop], ~known[start:stop])
        ours, other = np.median([[_time(call, time.process_time) for call in calls] for _ in range(7)], 0)
        print(
            f"{name}: {1e3 * ours:.0f} ms of CPU, librosa {1e3 * other:.0f} ms; agree to {agreement:.0f} dB"
        )
        passed &= ours < other
    for name, fill in BASELINES.items():
        fill(x, known, RATE)
        one, two = (_time(partial(_on_threads, partial(fill, x, known, RATE), n)) for n in (1, 2))
        print(f"{name}: {one / 8:.3f} s a gap on one thread, {two / 8:.3f} s on two")
    return passed


def _librosa_lpc(x: Signal, start: int, stop: int) -> Signal:
    import librosa

    sides = []
    for side in (x[start - CONTEXT : start], x[stop : stop + CONTEXT][::-1]):
        past = side - side.mean()
        a = librosa.lpc(past, order=ORDER)
        state = -np.correlate(a[1:], past[::-1][:ORDER], "full")[ORDER - 1 :]  # `lfiltic`, but quicker.
        sides.append(side.mean() + signal.lfilter([1.0], a, np.zeros(stop - start), zi=state)[0])
    weight = np.cos(np.linspace(0, np.pi / 2, stop - start)) ** 2
    return weight * sides[0] + (1 - weight) * sides[1][::-1]


def _librosa_janssen(x: Signal, start: int, stop: int) -> Signal:
    import librosa

    gapped, gap = x[start - CONTEXT : stop + CONTEXT].copy(), slice(CONTEXT, -CONTEXT)
    gapped[gap] = 0
    filled = gapped.copy()
    for _ in range(5):
        a = librosa.lpc(filled, order=ORDER)
        b = np.correlate(a, a, "full")
        column = np.pad(b[ORDER:], (0, stop - start))[: stop - start]
        filled[gap] = linalg.solve_toeplitz(column, -signal.fftconvolve(gapped, b, "same")[gap])
    return filled[gap]


def _report(label: str, fill: Fill, signals: Iterable[Signal], ms: int) -> np.ndarray:
    """Fill the paper's four gaps in each signal. Prints means, and returns each one's SDR and LSD."""
    known, size = np.ones(LENGTH, bool), round(ms * RATE / 1000)
    for k in range(1, 5):
        known[k * LENGTH // 5 - size // 2 :][:size] = False
    scores, seconds, peak = [], 0.0, 0.0
    for x in signals:
        began = time.process_time()
        y = fill(x, known, RATE)
        seconds += time.process_time() - began
        scores.append((gap_sdr(x, y, ~known), lsd(x, y)))
        peak = max(peak, np.abs(y[~known]).max() / np.abs(x).max())
    sdr, distance = np.mean(scores, 0)
    cost = seconds / len(scores) / 4
    print(
        f"{label:24} SDR {sdr:6.2f} dB  LSD {distance:.4f}  peak {peak:5.2f}×  {cost:.3f} s a gap", flush=True
    )
    return np.array(scores)


def _no_worse(scores: np.ndarray, others: np.ndarray) -> bool:
    """Whether SDR and LSD lose less than 0.1 dB and 0.001, or less than two standard errors."""
    change = scores - others
    mean, error = change.mean(0), 2 * change.std(0, ddof=1) / np.sqrt(len(change))
    print(f"{'  change':24} SDR {mean[0]:+.3f} ± {error[0]:.3f}  LSD {mean[1]:+.4f} ± {error[1]:.4f}")
    return bool((mean * [-1, 1] < np.maximum(error, [0.1, 0.001])).all())


def _read_clips(audio: Path) -> list[Signal]:
    return [soundfile.read(path, LENGTH)[0] for path in sorted((audio / "clips").glob("*.flac"))]


def _through(x: Signal, codec: str) -> Signal:
    file = io.BytesIO()
    soundfile.write(file, x, RATE, format=codec)
    return soundfile.read(io.BytesIO(file.getvalue()))[0][: len(x)]


def _on_threads(call: Callable[[], Signal], threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: call(), range(8)))


def _time(call: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    call()
    return clock() - began


if __name__ == "__main__":
    checks = {check.__name__: check for check in (published, clips, pace, guard, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", type=Path, metavar="AUDIO")
    parser.add_argument("checks", nargs="+", choices=checks)
    args = parser.parse_args()
    missed = [name for name in args.checks if not checks[name](args.audio)]
    sys.exit(f"missed: {', '.join(missed)}" if missed else 0)
