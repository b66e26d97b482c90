import json

import numpy as np
import pytest
import soundfile

from cqtdiff_jax import InputError, inpaint
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.repair import Gap, Repairer

BAND = (850, 1100)  # It holds one of the music's partials.


def squeak(frames, rate, start, end, hertz=1000):
    time = np.arange(frames) / rate
    envelope = np.sin(np.pi / 2 * np.clip(np.minimum(time - start, end - time) / 0.02, 0, 1)) ** 2
    return 0.3 * envelope * np.sin(2 * np.pi * hertz * time)


def test_only_the_band_is_replaced(partials, sdr):
    """An event outside the band, which no fill could foretell, is kept."""
    clean = partials() + squeak(16000, 8000, 1.0, 1.1, hertz=3000)
    damaged = clean + squeak(16000, 8000, 1.0, 1.1)
    repaired = inpaint(damaged, 8000, [Gap(1.0, 1.1, band=BAND)], method="lpc")
    as_gap, box = inpaint(damaged, 8000, [(1.0, 1.1)], method="lpc"), slice(8000, 8800)
    assert sdr(clean[box], repaired[box]) > 30 > 6 > sdr(clean[box], as_gap[box])
    np.testing.assert_array_equal(np.delete(repaired, box), np.delete(damaged, box))


def test_boxes_may_overlap_each_other_and_a_gap(partials, sdr):
    clean = partials()
    damaged = clean + squeak(16000, 8000, 1.0, 1.1) + squeak(16000, 8000, 1.04, 1.12, hertz=1050)
    damaged[8300:8400] = np.nan
    gaps = [Gap(1.0, 1.1, band=BAND), Gap(1.04, 1.12, band=(900, 1200)), Gap(8300 / 8000, 8400 / 8000)]
    assert sdr(clean[8000:8960], inpaint(damaged, 8000, gaps, method="lpc")[8000:8960]) > 25


def test_a_box_over_all_frequencies_is_a_gap(partials):
    box, gap = (inpaint(partials(), 8000, [Gap(1, 1.02, band=b)], method="lpc") for b in ((0, np.inf), None))
    np.testing.assert_array_equal(box, gap)


@pytest.mark.parametrize(("rate", "start", "end"), [(8000, 0.9, 0.95), (11025, 0.0, 2.0)])
def test_a_model_is_conditioned_on_the_rest(partials, wiener_model, rate, start, end):
    """The squeak goes, the partial in its band comes back, and the other channel and bands stay."""
    clean = np.stack([partials(rate=rate), partials(rate=rate, seed=1)], axis=1)
    damaged = clean.copy()
    damaged[:, 1] += squeak(2 * rate, rate, start, end)
    repaired = inpaint(damaged, rate, [Gap(start, end, 1, band=BAND)], model=wiener_model)
    box = slice(round(start * rate), round(end * rate))
    np.testing.assert_array_equal(repaired[:, 0], damaged[:, 0])
    np.testing.assert_array_equal(np.delete(repaired, box, 0), np.delete(damaged, box, 0))

    def amplitude(x, hertz):
        taper = np.hanning(len(x))
        return (
            2 * abs(np.sum(x * taper * np.exp(2j * np.pi * hertz * np.arange(len(x)) / rate))) / taper.sum()
        )

    assert amplitude(repaired[box, 1], 1000) < 0.01 < 0.25 < amplitude(damaged[box, 1], 1000)
    assert amplitude(repaired[box, 1][: rate // 10], 930) > 0.02
    assert max(amplitude((repaired - clean)[box, 1], hertz) for hertz in (60, 620, 1500)) < 0.002


def test_a_band_that_the_model_lacks_is_silenced(partials, wiener_model, sdr):
    clean = partials(rate=16000)
    damaged = clean + squeak(32000, 16000, 1.0, 1.1, hertz=6000)
    repaired = inpaint(damaged, 16000, [Gap(1.0, 1.1, band=(5800, 6200))], model=wiener_model)
    assert sdr(clean[16000:17600], repaired[16000:17600]) > 30


def test_a_result_does_not_depend_on_the_batch(partials, wiener_model):
    items = [(partials(seed=n), 8000, [Gap(0.5, 0.6 + n, band=BAND)], n) for n in range(2)]
    items.insert(1, (partials(), 8000, [], 0))
    together = list(Repairer(model=wiener_model, steps=4).repair_arrays(items))
    np.testing.assert_array_equal(together[1], partials())
    (alone,) = Repairer(model=wiener_model, steps=4).repair_arrays(items[2:])
    np.testing.assert_allclose(together[2], alone, atol=1e-6)


def test_a_wild_result_is_replaced_with_a_warning(partials, wiener_model):
    variant = {"conditioning": lambda denoiser, degradation, y, xi: lambda x, sigma: x * np.nan, "steps": 1}
    with pytest.warns(UserWarning, match="the box was silenced"):
        assert np.isfinite(
            inpaint(partials(), 8000, [Gap(1, 1.1, band=BAND)], model=wiener_model, variant=variant)
        ).all()


@pytest.mark.parametrize("band", [(900, 800), (-1, 800), (4000, 5000), (np.nan, 800), 800, (1, 2, 3)])
def test_a_wrong_band_is_refused(partials, band):
    with pytest.raises(InputError, match=r"the box from 1 to 1.1 s .* Hz"):
        inpaint(partials(), 8000, [Gap(1, 1.1, band=band)], model="no such model")


def test_the_flag_and_audacitys_labels_repair_a_file_alike(partials, sdr, tmp_path, capsys):
    clean, take = partials(rate=16000), tmp_path / "take.flac"
    with soundfile.SoundFile(take, "w", 16000, 1, "PCM_24") as file:
        file.title = "Take 1"
        file.write(clean + squeak(32000, 16000, 1.0, 1.1))
    (tmp_path / "labels.txt").write_text("1.000000\t1.100000\tsqueak\n\\\t850.000000\t1100.000000\n")
    command = ["inpaint", str(take), "--method", "lpc", "--report", "--plot", "-o"]
    assert main([*command, str(tmp_path / "a.flac"), "--box", "1", "1.1", "850", "1100"]) == 0
    assert "filled 1 box" in capsys.readouterr().out
    assert main([*command, str(tmp_path / "b.flac"), "--gaps", str(tmp_path / "labels.txt")]) == 0
    assert (tmp_path / "a.flac").read_bytes() == (tmp_path / "b.flac").read_bytes()
    with soundfile.SoundFile(tmp_path / "a.flac") as file:
        assert (file.subtype, file.title) == ("PCM_24", "Take 1")
        assert sdr(clean[16000:17600], file.read()[16000:17600]) > 25
    (box,) = json.loads((tmp_path / "a.flac.json").read_text())["files"][0]["gaps"]
    assert (box["start_frame"], box["low_hz"], box["high_hz"]) == (16000, 850, 1100)
    assert main([*command, str(tmp_path / "a.flac"), "--box", "1", "1.1", "850", "1200"]) == 1
