"""Measure the CPU time and peak memory of reading, searching and rewriting one recording.

python scripts/benchmarks/measure_audio.py FILE
"""

import argparse
import contextlib
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cqtdiff_jax.audio import Patch, open_audio, output_suffix, write_patched
from cqtdiff_jax.damage.detect.dropouts import detect_gaps

WINDOWS = 200


@contextlib.contextmanager
def measured(step: str) -> Iterator[None]:
    started = time.process_time()
    yield
    unit = 1 if sys.platform == "darwin" else 1024
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
    print(f"{step}: {time.process_time() - started:.2f} s of CPU, peak so far {megabytes:.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="a recording of more than four seconds")
    path = parser.parse_args().file
    with measured("open"):
        recording = open_audio(path)
    length, shape = 4 * recording.sample_rate, (recording.sample_rate // 20, recording.channels)
    starts = np.random.default_rng(0).integers(recording.frames - length, size=WINDOWS).tolist()
    with measured(f"open and read a random 4 s, {WINDOWS} times"):
        for start in starts:
            with open_audio(path) as reopened:
                reopened.read(start, start + length)
    with recording, tempfile.TemporaryDirectory() as folder:
        with measured("detect"):
            detect_gaps(recording)
        with measured(f"rewrite with {WINDOWS} patches"):
            patches = [Patch(start, np.zeros(shape), np.ones(shape, bool)) for start in starts]
            write_patched(recording, Path(folder, "out" + output_suffix(recording)), patches)


if __name__ == "__main__":
    main()
