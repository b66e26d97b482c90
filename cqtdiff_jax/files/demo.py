"""The demo: cut gaps in a bundled excerpt, repair them, and write all three versions and a picture."""

from pathlib import Path

from cqtdiff_jax.audio import read_audio, write_audio
from cqtdiff_jax.files.ledger import Ledger
from cqtdiff_jax.plots import save_spectrograms
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.repair.repairer import Repairer

EXCERPT = Path(__file__).parent.parent / "assets" / "morning.flac"
"""Five seconds that never repeat, for the examples."""
PIECE = EXCERPT.with_name("prelude.flac")
"""What the demo repairs. Each of its bars plays one figure twice."""
CREDIT = "Bach, Prelude in C, BWV 846; our own rendering"
GAPS = [(1.1, 1.2), (3.55, 4.55)]


def run_demo(folder: Path, repairer: Repairer, seed: int = 0, overwrite: bool = False) -> list[Path]:
    """Write the demo's files into `folder` and return their paths. It replaces only files of its own."""
    paths = [folder / name for name in ("original.wav", "damaged.wav", "repaired.wav", "spectrograms.png")]
    ledger = Ledger(folder, overwrite)
    ours = [ledger.finished(path, "demo", path.suffix == ".wav") is not None for path in paths]

    original, sample_rate = read_audio(PIECE)
    damaged = original.copy()
    for start, end in GAPS:
        damaged[round(start * sample_rate) : round(end * sample_rate)] = 0
    with Progress("Filling", len(GAPS), "gaps") as progress:
        (repaired,) = repairer.repair_arrays([(damaged, sample_rate, GAPS, seed)], progress.advance)

    versions = {"Original": original, "Damaged": damaged, "Repaired": repaired}
    for path, is_ours, audio in zip(paths, ours, [*versions.values(), None], strict=True):
        with Ledger(folder, overwrite or is_ours).writing(path, "demo", {}, audio is not None) as partial:
            if audio is None:
                save_spectrograms(partial, versions, sample_rate, GAPS)
            else:
                write_audio(partial, audio, sample_rate, "PCM_16")
    return paths
