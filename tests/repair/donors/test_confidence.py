"""Which fills to hear."""

import json

import numpy as np
import soundfile

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.repair import Gap
from cqtdiff_jax.repair.confidence import DOUBTFUL, rate_fills


def confidences(job, gaps):
    return [job.confidence(round(8000 * gap[0]), round(8000 * gap[1])) for gap in gaps]


def test_it_falls_with_length_and_where_the_sound_changes(song, partials, repair):
    gaps = [(1.1, 1.102), (3.1, 3.15), (5.1, 5.3), (7.1, 8.1)]
    steady, plucked = (
        confidences(repair(x, 8000, gaps, method="lpc")[1], gaps) for x in (partials(10), song("ABCDE"))
    )
    assert steady[0] == plucked[0] == 1 and plucked[1] > plucked[2] > plucked[3] >= 0
    assert steady[2] > DOUBTFUL > plucked[3] and steady[2] > plucked[2]


def test_it_rises_with_a_repeat_and_is_full_for_a_paste(song, repair):
    gaps, once = [(6.7, 7.3)], song("ABCDE")
    jobs = [repair(audio, 8000, gaps)[1] for audio in (once, song("ADCDE"))]
    jobs.append(repair(once, 8000, gaps, references=[(once[9:], 8000)])[1])
    (alone,), (repeated,), (pasted,) = (confidences(job, gaps) for job in jobs)
    assert alone < repeated < pasted == 1


def test_boxes_ends_and_silence_are_rated_and_a_fallback_has_none(song, repair):
    audio = np.concatenate([song("AB"), np.zeros(16000)])
    gaps = [(0, 0.1), Gap(2, 2.1, band=(300, 900)), (5, 5.1), (5.9, 6)]
    _, job = repair(audio, 8000, gaps, method="lpc")
    assert all(0 < value <= 1 for value in confidences(job, gaps)) and job.confidence(8000, 9000) is None
    job.site(None, 0).warn(16000, "was not finite")
    rate_fills(job)
    assert [value == 0 for value in confidences(job, gaps)] == [False, True, False, False]


def test_the_report_and_the_summary_mark_the_doubtful(song, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", song("ABC"), 8000)
    command = "inpaint in.wav -o out.wav --method lpc --report --gap 1.1 1.12 --gap 3.1 4.1"
    assert main(command.split()) == 0
    assert "listen to 1 doubtful fill, at 3.100 s" in capsys.readouterr().out
    short, long = json.loads((tmp_path / "out.wav.json").read_text())["files"][0]["gaps"]
    assert (short["doubtful"], long["doubtful"]) == (False, True) and short["confidence"] > long["confidence"]
