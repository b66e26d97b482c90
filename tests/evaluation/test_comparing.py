"""A model's own samples, its control, paired comparisons and shards."""

import jax.numpy as jnp
import numpy as np
import pytest
import soundfile
from scipy import stats

from cqtdiff_jax import InputError
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.evaluation.paired import paired_difference
from cqtdiff_jax.evaluation.protocol import evaluate
from cqtdiff_jax.models import load_model
from cqtdiff_jax.tables import Table

QUICK = {"metrics": ["sdr"], "excerpts": 2, "examples": 0, "batch_size": 2, "gaps_ms": [25]}


def constant(value):
    """A variant whose sampler returns this everywhere, from a warm start."""
    return {
        "sampler": "euler",
        "steps": 2,
        "churn": 0,
        "warm_start": True,
        "conditioning": lambda denoiser, degradation, y, xi: lambda x, sigma: jnp.full_like(x, value),
    }


@pytest.fixture(autouse=True)
def no_curves(monkeypatch):
    monkeypatch.setattr("cqtdiff_jax.evaluation.protocol.draw_curves", lambda *_: None)


@pytest.fixture(scope="module")
def piano():
    return load_model("piano")


def test_zeros_score_0_db_and_fills_that_blew_up_are_counted(recordings, tmp_path, piano, read_csv):
    variants = {"zeros": constant(0.0), "nan": constant(np.nan), "loud": constant(1e30)}
    options = QUICK | {"models": {"m": piano}, "variants": variants, "model_only": True, "examples": 1}
    with pytest.warns(UserWarning, match=r"8 of the fills of m \((nan|loud)\) blew up"):
        markdown = evaluate(recordings, tmp_path, methods=["lpc"], **options).markdown
    scores = {row["system"]: float(row["value"]) for row in read_csv(tmp_path / "summary.csv")}
    assert scores["silence"] == scores["m (nan)"] == 0 and abs(scores["m (zeros)"]) < 1e-3
    assert scores["m (loud)"] < -40 and scores["lpc"] > 20
    header, _, row = markdown.partition("blew up, of 8\n\n")[2].splitlines()[:3]
    counts = dict(
        zip(*([cell.strip() for cell in line.split("|")[2:-1]] for line in (header, row)), strict=True)
    )
    assert counts == {"silence": "0", "lpc": "0", "m (loud)": "8", "m (nan)": "8", "m (zeros)": "0"}
    with pytest.raises(InputError, match="another kind of damage"):
        evaluate(recordings, tmp_path, methods=["lpc"], **QUICK)


def test_a_model_is_compared_with_its_control(tmp_path, wiener_model, partials, read_csv):
    (tmp_path / "in").mkdir()
    for seed in range(2):
        soundfile.write(tmp_path / f"in/{seed}.wav", partials(4.3, seed=seed), 8000)
    model = load_model(wiener_model)
    options = QUICK | {"models": [model], "variants": {"k": "kriging"}, "model_only": True, "control": True}
    markdown = evaluate(tmp_path / "in", tmp_path / "out", methods=["lpc"], against="lpc", **options).markdown
    rows = read_csv(tmp_path / "out/paired.csv")
    name, control = "model 1 (k)", "model 1 (k) with no network"
    assert [(row["system"], row["against"]) for row in rows] == [
        (name, "lpc"),
        (control, "lpc"),
        (name, control),
    ]
    scores = {row["system"]: float(row["value"]) for row in read_csv(tmp_path / "out/summary.csv")}
    assert scores[name] > 10 and float(rows[0]["difference"]) == pytest.approx(scores[name] - scores["lpc"])
    assert f"{name} less {control}, paired" in markdown
    assert f"{name} less lpc" in (tmp_path / "out/table.tex").read_text()


def test_the_paired_test_is_students():
    rng = np.random.default_rng(0)
    others = rng.normal(0, 5, 9)
    scores = others + rng.normal(0.3, 0.4, 9)
    (value, margin), p = paired_difference(scores.tolist(), others.tolist())
    wanted = stats.ttest_rel(scores, others)
    assert (value - margin, value + margin, p) == pytest.approx(
        (*wanted.confidence_interval(), wanted.pvalue)
    )
    assert paired_difference([1.0, 2.0], [1.0, 2.0]).p == 1 and paired_difference([1.0], [0.0]).p is None


def test_shards_give_what_one_task_gives(recordings, tmp_path, capsys):
    command = ["evaluate", str(recordings), "--method=lpc", "--metric=sdr", "--gap-ms=5", "--examples=0"]
    command += ["--excerpts=3", "-o"]
    assert main([*command, str(tmp_path / "one")]) == 0
    for task in (1, 0):
        assert not (tmp_path / "two/scores.csv").exists()
        capsys.readouterr()
        assert main([*command, str(tmp_path / "two"), f"--shard={task}/2"]) == 0
        assert "3 items filled, 0 reused" in capsys.readouterr().err
    assert (tmp_path / "two/scores.csv").read_text() == (tmp_path / "one/scores.csv").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["piano", "small"], "model_only": True}, "evaluate each band"),
        ({"models": ["piano"], "model_only": True, "gaps_ms": [500]}, "fills up to 409 ms"),
        ({"methods": ["lpc"], "control": True}, "--control applies to models"),
        ({"methods": ["lpc"], "against": "janssen"}, "silence, lpc; not 'janssen'"),
        ({"models": {"lpc": "piano"}}, "another name"),
        ({"models": [3]}, "a name, a path or a Model"),
    ],
)
def test_what_cannot_be_compared_is_refused(recordings, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(recordings, tmp_path / "out", **QUICK | options)
    assert not (tmp_path / "out").exists()


def test_names_stay_text_in_latex():
    row = Table("a_b", ["x", "y"], [[r"[\input{x}] 5% & $#~^", "1 ± 2"]]).latex().splitlines()[7]
    assert row == (
        r"{[}\textbackslash{}input\{x\}] 5\% \& \$\#\textasciitilde{}\textasciicircum{} & 1 $\pm$ 2 \\"
    )
