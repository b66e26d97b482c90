import csv
import sys

import numpy as np
import pytest
import soundfile

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import fad, lsd, mos, odg, onset_correlation
from cqtdiff_jax.evaluation.score import score

RATE = 8000
CLEAN = np.random.default_rng(0).integers(-500, 500, (RATE // 2, 2)) * 10 / 32768
RESTORED = CLEAN.copy()
RESTORED[800:1600] *= 0.9


def write(path, audio, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate, "PCM_16" if np.isfinite(audio).all() else "FLOAT")
    return path


@pytest.fixture
def pair(tmp_path):
    return write(tmp_path / "clean" / "a.wav", CLEAN), write(tmp_path / "restored" / "a.flac", RESTORED)


def sdr(reference, restored, **options):
    return score(reference, restored, metrics=["sdr"], **options).means["sdr"]


def test_a_pair_of_files_gets_every_score_but_fad(pair):
    scores = score(*pair)
    expected = {"lsd": lsd(CLEAN, RESTORED), "sdr": 20, "odg": odg(CLEAN, RESTORED, RATE)}
    expected["onsets"] = onset_correlation(CLEAN, RESTORED, CLEAN != RESTORED, RATE)
    assert scores.files == {"a.flac": pytest.approx(expected | {"mos": mos(CLEAN, RESTORED, RATE)}, rel=1e-4)}
    assert scores.fad is None


def test_gaps_come_from_the_caller_or_a_list(pair, tmp_path):
    wide = 10 * np.log10(np.sum(CLEAN[:1600] ** 2) / np.sum((CLEAN - RESTORED) ** 2))
    (tmp_path / "gaps.txt").write_text("0.0\t0.15\t\n")
    assert sdr(*pair, gaps=[(0, 0.2)]) == pytest.approx(wide)
    assert sdr(*pair, gaps=[(0.15, 0.2)], gap_list=tmp_path / "gaps.txt") == pytest.approx(wide)
    with pytest.raises(InputError, match=r"a\.flac: .*outside"):
        sdr(*pair, gaps=[(3, 4)])


def test_a_found_gap_keeps_samples_that_match_by_chance_and_spares_other_channels(pair):
    restored = CLEAN.copy()
    restored[800:1601:2, 0] = 0
    write(pair[1], restored)
    expected = 10 * np.log10(np.sum(CLEAN[800:1601, 0] ** 2) / np.sum(CLEAN[800:1601:2, 0] ** 2))
    assert sdr(*pair) == pytest.approx(expected)


def test_equal_files_have_no_gap_and_wholly_different_ones_warn(pair):
    assert sdr(pair[0], pair[0]) is None
    with pytest.warns(UserWarning, match="--gap"):
        assert sdr(pair[0], write(pair[1], 0.9 * CLEAN)) == pytest.approx(20)


def test_folders_pair_by_name_as_inpaint_writes_them(tmp_path):
    clean, restored = tmp_path, tmp_path / "out"
    names = {"x/a.flac": "x/a.wav", "x/a.take2.flac": "x/a.wav", "b.flac": "b.flac", "b.wav.flac": "b.wav"}
    audio = {
        name: np.roll(CLEAN, k, axis=0) for k, name in enumerate(["x/a.wav", "b.flac", "b.wav", "c.wav"])
    }
    for name in audio:
        write(clean / name, audio[name])
    for name, source in names.items():
        write(restored / name, audio[source])
    with pytest.warns(UserWarning, match=r"left out: 1, .*c\.wav"):
        assert score(clean, restored, metrics=["lsd"]).files == {name: {"lsd": 0} for name in names}
    write(restored / "stray.wav", CLEAN)
    with pytest.raises(InputError, match=r"stray\.wav has no reference"):
        score(clean, restored)


def test_the_command_prints_and_writes_scores_with_the_embeddings_name(pair, tmp_path, capsys):
    write(tmp_path / "clean" / "=1+1.wav", CLEAN)
    write(tmp_path / "restored" / "=1+1.wav", CLEAN)
    (tmp_path / "mine.py").write_text("def blocks(signal, rate):\n    return signal.reshape(-1, 4)\n")
    table = tmp_path / "scores.csv"
    argv = ["score", *(str(path.parent) for path in pair), "--csv", str(table)]
    argv += ["--embedding", f"{tmp_path}/mine.py:blocks"]
    assert main(argv) == 0
    clean, restored = (audio.mean(axis=1).reshape(-1, 4) for audio in (CLEAN, RESTORED))
    expected = fad([clean, clean], [clean, restored])
    out = capsys.readouterr().out
    assert f"FAD (mine.py:blocks): {expected:.4g}" in out and "n/a" in out and "| mean" in out
    rows = list(csv.DictReader(table.read_text("utf-8-sig").splitlines()))
    assert [(row["file"], row["gap_sdr_db"][:2]) for row in rows] == [("'=1+1.wav", ""), ("a.flac", "20")]
    assert float(rows[0]["fad_mine.py:blocks"]) == pytest.approx(expected)
    assert main(argv) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("audio", "rate", "options", "message"),
    [
        (CLEAN[1:], RATE, [], "3999 frames"),
        (CLEAN[:, 0], RATE, [], "× 1"),
        (CLEAN, 16000, [], "16000 Hz"),
        (CLEAN * [1, np.nan], RATE, [], "b.wav: the restored audio is NaN"),
        (CLEAN, RATE, ["--metric", "pesq"], "no metric 'pesq'"),
        (CLEAN, RATE, ["--gap", "0.2", "0.1"], "reversed"),
        (CLEAN, RATE, ["--embedding", "clap"], "cannot find the embedding"),
    ],
)
def test_bad_input_is_one_line(pair, tmp_path, capsys, audio, rate, options, message):
    assert main(["score", str(pair[0]), str(write(tmp_path / "b.wav", audio, rate)), *options]) == 1
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


def test_the_csv_never_replaces_an_input(pair, capsys):
    assert main(["score", *map(str, pair), "--csv", str(pair[0]), "--overwrite"]) == 1
    assert "is an input" in capsys.readouterr().err


def test_without_zimtohrli_mos_is_left_out_unless_asked_for(pair, monkeypatch):
    monkeypatch.setitem(sys.modules, "zimtohrli", None)
    with pytest.warns(UserWarning, match="pip install"):
        assert list(score(*pair).means) == ["lsd", "sdr", "odg", "onsets"]
    with pytest.raises(InputError, match="pip install"):
        score(*pair, metrics=["mos"])
