import collections
import itertools
import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.training import loader
from cqtdiff_jax.training.config import load_config
from cqtdiff_jax.training.corpus import Corpus, open_corpora, scan
from cqtdiff_jax.training.loader import Share, echoed_draw, open_batches


def corpora(folder, *overrides, config="smoke"):
    return open_corpora(folder, load_config(config, overrides).data, 0.5)


def draws(corpus, count, length=4000):
    rng = np.random.default_rng(0)
    return np.array([corpus.draw(length, 8000, rng) for _ in range(count)])


def pitches(windows):
    return np.abs(np.fft.rfft(windows)).argmax(axis=-1) * 8000 / windows.shape[-1]


def names(corpus):
    return [track.name for track in corpus.tracks]


def test_mixed_formats_rates_channels_and_lengths(tmp_path, write_tone):
    write_tone(tmp_path / "a.wav", 200, rate=44100, channels=2)
    write_tone(tmp_path / "deep/b.FLAC", 400, rate=96000, channels=6, subtype="PCM_24")
    write_tone(tmp_path / "c.ogg", 600, rate=22050)
    write_tone(tmp_path / "d.mp3", 800, rate=32000)
    write_tone(tmp_path / "e.aiff", 1000, rate=4000)
    write_tone(tmp_path / "short.wav", 1200, seconds=0.25)
    windows = draws(corpora(tmp_path)[0], 100)
    assert windows.shape == (100, 4000) and windows.dtype == np.float32
    assert set(pitches(windows)) == {200, 400, 600, 800, 1000, 1200}
    energy_share = np.where(pitches(windows) == 1200, 0.5, 1)
    assert windows.std(axis=1) == pytest.approx(0.1 * np.sqrt(energy_share / 2), rel=0.06)


def test_a_resampled_window_is_clean_to_its_edges(tmp_path, write_tone):
    path = write_tone(tmp_path / "a.wav", 1000, seconds=60, rate=44100, subtype="FLOAT")
    for window in draws(Corpus(scan([path], tmp_path)), 5):
        assert window[8:] == pytest.approx(window[:-8], abs=1e-5)


def test_only_the_window_is_read(tmp_path, write_tone):
    path = write_tone(tmp_path / "long.wav", seconds=600)
    tracemalloc.start()
    draws(corpora(tmp_path)[0], 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 5


def test_silence_and_damage_are_skipped_and_named(tmp_path, write_tone):
    write_tone(tmp_path / "good.wav", 500)
    soundfile.write(tmp_path / "offset.wav", np.full(8000, 0.01), 8000)
    soundfile.write(tmp_path / "nan.wav", np.full(8000, np.nan), 8000, "FLOAT")
    (tmp_path / "text.wav").write_text("not audio")
    vanishing = write_tone(tmp_path / "vanishing.wav", 900)
    with pytest.warns(UserWarning, match="skipping .*text.wav"):
        corpus, _ = corpora(tmp_path)
    vanishing.unlink()
    with pytest.warns(UserWarning) as caught:
        assert set(pitches(draws(corpus, 30))) == {500}
    messages = sorted(str(warning.message) for warning in caught)
    assert len(messages) == 2 and "nan.wav" in messages[0] and "vanishing.wav" in messages[1]


@pytest.mark.parametrize(("value", "subtype"), [(1e29, "FLOAT"), (-300.0, "FLOAT"), (1e300, "DOUBLE")])
def test_a_file_with_a_wild_sample_is_named_and_left_out(tmp_path, write_tone, capsys, value, subtype):
    audio = soundfile.read(write_tone(tmp_path / "good.wav", 500))[0]
    soundfile.write(tmp_path / "hot.wav", 20 * audio, 8000, "FLOAT")
    command = ["sigma-data", str(tmp_path), "--config", "smoke", "--windows", "20"]
    assert not main(command)
    without = capsys.readouterr()
    audio[-8] = value
    soundfile.write(tmp_path / "wild.wav", audio, 8000, subtype)
    with pytest.warns(UserWarning, match="wild.wav: a sample at 0.999 s has the wild value") as caught:
        assert not main(command)
    assert capsys.readouterr().out == without.out and len(caught) == 1


def test_a_wild_sample_that_came_after_the_scan_is_never_drawn(tmp_path, write_tone):
    path = write_tone(tmp_path / "a.wav", 500, seconds=1)
    corpus, audio = Corpus(scan([path], tmp_path)), soundfile.read(path)[0]
    audio[1500] = 1e9
    soundfile.write(path, audio, 8000, "FLOAT")
    with pytest.warns(UserWarning, match="a.wav: it holds .* a wild sample"):
        assert np.abs(draws(corpus, 20)).max() <= 1


def test_weights_and_duration_power(tmp_path, write_tone):
    files = [write_tone(tmp_path / "long/a.wav", 200, seconds=9), write_tone(tmp_path / "short/b.wav", 400)]
    tracks = scan(files, tmp_path)
    for options, share in [
        ({}, 0.1),
        ({"duration_power": 0}, 0.5),
        ({"weights": [("long", 1), ("short", 3)]}, 0.75),
    ]:
        windows = draws(Corpus(tracks, **options), 400, 400)
        assert np.mean(pitches(windows) == 400) == pytest.approx(share, abs=0.07)
    with pytest.raises(InputError, match="check short"):
        Corpus(tracks, [("long", 1)])


def test_speed_changes_the_pitch(tmp_path, write_tone):
    write_tone(tmp_path / "a.wav", 1000, seconds=1.5)
    heard = pitches(draws(corpora(tmp_path, "data.speed_range=(0.8, 1.5)")[0], 60))
    assert 800 <= heard.min() < 850 and 1420 < heard.max() <= 1500


def test_held_out_audio_is_never_trained_on(tmp_path, write_tone):
    ramp = np.linspace(0, 1, 80_000)
    (tmp_path / "one").mkdir()
    soundfile.write(tmp_path / "one/ramp.wav", ramp, 8000, "FLOAT")
    train, held_out = corpora(tmp_path / "one")
    assert draws(train, 200).max() < draws(held_out, 5).min()

    for number in range(25):
        write_tone(tmp_path / f"many/{number // 20}/{number}.wav", seconds=0.1)
    train, held_out = corpora(tmp_path / "many")
    assert len(held_out.tracks) == 1 and len({*names(train), *names(held_out)}) == len(train.tracks) + 1 == 25
    train, held_out = corpora(tmp_path / "many", f"data.held_out={tmp_path / 'many/1'}")
    assert (len(train.tracks), len(held_out.tracks)) == (20, 5)


def test_musicnet_layout(tmp_path, write_tone):
    for name in ("train_data/1727.wav", "train_data/1728.wav", "test_data/1759.wav"):
        write_tone(tmp_path / "musicnet" / name, rate=44100, subtype="FLOAT")
    for folder in (tmp_path, tmp_path / "musicnet"):
        train, held_out = corpora(folder, config="musicnet")
        assert [[track.path.stem for track in c.tracks] for c in (train, held_out)] == [
            ["1727", "1728"],
            ["1759"],
        ]
    with pytest.raises(InputError, match=r"data\.layout=folder"):
        corpora(tmp_path / "musicnet/train_data", config="musicnet")


def test_maestro_layout(tmp_path, write_tone):
    rows = ["canonical_composer,canonical_title,split,year,midi_filename,audio_filename,duration"]
    for split in ("train", "validation", "test"):
        write_tone(tmp_path / f"maestro-v3.0.0/2018/{split}.wav", rate=48000, channels=2)
        rows.append(f'Frédéric Chopin,"Étude, Op. 10",{split},2018,2018/{split}.midi,2018/{split}.wav,1.0')
    (tmp_path / "maestro-v3.0.0/maestro-v3.0.0.csv").write_text("\n".join(rows), encoding="utf-8")
    train, held_out = corpora(tmp_path / "maestro-v3.0.0", config="maestro")
    assert (names(train), names(held_out)) == (["2018/train.wav"], ["2018/validation.wav"])


def batches_of(corpus, config, share, start=0):
    with open_batches(corpus, config, share, start) as batches:
        return np.array([batch["audio"].reshape(-1, config.model.length) for batch in batches])


@pytest.mark.parametrize("echo", [1, 3])
def test_examples_depend_on_seed_step_and_place_alone(toy, music, echo):
    settings = ("steps=12", f"data.echo={echo}", "data.echo_spacing=3", "data.speed_range=(0.9, 1.1)")
    config, corpus = toy(*settings), corpora(music, *settings)[0]
    whole = batches_of(corpus, config, Share(4))
    hosts = [batches_of(corpus, config, Share(4, host, 2, 2), start=5) for host in range(2)]
    assert np.array_equal(np.concatenate(hosts, axis=1), whole[5:])
    assert not np.array_equal(batches_of(corpus, toy(*settings, "seed=1"), Share(4)), whole)
    assert max(collections.Counter(map(bytes, itertools.chain(*whole))).values()) == echo


def test_an_echoed_example_is_prepared_once(toy, music, monkeypatch):
    keys, prepare = [], loader.prepare_example
    monkeypatch.setattr(loader, "prepare_example", lambda *args: keys.append(args[-1]) or prepare(*args))
    batches_of(corpora(music)[0], toy("steps=100", "data.echo=4", "data.echo_spacing=8"), Share(4))
    assert len(keys) == len(set(keys)) < 130


@given(st.integers(0, 9), st.integers(1, 8), st.integers(1, 20))
def test_each_draw_is_echoed_evenly(place, echo, spacing):
    draws = np.array([echoed_draw(step, place, echo, spacing) for step in range(800)])
    assert draws.min() >= 0
    for draw in draws[300:320]:
        steps = np.flatnonzero(draws == draw)
        assert len(steps) == echo and all(np.diff(steps) >= spacing)


def test_polarity_is_random(toy, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).uniform(0.1, 0.2, 8000), 8000)
    signs = np.sign(batches_of(corpora(tmp_path)[0], toy("steps=30"), Share(4))[..., 0])
    assert abs(signs.mean()) < 0.3


def test_sigma_data_is_the_rms_of_what_is_not_silent(tmp_path, write_tone, capsys):
    write_tone(tmp_path / "tone.wav", seconds=5, level=0.2)
    write_tone(tmp_path / "silence.wav", seconds=5, level=0)
    assert main(["sigma-data", str(tmp_path), "--windows", "10"]) == 0
    field, value = capsys.readouterr().out.split("=")
    assert field == "model.sigma_data" and float(value) == pytest.approx(0.2 / np.sqrt(2), rel=1e-2)
