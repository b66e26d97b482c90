"""Files as recorders and editors wrote them."""

import csv

import mutagen
import numpy as np
import pytest
import soundfile

from cqtdiff_jax.audio import find_audio, open_audio, output_suffix, read_audio
from cqtdiff_jax.audio.pcm.chunks import read_chunks


def chunks_of(path):
    with open(path, "rb") as file:
        contents = read_chunks(file)
        return [(c.name, c.read(file)) for c in contents.chunks if c.name not in (b"data", b"SSND", b"PEAK")]


def test_every_file_is_rewritten_faithfully(shared_audio, tmp_path, rewrite):
    with open(shared_audio / "formats/SOURCES.csv") as listing:
        rows = {row["file"]: row for row in csv.DictReader(listing)}
    sources = find_audio(shared_audio / "formats")
    assert {path.name for path in sources} == set(rows)
    for source in sources:
        with open_audio(source) as before:
            output = tmp_path / (source.stem + output_suffix(before))
        written = rewrite(source, output)
        assert output.suffix == (".wav" if before.lossy else source.suffix)
        with open_audio(output) as after:
            assert not after.lossy
            assert (after.sample_format, after.channel_mask) == (before.sample_format, before.channel_mask)
        if rows[source.name]["soundfile_reads"] == "yes":
            np.testing.assert_array_equal(soundfile.read(output, always_2d=True)[0], written)
        if source.suffix in (".wav", ".aif"):
            assert chunks_of(output) == chunks_of(source)
        elif not before.lossy:
            old, new = mutagen.File(source), mutagen.File(output)
            assert dict(new.tags or {}) == dict(old.tags or {})
            assert getattr(new, "pictures", None) == getattr(old, "pictures", None)
            assert new.info.bits_per_sample == old.info.bits_per_sample


@pytest.mark.parametrize(("name", "error"), [("librosa_trumpet.ogg", 1e-6), ("mutagen_example.opus", 0.15)])
def test_lossy_files_decode_as_in_libsndfile(shared_audio, name, error):
    """Opus leaves the resampler of its speech mode to the decoder, so two decoders agree only roughly."""
    ours, theirs = (
        read_audio(shared_audio / "formats" / name),
        soundfile.read(shared_audio / "formats" / name),
    )
    assert ours[1] == theirs[1]
    difference = ours[0].squeeze() - theirs[0]
    assert np.std(difference) < error * np.std(theirs[0])


@pytest.mark.parametrize("name", ["wavinfo_zoom_bext_cues.wav", "wavinfo_protools_bwf.wav"])
def test_broadcast_chunks_survive_a_trip_through_flac(shared_audio, tmp_path, rewrite, name):
    source = shared_audio / "formats" / name
    rewrite(source, tmp_path / "a.flac")
    rewrite(tmp_path / "a.flac", tmp_path / "b.wav")
    kept = [chunk for chunk in chunks_of(source) if chunk[0] not in (b"fmt ", b"JUNK", b"FLLR")]
    assert chunks_of(tmp_path / "b.wav")[1:] == kept


def test_covers_and_tags_of_lossy_files_reach_the_wav(shared_audio, tmp_path, rewrite):
    source = shared_audio / "formats/mutagen_has-tags.m4a"
    rewrite(source, tmp_path / "a.wav")
    old, new = mutagen.File(source), mutagen.File(tmp_path / "a.wav")
    assert sorted(frame.data for frame in new.tags.getall("APIC")) == sorted(map(bytes, old["covr"]))
    assert new["TPE1"].text == old["©ART"]


@pytest.mark.parametrize("name", ["cellar_12bit.flac", "cellar_unknown_length.flac", "mutagen_example.opus"])
def test_jumps_read_the_same_samples(shared_audio, name):
    whole, _ = read_audio(shared_audio / "formats" / name)
    for start in (len(whole) - 5000, len(whole) * 2 // 3):
        with open_audio(shared_audio / "formats" / name) as recording:
            np.testing.assert_array_equal(recording.read(start, start + 5000), whole[start : start + 5000])
