import numpy as np
import pytest
import soundfile

from cqtdiff_jax import InputError
from cqtdiff_jax.evaluation.protocol import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:small.* has only some results")


@pytest.fixture
def run(tmp_path, noise_model, read_csv):
    """Evaluates on a piece that repeats after 5 s, which is too late for an excerpt to show."""
    noise_model()
    random = np.random.default_rng(0)
    phase = np.cumsum(np.repeat(random.uniform(200, 3000, 50), 1600)) / 16000
    verse = 0.1 * np.sin(2 * np.pi * phase) * np.tile(np.geomspace(1, 0.05, 1600), 50)
    (tmp_path / "music").mkdir()
    soundfile.write(tmp_path / "music/song.wav", np.tile(verse, 3) + 1e-4 * random.normal(size=240000), 16000)

    def run(output, gap_ms=300, **options):
        settings = {"methods": ["diffusion"], "metrics": ["sdr", "onsets"], "excerpts": 2, "examples": 0}
        done = evaluate(tmp_path / "music", tmp_path / output, gaps_ms=[gap_ms], **settings, **options)
        rows = read_csv(tmp_path / output / "summary.csv")
        return done.items_filled, {(row["system"], row["metric"]): float(row["value"]) for row in rows}

    return run


def test_only_whole_pieces_show_the_repeat(run):
    whole, paper = run("whole", 1000, whole_pieces=True)[1], run("paper")[1]
    assert whole["small", "gap_sdr_db"] > 10 and whole["small", "onsets"] > 0.9
    assert whole["silence", "gap_sdr_db"] == 0 and paper["small", "gap_sdr_db"] < 2
    with pytest.raises(InputError, match="results for other audio"):
        run("paper", whole_pieces=True)
    with pytest.raises(InputError, match="from 1 to 3000"):
        run("whole", 3500, whole_pieces=True)


def test_fills_without_the_search_are_kept_but_never_taken_for_those_with_it(run):
    filled, before = run("out", whole_pieces=True, search=False)
    assert filled == 4
    filled, after = run("out", whole_pieces=True)
    assert filled == 2 and after["small", "gap_sdr_db"] > 10
    assert after["small without search", "gap_sdr_db"] == before["small", "gap_sdr_db"] < 0
    assert run("out", whole_pieces=True, search=False) == (0, after)
