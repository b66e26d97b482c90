"""The bundled `piano` model is the paper's method, and its weights are what fills a gap."""

from importlib.resources import files

import jax
import numpy as np
import pytest
import soundfile

from cqtdiff_jax import inpaint, load_model
from cqtdiff_jax.audio import resample
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.diffusion import load_variant
from cqtdiff_jax.evaluation.metrics import gap_sdr
from cqtdiff_jax.inference.problems.gaps import prepare_gaps
from cqtdiff_jax.inference.windows import Missing, Window
from cqtdiff_jax.models import ModelConfig, init_model
from cqtdiff_jax.training.config import load_config

ASSETS = files("cqtdiff_jax") / "assets"
RATE = 8000
GAPS = [(second, second + 0.05) for second in (0.8, 1.6, 2.4, 3.2)]


def test_it_is_the_papers_method_as_its_config_has_it():
    config = load_model("piano").config
    assert config == ModelConfig.from_dict(load_config("piano").model.to_dict())
    assert not config.hinted and not config.sampling.warm_start and any(config.attention)
    assert (config.sampling.sampler, config.sampling.conditioning) == ("heun", "guidance")
    assert config.sampling.churn > 0
    assert len((ASSETS / "piano.safetensors").read_bytes()) < 5_000_000


@pytest.fixture(params=["rendered piano", "recorded orchestra", "recorded piano"])
def recording(request):
    if request.param == "recorded piano":
        path = request.getfixturevalue("shared_audio") / "clips" / "piano_maestro18.flac"
    else:
        path = ASSETS / ("piano.flac" if request.param == "rendered piano" else "morning.flac")
    audio, rate = soundfile.read(str(path), always_2d=True)
    return resample(audio.mean(axis=1), rate, RATE)


def test_it_fills_gaps_and_untrained_weights_do_not(recording, request):
    time = np.arange(len(recording)) / RATE
    missing = np.any([(start <= time) & (time < end) for start, end in GAPS], axis=0)
    piano = load_model("piano")
    trained, untrained = (
        gap_sdr(
            recording,
            inpaint(recording, RATE, GAPS, model=model, variant={"steps": 24}, search=False),
            missing,
        )
        for model in (piano, init_model(piano.config, jax.random.key(0)))
    )
    # Silence scores 0 dB. The model has never heard an orchestra.
    assert trained > max(untrained + 3, 0.5 if "orchestra" in request.node.name else 2)


def test_janssens_fill_is_left_only_at_the_very_edges():
    piano, known = load_model("piano"), np.abs(np.arange(8192) - 4095.5) > 100
    window = Window(np.sin(np.arange(8192) / 3) * known, Missing(known), 8000, 0)
    _, finish = prepare_gaps(piano, load_variant(None, piano), window)
    change = finish(np.ones(8192)) - finish(np.zeros(8192))
    assert not change[known].any() and np.sum(change < 0.999 * change.max()) == known.sum() + 2 * 17


def test_its_draws_are_about_as_loud_as_its_music(tmp_path):
    flags = ["--model", "piano", "--takes", "5", "--steps", "24"]
    assert main(["generate", "-o", str(tmp_path / "drawn.wav"), *flags]) == 0
    assert 0.025 < np.median([soundfile.read(path)[0].std() for path in tmp_path.glob("*.wav")]) < 0.15
