import hashlib
import resource
import shutil
import struct

import mutagen
import mutagen.flac
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax.audio import (
    Patch,
    check_output,
    encoders,
    open_audio,
    output_suffix,
    read_audio,
    write_audio,
    write_patched,
)
from cqtdiff_jax.audio.pcm.chunks import pack_chunk
from cqtdiff_jax.audio.sample_format import SUBTYPES, integer
from cqtdiff_jax.audio.tags.metadata import read_metadata
from cqtdiff_jax.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*(is lossy|names no speakers)")

UNCOMPRESSED = [
    (container, subtype, endian)
    for container in ("WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU")
    for subtype in SUBTYPES
    for endian in {"WAV": ("FILE", "BIG"), "AIFF": ("FILE", "LITTLE"), "CAF": ("FILE", "LITTLE")}.get(
        container, ["FILE"]
    )
    if soundfile.check_format(container, subtype, endian)
]


def convert(source, output, patches=()):
    with open_audio(source) as recording:
        return write_patched(recording, output, patches)


def patch_of(start, value, frames=10, channels=2):
    return Patch(start, np.full((frames, channels), value), np.ones((frames, channels), bool))


@pytest.mark.parametrize(("container", "subtype", "endian"), UNCOMPRESSED)
def test_uncompressed_formats_agree_with_libsndfile(tmp_path, tone, rewrite, container, subtype, endian):
    source = tmp_path / "no suffix"
    soundfile.write(source, tone(1000), 48000, subtype, endian, container)
    np.testing.assert_array_equal(read_audio(source)[0], soundfile.read(source)[0])
    with open_audio(source) as recording:
        output = tmp_path / f"out{output_suffix(recording)}"
    np.testing.assert_array_equal(rewrite(source, output), soundfile.read(output)[0])
    assert (soundfile.info(output).format, soundfile.info(output).subtype) == (container, subtype)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "ULAW"])
@pytest.mark.parametrize("suffix", [".flac", ".aiff", ".caf", ".w64", ".au", ".m4a"])
def test_changing_the_container_changes_no_sample(tmp_path, tone, rewrite, subtype, suffix):
    write_audio(tmp_path / "a.wav", tone(5001, 3), 96000, subtype)
    rewrite(tmp_path / "a.wav", tmp_path / f"b{suffix}")
    written = rewrite(tmp_path / f"b{suffix}", tmp_path / "c.wav")
    np.testing.assert_array_equal(soundfile.read(tmp_path / "c.wav")[0], written)


@pytest.mark.parametrize("channels", range(1, 9))
def test_alac_keeps_the_order_of_channels(tmp_path, tone, channels):
    write_audio(tmp_path / "a.m4a", tone(500, channels), 48000)
    np.testing.assert_allclose(read_audio(tmp_path / "a.m4a")[0], tone(500, channels), atol=2**-24)


@pytest.mark.parametrize(("suffix", "channels"), [(".mp3", 2), (".ogg", 6), (".opus", 6), (".m4a", 2)])
def test_a_lossy_name_gives_lossy_output_of_the_same_length(tmp_path, tone, suffix, channels):
    audio = tone(9001, channels, 48000)
    write_audio(tmp_path / "a.ogg", audio, 48000)
    convert(tmp_path / "a.ogg", tmp_path / f"b{suffix}")
    with open_audio(tmp_path / f"b{suffix}") as recording:
        assert recording.lossy
        assert recording.frames == len(audio)
        error = recording.read(0, len(audio)) - audio
    assert np.delete(error.std(axis=0), [3] if channels == 6 else []).max() < 0.05  # the LFE is low-passed


def test_lossy_audio_over_full_scale_is_kept_in_wav_and_reported_in_flac(tmp_path, tone, rewrite):
    write_audio(tmp_path / "a.ogg", (4 * tone()).clip(-1, 1), 44100)
    decoded, _ = read_audio(tmp_path / "a.ogg")
    assert np.abs(rewrite(tmp_path / "a.ogg", tmp_path / "b.wav")).max() > 1
    assert convert(tmp_path / "a.ogg", tmp_path / "b.flac") == (np.abs(decoded) > 1).sum()
    np.testing.assert_allclose(read_audio(tmp_path / "b.flac")[0], decoded.clip(-1, 1), atol=2**-23)


@pytest.mark.parametrize(
    ("name", "subtype", "clipped", "peak"),
    [("a.wav", "PCM_16", 20, 1 - 2**-15), ("a.flac", "PCM_24", 20, 1 - 2**-23), ("a.wav", "FLOAT", 0, 1.5)],
)
def test_only_integer_formats_clip(tmp_path, tone, name, subtype, clipped, peak):
    write_audio(tmp_path / name, tone(), 44100, subtype)
    assert convert(tmp_path / name, tmp_path / f"out-{name}", [patch_of(5, 1.5)]) == clipped
    assert read_audio(tmp_path / f"out-{name}")[0].max() == peak


def test_write_audio_warns_of_clipping(tmp_path):
    with pytest.warns(UserWarning, match="2 samples"):
        write_audio(tmp_path / "a.wav", np.array([0, 1, -1.1, 2]), 8000, "PCM_16")


@given(st.lists(st.tuples(st.integers(0, 9000), st.integers(1, 5000), st.integers(-128, 127)), max_size=4))
def test_spliced_flac_has_the_patches_and_the_right_checksum(tmp_path_factory, tone, spans):
    folder = tmp_path_factory.mktemp("flac")
    write_audio(folder / "a.flac", tone(14000), 44100, "PCM_16")
    expected = soundfile.read(folder / "a.flac", dtype="int16")[0]
    for start, frames, value in spans:
        expected[start : start + frames] = value * 256
    convert(folder / "a.flac", folder / "b.flac", [patch_of(s, v / 128, n) for s, n, v in spans])
    np.testing.assert_array_equal(soundfile.read(folder / "b.flac", dtype="int16")[0], expected)
    assert mutagen.File(folder / "b.flac").info.md5_signature == int(hashlib.md5(expected).hexdigest(), 16)


def test_flac_keeps_foreign_tags_and_a_true_seek_table(tmp_path, tone, rewrite):
    write_audio(tmp_path / "a.flac", tone(), 44100)
    tagged = mutagen.File(tmp_path / "a.flac")
    checksum = tagged.info.md5_signature
    tagged.metadata_blocks.append(mutagen.flac.SeekTable(struct.pack(">QQH", 4096, 1, 4096)))
    tagged.save()
    front, back = b"ID3\3\0\0\0\0\1\0" + bytes(128), b"TAG" + b"x" * 125
    (tmp_path / "a.flac").write_bytes(front + (tmp_path / "a.flac").read_bytes() + back)
    convert(tmp_path / "a.flac", tmp_path / "same.flac")
    assert mutagen.flac.FLAC(tmp_path / "same.flac").info.md5_signature == checksum
    rewrite(tmp_path / "a.flac", tmp_path / "b.flac")
    data = (tmp_path / "b.flac").read_bytes()
    assert data.startswith(front) and data.endswith(back)
    second_frame = (
        data.index(b"\xff\xf8\xc9") + mutagen.flac.FLAC(tmp_path / "b.flac").seektable.seekpoints[0][1]
    )
    assert data[second_frame : second_frame + 5] == b"\xff\xf8\xc9\x1c\x01"


def test_chunks_are_kept_and_summaries_follow_the_samples(tmp_path, tone):
    soundfile.write(tmp_path / "a.wav", tone(), 44100, "FLOAT")
    extra = b"".join(pack_chunk(name, b"odd") for name in (b"bext", b"iXML", b"smpl", b"cue ", b"LIST"))
    checksum = hashlib.md5(soundfile.read(tmp_path / "a.wav", dtype="float32")[0]).digest()
    with open(tmp_path / "a.wav", "ab") as file:
        file.write(extra + pack_chunk(b"MD5 ", checksum[::-1]))
    convert(tmp_path / "a.wav", tmp_path / "b.wav", [patch_of(7, 0.75)])
    data, samples = (tmp_path / "b.wav").read_bytes(), soundfile.read(tmp_path / "b.wav", dtype="float32")[0]
    assert data.endswith(extra + pack_chunk(b"MD5 ", hashlib.md5(samples).digest()[::-1]))
    assert struct.unpack_from("<fI", data, data.index(b"PEAK") + 16) == (0.75, 7)


@pytest.mark.parametrize("suffix", [".wav", ".aiff", ".m4a", ".mp3", ".ogg", ".opus"])
def test_tags_and_covers_cross_containers(tmp_path, tone, suffix):
    write_audio(tmp_path / "a.flac", tone(), 48000)
    tags = {
        "title": ["Étude 曲"],
        "artist": ["A", "B"],
        "tracknumber": ["2/10"],
        "tape": ["7"],
        "date": ["1999"],
    }
    tags |= {"comment": ["take 2"], "lyrics": ["la\nla"], "bpm": ["slow"]}
    tagged, cover = mutagen.File(tmp_path / "a.flac"), mutagen.flac.Picture()
    cover.data, cover.mime, cover.type = b"\x89PNG cover", "image/png", 3
    tagged.update(tags)
    tagged.add_picture(cover)
    tagged.save()
    convert(tmp_path / "a.flac", tmp_path / f"b{suffix}")
    convert(tmp_path / f"b{suffix}", tmp_path / "c.flac")
    back = mutagen.File(tmp_path / "c.flac")
    assert {name: back[name] for name in tags} == tags
    assert [(picture.data, picture.mime) for picture in back.pictures] == [(cover.data, cover.mime)]


def test_channel_mask_and_valid_bits_cross_containers(tmp_path, tone, rewrite):
    encoding = encoders.Encoding("wav", integer(20), 48000, 4, 900)
    encoders.encode_wave(tmp_path / "a.wav", encoding, [tone(900, 4)], [], 0x603)
    rewrite(tmp_path / "a.wav", tmp_path / "b.flac")
    rewrite(tmp_path / "b.flac", tmp_path / "c.wav")
    with open_audio(tmp_path / "c.wav") as recording:
        assert read_metadata(recording).channel_mask == 0x603
    convert(tmp_path / "a.wav", tmp_path / "d.wav", [patch_of(0, 0.123456789, channels=4)])
    assert read_audio(tmp_path / "d.wav")[0][0, 0] == round(0.123456789 * 2**19) / 2**19


def test_large_wav_becomes_rf64(tmp_path, tone, monkeypatch):
    monkeypatch.setattr(encoders, "_LARGEST_RIFF", 1000)
    write_audio(tmp_path / "a.wav", tone(), 44100, "DOUBLE")
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    np.testing.assert_array_equal(soundfile.read(tmp_path / "a.wav")[0], tone())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("a.wav", "is the input"),
        ("link.wav", "is the input"),
        ("b.flac", "32-bit float"),
        ("b.mp3", "3 channels"),
        ("b.opus", "44100 Hz"),
        ("b.txt", "end it in .wav"),
    ],
)
def test_unfaithful_outputs_are_refused(tmp_path, tone, name, cause):
    write_audio(tmp_path / "a.wav", tone(100, 3), 44100)
    (tmp_path / "link.wav").symlink_to("a.wav")
    with open_audio(tmp_path / "a.wav") as recording, pytest.raises(InputError, match=cause):
        check_output(recording, tmp_path / name)


def test_nan_is_never_turned_into_a_number(tmp_path, tone):
    write_audio(tmp_path / "a.wav", tone(), 44100, "PCM_16")
    with pytest.raises(InputError, match="not finite"):
        convert(tmp_path / "a.wav", tmp_path / "b.wav", [patch_of(0, np.nan)])
    with pytest.raises(InputError, match="NaN"):
        write_audio(tmp_path / "b.flac", np.array([0, np.nan]), 44100)
    assert [path.name for path in tmp_path.iterdir()] == ["a.wav"]


def test_too_little_room_is_seen_before_any_work(tmp_path, tone, monkeypatch):
    write_audio(tmp_path / "a.wav", tone(), 44100)
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with open_audio(tmp_path / "a.wav") as recording, pytest.raises(InputError, match="no space left"):
        check_output(recording, tmp_path / "new/b.wav")


@pytest.mark.filterwarnings("error:(?!.*is lossy)")
@pytest.mark.parametrize("source", ["a.wav", "a.flac"])
@pytest.mark.parametrize("suffix", [".wav", ".flac", ".aiff", ".m4a", ".mp3", ".ogg"])
@pytest.mark.parametrize("missing", [10, 5000])
def test_a_failed_write_loses_nothing(tmp_path, tone, source, suffix, missing):
    write_audio(tmp_path / source, tone(), 44100, "PCM_16")
    if source == "a.flac":
        tagged = mutagen.File(tmp_path / source)
        tagged["title"] = "long " * 300
        tagged.save()
    output = tmp_path / f"b{suffix}"
    convert(tmp_path / source, output)
    earlier, limits = output.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match=r"cannot write .*b\..*: File too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) - missing, limits[1]))
        try:
            convert(tmp_path / source, output)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert output.read_bytes() == earlier
    assert len(list(tmp_path.iterdir())) == 2
