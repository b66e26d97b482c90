"""`cqtdiff prepare`, and training from what it writes. Buckets are in in_a_bucket.py."""

import json
import shutil

import numpy as np
import pytest
import soundfile
from array_record.python.array_record_module import ArrayRecordReader
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax import InputError
from cqtdiff_jax.audio import resample
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.training import array_records, prepare
from cqtdiff_jax.training.dataset import MANIFEST, open_data
from cqtdiff_jax.training.loader import Share, open_batches
from cqtdiff_jax.training.loop import train

NOISE = np.random.default_rng(0).integers(-32768, 32768, 200_000) / 32768


@pytest.fixture(scope="module")
def run(toy_file):
    """A shard for each file, in this process."""

    def command(folder, dataset, *options):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in {"_LEAST_BYTES": 1, "CORES": 1, "_WINDOWS_FOR_SIGMA": 200}.items():
                patch.setattr(prepare, name, value)
            return main(["prepare", str(folder), "-o", str(dataset), "--config", toy_file, *options])

    return command


@pytest.fixture(scope="module")
def source(tmp_path_factory, write_tone):
    folder = tmp_path_factory.mktemp("source")
    write_tone(folder / "a/tone.flac", seconds=20, rate=11025, channels=2)
    write_tone(folder / "b/quiet.wav", seconds=3, level=1e-3, subtype="FLOAT")
    soundfile.write(folder / "b/noise.wav", NOISE, 8000, "PCM_16")
    soundfile.write(folder / "b/wild.wav", np.r_[NOISE[:9000], 1e29], 8000, "FLOAT")
    (folder / "b/text.wav").write_text("no audio")
    return folder


@pytest.fixture(scope="module")
def dataset(tmp_path_factory, source, run):
    """Prepared from a copy that is then deleted."""
    copy = shutil.copytree(source, tmp_path_factory.mktemp("copy") / "source")
    with pytest.warns(UserWarning, match="left out b/(text|wild).wav"):
        assert run(copy, copy.with_name("dataset"), "--set", "data.weights=(('a',3),('b',1))") == 0
    shutil.rmtree(copy)
    return copy.with_name("dataset")


def reader(dataset, config, name):
    corpus, _ = open_data(dataset, config)
    (track,) = (track for track in corpus.tracks if track.name == name)
    return lambda start, stop: corpus._read(track.path, track.start + start, track.start + stop)


def test_a_level_that_the_model_does_not_expect_gets_a_warning(dataset, toy, recwarn):
    measured = json.loads((dataset / MANIFEST).read_text())["sigma_data"]
    open_data(dataset, toy(f"model.sigma_data={measured}"))
    assert not [warning for warning in recwarn if "sigma_data" in str(warning.message)]
    with pytest.warns(UserWarning, match=f"set model.sigma_data={measured:.4g}"):
        open_data(dataset, toy(f"model.sigma_data={measured / 2}"))


@given(st.integers(0, len(NOISE) - 1), st.integers(1, 70_000))
def test_any_stretch_of_16_bit_audio_reads_back_exactly(dataset, toy, start, size):
    stop = min(start + size, len(NOISE))
    assert np.array_equal(reader(dataset, toy(), "b/noise.wav")(start, stop), NOISE[start:stop])


@pytest.mark.parametrize("name", ["a/tone.flac", "b/quiet.wav"])
def test_other_rates_and_quiet_audio_keep_their_precision(dataset, source, toy, error, name):
    audio, rate = soundfile.read(source / name, always_2d=True)
    wanted = resample(audio.mean(axis=1), rate, 8000)
    assert error(reader(dataset, toy(), name)(100, len(wanted) - 100), wanted[100:-100]) < 1e-4


def test_the_manifest_holds_the_split_the_weights_and_the_level(dataset, toy):
    manifest = json.loads((dataset / MANIFEST).read_text())
    assert [name for name, _ in manifest["left_out"]] == ["b/text.wav", "b/wild.wav"]
    assert manifest["seconds"] == pytest.approx({"train": 0.95 * 48, "held_out": 0.05 * 48}, abs=3 / 8000)
    # A quarter of the windows come from b/, and 25 of its 28 seconds are noise with a power of 1/3.
    assert manifest["sigma_data"] == pytest.approx((0.75 * 0.005 + 0.25 * 25 / 28 / 3) ** 0.5, rel=0.15)
    library = ArrayRecordReader(str(dataset / "shards" / manifest["shards"][1][0]))
    assert np.array_equal(
        np.frombuffer(library.read(), array_records.RECORD)["samples"][0], NOISE[:8192] * 32768
    )


def test_an_example_does_not_depend_on_the_hosts_or_the_first_step(dataset, toy):
    config = toy("steps=3", "batch_size=4", "data.speed_range=(0.9,1.1)", "augment.reverb=0.5")
    corpus, _ = open_data(dataset, config)

    def last(share, start):
        with open_batches(corpus, config, share, start) as batches:
            return list(batches)[-1]["audio"].reshape(-1, 1024)

    halves = [last(Share(4, host, 2), 2) for host in range(2)]
    assert np.array_equal(np.concatenate(halves), last(Share(4), 0)) and not np.array_equal(*halves)


def test_it_trains_without_the_source(dataset, toy, tmp_path, read_metrics):
    assert train(toy("steps=2"), dataset, tmp_path).step == 2 and read_metrics(tmp_path)[-1]["loss"] > 0


@pytest.mark.filterwarnings("ignore:left out")
def test_tasks_share_the_work_and_a_killed_one_goes_on(source, run, toy, tmp_path, capsys):
    assert run(source, tmp_path, "--shard", "0/2") == 0 and "the last task" in capsys.readouterr().out
    with pytest.raises(InputError, match="is not finished"):
        open_data(tmp_path, toy())
    kept, cut = sorted(tmp_path.glob("shards/*.array_record"))
    whole, before = cut.read_bytes(), kept.stat().st_mtime_ns
    cut.rename(cut.with_name(f".{cut.name}.1234.partial"))
    assert run(source, tmp_path, "--shard", "1/2") == 0 and not (tmp_path / MANIFEST).exists()
    assert run(source, tmp_path, "--shard", "0/2") == 0 and len(open_data(tmp_path, toy())[0].tracks) == 3
    assert cut.read_bytes() == whole and kept.stat().st_mtime_ns == before
    assert not list(tmp_path.glob("shards/.*"))
    assert run(source / "b", tmp_path) == 1 and "from other audio" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path, _: path.unlink(), "is missing"),
        (lambda path, content: path.write_bytes(content[:2000]), "is damaged"),
        (lambda path, content: path.write_bytes(bytes(len(content))), "is damaged"),
        (lambda path, content: path.write_bytes(content.replace(b"\1", b"\3")), "is damaged"),
    ],
)
def test_a_bad_shard_is_an_error_and_no_silence(dataset, toy, tmp_path, harm, message):
    copy = shutil.copytree(dataset, tmp_path / "dataset")
    for path in copy.glob("shards/*.array_record"):
        harm(path, path.read_bytes())
    with pytest.raises(InputError, match=rf"\.array_record {message}"):
        train(toy(), copy, tmp_path / "run")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_rate": 44100}, "prepared at 44100 Hz, and the model needs 8000"),
        ({"version": 2}, "upgrade"),
        ({"shards": []}, "is damaged"),
        ({"format": "other"}, "is damaged"),
    ],
)
def test_a_manifest_that_does_not_fit_is_refused(dataset, toy, tmp_path, change, message):
    (tmp_path / MANIFEST).write_text(json.dumps(json.loads((dataset / MANIFEST).read_text()) | change))
    with pytest.raises(InputError, match=message):
        open_data(tmp_path, toy())
