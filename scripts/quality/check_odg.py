"""Compare our ODG with the PEMO-Q grades that Mokrý and Rajmic published for their restorations.

FOLDER holds scores.csv (signal, gap_ms, method, pemoq_odg), SIGNAL_clean.flac and SIGNAL_GAPMS_METHOD.flac,
from github.com/ondrejmokry/InpaintingAutoregressive. Exits with 1 unless the rank correlation is over 0.9.
"""

import argparse
import csv
import sys
import time
from pathlib import Path

import numpy as np
import scipy.stats

from cqtdiff_jax.audio import read_audio
from cqtdiff_jax.evaluation.metrics import odg


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    rows = [
        row for row in csv.DictReader((folder / "scores.csv").read_text().splitlines()) if row["pemoq_odg"]
    ]
    published, ours, costs = [], [], []
    print(f"{'restoration':32} PEMO-Q    ours")
    for row in rows:
        name = f"{row['signal']}_{row['gap_ms']}_{row['method']}"
        reference, sample_rate = read_audio(folder / f"{row['signal']}_clean.flac")
        restored, _ = read_audio(folder / f"{name}.flac")
        started = time.process_time()
        ours.append(odg(reference, restored, sample_rate))
        costs.append((time.process_time() - started) / (len(reference) / sample_rate))
        published.append(float(row["pemoq_odg"]))
        print(f"{name:32} {published[-1]:6.2f}  {ours[-1]:6.2f}")
    spearman = scipy.stats.spearmanr(published, ours).statistic
    errors = np.subtract(ours, published)
    print(f"{len(rows)} grades: Spearman {spearman:.3f}, Pearson {np.corrcoef(published, ours)[0, 1]:.3f}")
    print(f"ours minus theirs: mean {errors.mean():+.2f}, largest in size {np.abs(errors).max():.2f}")
    print(f"median CPU time: {1000 * np.median(costs):.0f} ms for each second of audio")
    return 0 if spearman > 0.9 else 1


if __name__ == "__main__":
    sys.exit(main())
