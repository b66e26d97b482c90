"""All ratings here are synthetic, and say so in their test's id."""

import uuid

import numpy as np
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.evaluation.mushra.analysis import analyse_listening_test
from cqtdiff_jax.evaluation.mushra.ratings import read_ratings
from cqtdiff_jax.evaluation.mushra.statistics import compare, holm, medians, quartiles, screen

HEADER = (
    "session_test_id,listener,session_uuid,trial_id,rating_stimulus,rating_score,rating_time,rating_comment"
)
SESSION, LATER = str(uuid.UUID(int=1)), str(uuid.UUID(int=2))
SMALL = f"""{HEADER}
synthetic,"Zoë 1",{SESSION},training,reference,10,900,
synthetic,"Zoë 1",{SESSION},e01_50ms,reference,100,900,
synthetic,"Zoë 1",{SESSION},e01_50ms,lpc,61,900,
"""


def panel(listeners, pages):
    """Careful listeners, who all give the same ratings."""
    scores = {"reference": 100, "anchor": 10, "a": 60, "b": 50}
    return {(f"l{n}", f"e{page:02d}_50ms"): dict(scores) for n in range(listeners) for page in range(pages)}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mushra.csv").write_bytes(text.encode(encoding))
    return read_ratings([tmp_path / "mushra.csv"])


@pytest.mark.parametrize(
    ("condition", "score", "pages", "kept"),
    [
        ("reference", 89, 3, True),  # 15% is allowed.
        ("reference", 89, 4, False),
        ("reference", 90, 20, True),
        ("anchor", 91, 3, True),
        ("anchor", 91, 4, False),
        ("anchor", 90, 20, True),
    ],
)
def test_screening_has_the_recommendations_limits(condition, score, pages, kept):
    ratings = panel(4, 20)
    for page in range(pages):
        ratings["l0", f"e{page:02d}_50ms"][condition] = score
    assert [listener.kept for listener in screen(ratings)] == [kept, True, True, True]


def test_an_anchor_that_over_a_quarter_of_listeners_miss_counts_against_nobody():
    ratings = panel(7, 4)
    for listener in ("l0", "l1"):
        ratings[listener, "e00_50ms"]["anchor"] = 95
    ratings["l2", "e01_50ms"]["anchor"] = 95
    assert [listener.listener for listener in screen(ratings) if not listener.kept] == ["l2"]


def test_quartiles_are_medians_of_halves():
    assert quartiles([5, 1, 4, 2, 3]) == (2, 3, 4)
    assert quartiles([1, 2, 3, 4, 5, 60]) == (2, 3.5, 5)
    assert quartiles([7]) == (7, 7, 7)


def test_holm_steps_down():
    assert holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_wilcoxon_pairs_ratings_and_gives_the_exact_p():
    ratings = panel(3, 2)
    for rank, scores in enumerate(ratings.values(), 1):
        scores["b"] = 10 * rank
        scores["a"] = scores["c"] = scores["b"] + rank
    a_b, a_c, b_c = compare(ratings)[:3]
    assert a_b[:5] == (50, "a", "b", 6, 3.5)
    assert (a_b.p, a_b.p_holm, a_b.p_by_listener) == pytest.approx((2 / 2**6, 3 * 2 / 2**6, 2 / 2**3))
    assert (a_c.p, b_c.median_difference) == (1, -3.5)


def test_more_pages_do_not_narrow_an_interval_that_listeners_disagree_on():
    ratings = panel(3, 30)
    for (listener, _), scores in ratings.items():
        scores["a"] = {"l0": 20, "l1": 50, "l2": 80}[listener]
    row = next(row for row in medians(ratings) if row.condition == "a")
    assert (row.low, row.median, row.high) == (20, 50, 80)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SMALL, "utf-8"),
        (SMALL.replace("\n", "\r\n"), "utf-8-sig"),
        (SMALL.replace(",", "\t"), "utf-16"),
        (SMALL.replace(",", ";").replace(";61;", ";61,0;"), "utf-8"),
        ("Ratings\n\n" + SMALL.replace("trial_id", "Trial ID") + ",,,\n", "utf-8"),
        (SMALL + SMALL, "utf-8"),
        # A second press of "Send", as webMUSHRA's service writes it.
        (SMALL + f'synthetic,"Zoë 1","Zoë 1",{SESSION},e01_50ms,lpc,61,900,\n', "utf-8"),
    ],
)
def test_the_forms_of_a_file_give_the_same_ratings(tmp_path, text, encoding):
    expected = {("zoë 1", "e01_50ms"): {"reference": 100, "lpc": 61}}
    assert read(tmp_path, text, encoding) == ("synthetic", expected)


def test_a_guessed_encoding_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert list(read(tmp_path, SMALL, "cp1252")[1]) == [("zoë 1", "e01_50ms")]


def test_the_code_joins_sittings_and_a_repeat_is_reported(tmp_path):
    later = f"synthetic,ZOË 1,{LATER},e02_50ms,reference,95,9,\nsynthetic,zoë 1,{LATER},e01_50ms,lpc,5,9,\n"
    with pytest.warns(UserWarning, match="rated pages twice"):
        _, ratings = read(tmp_path, SMALL + later)
    assert list(ratings) == [("zoë 1", "e01_50ms"), ("zoë 1", "e02_50ms")]
    assert ratings["zoë 1", "e01_50ms"]["lpc"] == 61


def test_without_codes_each_session_is_a_listener(tmp_path):
    _, ratings = read(tmp_path, SMALL.replace("listener,", "").replace('"Zoë 1",', ""))
    assert list(ratings) == [(SESSION, "e01_50ms")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "lacks the columns"),
        (HEADER, "no ratings"),
        (SMALL.replace(",61,", ",101,"), "line 4: the score '101'"),
        (SMALL.replace(",61,", ",nan,"), "line 4: the score 'nan'"),
        (SMALL.replace(",61,", ",,"), "line 4 has no rating_score"),
        (SMALL.replace(",61,", ",61,5,"), "line 4 has more cells"),
        (SMALL[:-7], "line 4 has too few cells"),
        (SMALL.replace("lpc", "reference"), "line 4 rates reference on page e01_50ms again"),
        (SMALL.replace("ms,reference", "ms,other"), "no rating of 'reference'"),
        (SMALL + SMALL.replace("synthetic", "synthetic-2"), "several tests"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_nothing_is_reported_if_nobody_passes(tmp_path):
    (tmp_path / "mushra.csv").write_text(SMALL.replace(",100,", ",40,"), encoding="utf-8")
    with pytest.raises(InputError, match="excludes all 1"):
        analyse_listening_test([tmp_path / "mushra.csv"], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_command_finds_a_planted_effect_and_the_careless_listener(tmp_path, capsys, read_csv):
    rng, lines = np.random.RandomState(0), [HEADER]
    for number, listener in enumerate([*"abcdefg", "=careless"]):
        for excerpt in range(6):
            for gap_ms, advantage in ((50, 0), (200, 20)):
                scores = {"reference": 100, "anchor": 5, "lpc": 50, "$x^$": 50 + advantage}
                for condition, score in scores.items():
                    score = 100 if listener == "=careless" else min(score + rng.randint(-5, 6), 100)
                    session, page = uuid.UUID(int=number), f"e{excerpt:02d}_{gap_ms}ms"
                    lines.append(f"synthetic,{listener},{session},{page},{condition},{score},900,")
    (tmp_path / "mushra.csv").write_text("\n".join(lines))
    output = tmp_path / "out"
    command = ["mushra-analyse", str(tmp_path / "mushra.csv"), "-o", str(output)]

    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "Synthetic ratings: nobody listened." in printed
    assert "7 of 8 listeners" in printed
    assert [row["listener"] for row in read_csv(output / "listeners.csv") if row["kept"] == "False"] == [
        "'=careless"
    ]
    short, long, _ = read_csv(output / "wilcoxon.csv")
    assert float(short["p"]) > 0.05 > 1e-6 > float(long["p_holm"])
    assert (long["pairs"], float(long["median_difference"])) == ("42", pytest.approx(20, abs=2))
    assert (output / "box-plots.png").read_bytes().startswith(b"\x89PNG")
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
