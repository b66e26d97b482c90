import json
import shutil
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import soundfile
from scipy import stats

from cqtdiff_jax import InputError
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.evaluation import metrics
from cqtdiff_jax.evaluation.excerpts import MANIFEST, choose_excerpts, gap_mask
from cqtdiff_jax.evaluation.protocol import evaluate
from cqtdiff_jax.evaluation.results import jackknife_estimate, mean_estimate
from cqtdiff_jax.evaluation.store import Store

QUICK = {"methods": ["lpc"], "metrics": ["lsd", "sdr"], "gaps_ms": [25, 50], "excerpts": 3, "examples": 0}

EMBEDDING = """
import numpy as np

def bands(audio, sample_rate):
    frames = audio[: len(audio) // 512 * 512].reshape(-1, 512)
    return np.log(np.add.reduceat(np.abs(np.fft.rfft(frames)) ** 2, [0, 8, 32, 128], axis=1) + {floor})
"""


@pytest.fixture(scope="module")
def finished(tmp_path_factory, recordings):
    output = tmp_path_factory.mktemp("finished")
    assert evaluate(recordings, output, **QUICK | {"gaps_ms": [50, 25, 50], "examples": 1}).items_filled == 12
    return output


@pytest.fixture
def output(finished, tmp_path, monkeypatch):
    """A copy of the finished run to go on from. Its curves, which take longest, are not drawn again."""
    monkeypatch.setattr("cqtdiff_jax.evaluation.protocol.draw_curves", lambda *_: None)
    return shutil.copytree(finished, tmp_path / "output")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.links, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.links += [
            (tag, value) for name, value in attributes if name in ("src", "href") and tag != "link"
        ]

    def handle_data(self, text):
        self.text += text


def test_scores_are_those_of_the_library(finished, recordings, read_csv):
    import cqtdiff_jax

    rows = read_csv(finished / "scores.csv")
    assert [row["system"] for row in rows] == 6 * ["silence"] + 6 * ["lpc"]
    assert {float(row["gap_sdr_db"]) for row in rows[:6]} == {0}
    assert "'=SUM(1,2).wav" in {row["file"] for row in rows}

    excerpt = choose_excerpts(recordings, 3, seed=0)[2]
    gaps = np.flatnonzero(np.diff(gap_mask(50))).reshape(4, 2) + 1
    restored = cqtdiff_jax.inpaint(excerpt.reference(), 44100, gaps / 44100, method="lpc")
    sdr = metrics.gap_sdr(excerpt.reference(), restored, gap_mask(50))
    assert float(rows[-1]["gap_sdr_db"]) == pytest.approx(sdr, abs=1e-3)
    assert float(rows[-1]["lsd"]) == pytest.approx(metrics.lsd(excerpt.reference(), restored), rel=1e-3)


def test_the_table_holds_students_intervals(finished, read_csv):
    scores = [float(row["gap_sdr_db"]) for row in read_csv(finished / "scores.csv")[-3:]]
    mean, high = np.mean(scores), stats.ttest_1samp(scores, 0).confidence_interval().high
    last = read_csv(finished / "summary.csv")[-1]
    assert (last["system"], last["metric"]) == ("lpc", "gap_sdr_db")
    assert (float(last["value"]), float(last["margin_95"])) == pytest.approx((mean, high - mean))
    assert f"{mean:.2f} ± {high - mean:.2f}" in (finished / "table.md").read_text(encoding="utf-8")


def test_the_jackknife_of_a_mean_is_students_interval():
    scores = np.array([1.0, 4, 2, 8, 5])
    left_out = [np.delete(scores, index).mean() for index in range(5)]
    assert jackknife_estimate(scores.mean(), left_out) == pytest.approx(mean_estimate(scores))
    assert mean_estimate([3.0]).text(1) == "3.0"
    assert mean_estimate([3.0, np.inf]).text(1) == "inf"


def test_the_page_keeps_names_as_text_and_its_files_exist(output, recordings, monkeypatch):
    monkeypatch.setattr("cqtdiff_jax.evaluation.page.save_spectrograms", lambda path, *_: path.touch())
    evaluate(recordings, output, **QUICK | {"gaps_ms": [50], "examples": 3})
    page = Page(output / "index.html")

    for excerpt in choose_excerpts(recordings, 3, seed=0):
        assert excerpt.file in page.text
    assert all((output / link).is_file() for _, link in page.links)
    players = [soundfile.read(output / link)[0] for tag, link in page.links if tag == "audio"]
    assert [bool(audio[gap_mask(50)].any()) for audio in players] == 3 * [True, False, True]
    assert len(list((output / "examples").iterdir())) == 3


def test_an_interrupted_run_resumes_to_the_same_scores(output, finished, recordings, monkeypatch):
    shutil.rmtree(output / "store" / "lpc")
    save, saved = Store.save_fill, []

    def save_two(*arguments):
        if len(saved) == 2:
            raise KeyboardInterrupt
        saved.append(save(*arguments))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Store, "save_fill", save_two)
        evaluate(recordings, output, **QUICK)
    with pytest.warns(UserWarning, match="lpc has only some results"):
        assert evaluate(recordings, output, **QUICK | {"methods": ["silence"]}).items == 6
    assert evaluate(recordings, output, **QUICK).items_filled == 4
    assert (output / "scores.csv").read_bytes() == (finished / "scores.csv").read_bytes()


def test_one_more_method_computes_only_itself_and_joins_the_table(output, recordings, monkeypatch, read_csv):
    lsd, calls = metrics.lsd, []
    monkeypatch.setattr(metrics, "lsd", lambda *pair: calls.append(1) or lsd(*pair))
    run = evaluate(recordings, output, **QUICK | {"methods": ["janssen"], "gaps_ms": [25], "excerpts": 1})
    assert (run.items, run.items_filled, len(calls)) == (3, 1, 1)
    assert [row["system"] for row in read_csv(output / "scores.csv")] == ["silence", "lpc", "janssen"]


def test_perceptual_metrics_are_added_to_stored_fills(output, recordings, read_csv):
    pytest.importorskip("zimtohrli")
    run = evaluate(recordings, output, **QUICK | {"metrics": ["mos", "odg"], "gaps_ms": [50], "excerpts": 1})
    silence, lpc = read_csv(output / "scores.csv")
    assert run.items_filled == 0
    assert -4 <= float(silence["odg"]) < float(lpc["odg"]) <= 0
    assert 1 <= float(silence["mos"]) < float(lpc["mos"]) <= 5


def test_fad_names_its_embedding_and_follows_its_file(output, recordings, tmp_path, read_csv):
    values = []
    for floor in (1e-6, 1e-2):
        (tmp_path / "e.py").write_text(EMBEDDING.format(floor=floor))
        options = {"metrics": ["fad"], "embedding": f"{tmp_path / 'e.py'}:bands", "gaps_ms": [50]}
        assert "FAD (e.py:bands)" in evaluate(recordings, output, **QUICK | options).markdown
        silence, lpc = read_csv(output / "summary.csv")
        assert float(silence["value"]) > float(lpc["value"])
        assert float(silence["margin_95"]) > 0
        values.append(float(silence["value"]))
    assert values[0] > 2 * values[1]


def test_another_seed_is_refused_or_replaces_everything(output, recordings):
    before = contents(output)
    with pytest.raises(InputError, match=r"seed 0.*--overwrite"):
        evaluate(recordings, output, **QUICK, seed=1)
    assert contents(output) == before
    assert evaluate(recordings, output, **QUICK | {"methods": ["silence"]}, seed=1, overwrite=True).items == 6
    assert not (output / "store" / "lpc").exists()


def test_changed_audio_is_refused_or_alone_computed_again(output, recordings, tmp_path, write_music):
    moved = shutil.copytree(recordings, tmp_path / "moved")
    assert evaluate(moved, output, **QUICK).items_filled == 0
    write_music(moved / "=SUM(1,2).wav", seed=9)
    with pytest.raises(InputError, match=r"other audio, such as from =SUM\(1,2\).wav"):
        evaluate(moved, output, **QUICK)
    assert evaluate(moved, output, **QUICK, overwrite=True).items_filled == 4
    assert len(list(output.rglob("*.npz"))) == 12


def test_a_later_format_and_damaged_files_are_named(output, recordings):
    next(output.glob("store/lpc/25ms/*.npz")).write_bytes(b"PK")
    (output / "store/lpc/25ms/scores.json").unlink()
    with pytest.raises(InputError, match="npz is damaged"):
        evaluate(recordings, output, **QUICK)
    (output / MANIFEST).write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="format 2; upgrade"):
        evaluate(recordings, output, **QUICK, overwrite=True)


def test_a_folder_of_other_files_is_left_alone(recordings, tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(InputError, match="other files"):
        evaluate(recordings, tmp_path, **QUICK)
    assert contents(tmp_path) == {tmp_path / "index.html": b"mine"}


def test_results_never_go_where_the_recordings_are(recordings):
    with pytest.raises(InputError, match="lie in the output folder"):
        evaluate(recordings, recordings, **QUICK, overwrite=True)


def test_a_fill_that_is_not_finite_is_named_and_not_stored(output, recordings, monkeypatch):
    monkeypatch.setattr(
        "cqtdiff_jax.repair.Repairer.repair_arrays", lambda _, jobs: (np.nan * job[0] for job in jobs)
    )
    with pytest.raises(InputError, match="janssen gave NaN"):
        evaluate(recordings, output, **QUICK | {"methods": ["janssen"]})
    assert not list(output.glob("store/janssen/*/*.npz"))


def test_the_command_prints_the_table_and_says_what_the_folder_lacks(output, recordings, capsys):
    options = ["--method", "lpc", "--metric", "lsd", "--gap-ms", "25", "50", "--examples", "0"]
    with pytest.warns(UserWarning, match="only 3 distinct excerpts, not 60"):
        assert main(["evaluate", str(recordings), "-o", str(output), *options]) == 0
    printed = capsys.readouterr().out
    assert printed == (output / "table.md").read_text(encoding="utf-8")
    assert "only 3 distinct excerpts" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--method", "spline"], "no method 'spline'"),
        (["--metric", "snr"], "no metric 'snr'"),
        (["--metric", "mos"], "pip install"),
        (["--metric", "fad", "--embedding", "none.pth"], "none.pth"),
        (["--excerpts", "0"], "--excerpts"),
        (["--examples", "-1"], "--examples"),
        (["--steps", "4"], "--steps"),
        (["--model", "none.safetensors"], "none.safetensors"),
    ],
)
def test_bad_options_give_one_line_and_write_nothing(
    recordings, tmp_path, capsys, monkeypatch, options, message
):
    monkeypatch.setitem(sys.modules, "zimtohrli", None)
    command = ["evaluate", str(recordings), "-o", str(tmp_path / "out"), "--method", "lpc", "--metric", "lsd"]
    assert main([*command, *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()
