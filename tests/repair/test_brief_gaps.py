"""The default repair interpolates gaps of a few milliseconds, and loads a model only for longer ones."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from cqtdiff_jax import inpaint, load_model
from cqtdiff_jax.audio import read_audio, write_audio
from cqtdiff_jax.models.storage.loading import BUNDLED
from cqtdiff_jax.repair import Repairer

RATE = 8000


def clicked(audio, starts, frames=3):
    damaged, hit = audio.copy(), np.zeros(len(audio), bool)
    for start in starts:
        damaged[start : start + frames], hit[start : start + frames] = 0.9, True
    return damaged, hit, [(start / RATE, (start + frames) / RATE) for start in starts]


@pytest.mark.parametrize("frames", [1, 8, 16, 24])
def test_they_are_interpolated_with_no_model(music, sdr, monkeypatch, frames):
    monkeypatch.setattr(Repairer, "_solver", property(lambda self: pytest.fail("the model was loaded")))
    audio = np.stack([music(5), music(5, seed=1)], 1)
    damaged, hit, gaps = clicked(audio, [0, *range(300, 39000, 450), len(audio) - frames], frames)
    repaired = inpaint(damaged, RATE, gaps)
    np.testing.assert_array_equal(repaired[~hit], audio[~hit])
    assert sdr(audio[hit], repaired[hit]) > 25


def test_the_command_mends_clicks_without_loading_a_compiler(music, sdr, tmp_path):
    """Numba, SciPy and JAX each take longer to load than the clicks of a minute take to mend."""
    audio = music(5)
    damaged, hit, _ = clicked(audio, range(300, 39000, 1450), 20)
    write_audio(tmp_path / "in.wav", damaged, RATE)
    arguments = ["inpaint", str(tmp_path / "in.wav"), "-o", str(tmp_path / "out.wav"), "--find", "clicks"]
    program = f"import sys; from cqtdiff_jax.cli.main import main; main({arguments}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert not {"numba", "scipy", "jax"} & set(loaded.stdout.split())
    assert sdr(audio[hit], read_audio(tmp_path / "out.wav")[0][hit, 0]) > 25


def test_a_copy_of_a_channel_mends_them_exactly(music):
    audio = np.stack([music(), music()], 1)
    damaged = audio.copy()
    damaged[4000:4008, 1] = 0.9
    np.testing.assert_array_equal(inpaint(damaged, RATE, [(0.5, 0.501, 1)]), audio)


def test_a_longer_gap_goes_to_the_model_and_sees_their_fills(music, sdr, noise_model):
    model, audio = noise_model(), music()
    damaged, hit, gaps = clicked(audio, [7000, 7900, 8900, 9500])
    damaged[8000:8800] = np.nan
    repaired = inpaint(damaged, RATE, [*gaps, (1.0, 1.1)], search=False)
    ((known,),) = model.calls
    assert np.count_nonzero(~known) == 800
    assert sdr(audio[hit], repaired[hit]) > 25
    assert np.std(repaired[8000:8800]) == pytest.approx(np.std(audio), rel=0.1)  # The clicks would raise it.


def test_the_default_model_leaves_them_however_it_is_given(music, noise_model):
    stand_in, small = noise_model(), load_model("small")
    by_name = inpaint(music(), RATE, [(1, 1.001)], model="small")
    for model in (small, small.with_options(tuned=False), BUNDLED):
        np.testing.assert_array_equal(inpaint(music(), RATE, [(1, 1.001)], model=model), by_name)
    assert not stand_in.calls
    inpaint(music(), RATE, [(1, 1.001)], model=jax.tree.map(np.negative, small))
    assert len(stand_in.calls) == 1


def test_a_named_variant_gets_them_too(music, noise_model):
    model = noise_model()
    inpaint(music(), RATE, [(1, 1.001)], variant="default")
    assert len(model.calls) == 1


@pytest.mark.parametrize(("frames", "every"), [(2, 5), (12, 20), (24, 60)])
def test_gaps_that_lie_close_together(music, sdr, frames, every):
    audio = music()
    damaged, hit, gaps = clicked(audio, range(8000, 8000 + 12 * every, every), frames)
    assert sdr(audio[hit], inpaint(damaged, RATE, gaps)[hit]) > 25


def test_a_fill_does_not_depend_on_the_other_recordings(music):
    items = []
    for seed, frames in enumerate((3, 20, 11)):
        damaged, _, gaps = clicked(
            music(seed=seed) * 10.0**-seed, range(300, 15000, 450 + 3000 * seed), frames
        )
        items.append((damaged, RATE, gaps, 0))
    for item, repaired in zip(items, Repairer().repair_arrays(items), strict=True):
        np.testing.assert_array_equal(repaired, inpaint(*item[:3]))


def test_a_cluster_of_clicks_needs_no_model(music, sdr, monkeypatch):
    monkeypatch.setattr(Repairer, "_solver", property(lambda self: pytest.fail("the model was loaded")))
    audio = music()
    damaged, hit, ((start, end),) = clicked(audio, [8000], 100)
    assert sdr(audio[hit], inpaint(damaged, RATE, [(start, end, None, "click")])[hit]) > 25
