"""Lossless audio that fails its checksums is a gap, and all other samples keep their value and place."""

import hashlib
import itertools
import json

import av
import mutagen
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from cqtdiff_jax.audio import open_audio, read_audio, write_audio, write_patched
from cqtdiff_jax.audio.flac import frames as flac_frames
from cqtdiff_jax.audio.flac import splice as flac_splice
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.damage import locate
from cqtdiff_jax.errors import InputError

RATE = 8000
ID3V1 = b"TAG" + b"x" * 125


def flac_of(samples, bits, lengths, by_sample=False):
    """The header and each frame of a file of any depth, whose blocks have these lengths."""
    packed = RATE << 44 | samples.shape[1] - 1 << 41 | bits - 1 << 36 | len(samples)
    sizes = min(lengths[:-1]).to_bytes(2) + max(lengths).to_bytes(2) + bytes(6)
    model = bytes([0xFF, 0xF8 + by_sample, 0x14, 0, 0])
    model += bytes([flac_frames.crc(model, 8)])
    edges = np.cumsum([0, *lengths]).tolist()
    return b"fLaC\x80\0\0\x22" + sizes + packed.to_bytes(8) + bytes(16), [
        flac_splice._encode(model, start if by_sample else number, samples[start:stop], bits)
        for number, (start, stop) in enumerate(itertools.pairwise(edges))
    ]


def flip(data, place):
    return data[:place] + bytes([data[place] ^ 16]) + data[place:][1:]


HARMS = {
    "a sample": lambda frame: flip(frame, len(frame) // 2),
    "the header": lambda frame: flip(frame, 4),
    "the checksum": lambda frame: flip(frame, -1),
    "zeroed": lambda frame: bytes(len(frame)),
    "shortened": lambda frame: frame[:20] + frame[30:],
    "missing": lambda frame: b"",
}


@given(st.binary(max_size=3000), st.integers(0, 2**16 - 1))
def test_the_fast_checksum_agrees_with_the_plain_one(data, error):
    checksum = flac_frames.crc(data, 16)
    assert not flac_frames.fails_checksum(data + checksum.to_bytes(2))
    assert flac_frames.fails_checksum(data + (checksum ^ error).to_bytes(2)) == bool(error)


@given(
    bits=st.sampled_from([8, 12, 16, 20, 24, 32]),
    by_sample=st.booleans(),
    harms=st.dictionaries(st.sampled_from([0, 1, 2, 70, 128, 129]), st.sampled_from(list(HARMS)), min_size=1),
    last=st.booleans(),
)
def test_just_the_damaged_frames_are_lost(tmp_path_factory, bits, by_sample, harms, last):
    folder, random = tmp_path_factory.mktemp("flac"), np.random.default_rng(bits)
    lengths = [*(random.integers(32, 64, 131).tolist() if by_sample else [48] * 131), 20]
    samples = random.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (sum(lengths), 2)).astype(np.int32)
    header, frames = flac_of(samples, bits, lengths, by_sample)
    if harms.get(0) == "missing":  # That is a piece of a longer stream.
        harms[0] = "zeroed"
    harms |= {131: "a sample"} if last else {}
    for number, harm in harms.items():
        frames[number] = HARMS[harm](frames[number])
    (folder / "a.flac").write_bytes(header + b"".join(frames) + ID3V1)
    lost = np.repeat([number in harms for number in range(132)], lengths)
    expected = np.where(lost[:, None], 0, samples * 2.0 ** (1 - bits))

    with pytest.warns(UserWarning, match="fails its checksum"), open_audio(folder / "a.flac") as recording:
        assert recording.corrupt.ravel().tolist() == np.flatnonzero(np.diff(np.r_[0, lost, 0])).tolist()
        np.testing.assert_array_equal(recording.read(7, recording.frames), expected[7:])
        write_patched(recording, folder / "b.flac", [])
    with open_quietly(folder / "b.flac") as copy:
        assert not copy.problems and copy.sample_format.bits == bits
        np.testing.assert_array_equal(copy.read(0, copy.frames), expected)
    assert (folder / "b.flac").read_bytes().endswith(ID3V1)
    if bits in (8, 16, 24):
        np.testing.assert_array_equal(soundfile.read(folder / "b.flac")[0], expected)


@pytest.mark.parametrize("junk", [bytes(3), bytes(5000), ID3V1, b"LYRICSBEGIN and so on" * 9])
def test_what_lies_between_or_after_intact_frames_is_no_damage(tmp_path, tone, junk):
    samples = (tone(900) * 2**15).astype(np.int32)
    header, frames = flac_of(samples, 16, [300] * 3)
    (tmp_path / "a.flac").write_bytes(b"".join([header, frames[0], junk, *frames[1:], junk]))
    with open_quietly(tmp_path / "a.flac") as recording:
        assert not recording.problems
        np.testing.assert_array_equal(recording.read(0, 900) * 2**15, samples)


@pytest.fixture
def damaged(tmp_path, music):
    """A file whose second frame and last frame are damaged, and its true samples."""
    write_audio(tmp_path / "a.flac", music(2.1, RATE), RATE, "PCM_16")
    clean, data = read_audio(tmp_path / "a.flac")[0], (tmp_path / "a.flac").read_bytes()
    (tmp_path / "a.flac").write_bytes(flip(flip(data, len(data) // 3), -3))
    return tmp_path / "a.flac", clean


@pytest.mark.parametrize("flags", [[], ["--gap", "0.1", "0.101"]])
def test_a_repair_fills_them_whatever_gaps_are_given(damaged, tmp_path, capsys, flags):
    (path, clean), output = damaged, tmp_path / "b.flac"
    assert not main(["inpaint", str(path), "-o", str(output), "--method", "lpc", "--report", *flags])
    assert "fails its checksum at 0.512 s and in 1 more place (0.564 s in all)" in capsys.readouterr().err
    (gaps,) = (file["gaps"] for file in json.loads((tmp_path / "b.flac.json").read_text())["files"])
    runs = [(gap["start_frame"], gap["end_frame"]) for gap in gaps]
    assert runs == [(800, 808)] * bool(flags) + [(4096, 8192), (16384, 16800)]
    repaired = soundfile.read(output, dtype="int16")[0]
    np.testing.assert_array_equal(repaired[8192:16384] / 2**15, clean[8192:16384, 0])
    assert repaired[4096:4200].std() > 1000
    assert mutagen.File(output).info.md5_signature == int(hashlib.md5(repaired).hexdigest(), 16)


@pytest.mark.parametrize("command", [["declip"], ["inpaint", "--method", "lpc", "--gap", "0.1", "0.101"]])
def test_where_they_cannot_be_filled_the_user_is_told(damaged, tmp_path, capsys, monkeypatch, command):
    monkeypatch.setattr(locate, "MAX_GAP_SECONDS", 0.3)
    main([*command, str(damaged[0]), "-o", str(tmp_path / "b.flac")])
    assert any("0.512 s" in line and "silent" in line for line in capsys.readouterr().err.splitlines())


def test_a_file_that_was_not_verified_never_gives_wrong_samples(damaged):
    path, _ = damaged
    path.write_bytes(flip(path.read_bytes(), -3))
    with open_quietly(path, verify=False) as recording, pytest.raises(InputError, match="damaged"):
        recording.read(4000, 9000)


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize(
    ("codec", "name"), [("flac", "a.mkv"), ("flac", "a.mp4"), ("wavpack", "a.wv"), ("tta", "a.tta")]
)
def test_other_containers_and_codecs_are_verified_too(tmp_path, tone, write_video, codec, name, number):
    path = write_video(tmp_path / name, [(codec, tone(160_000, 1))], picture=None)
    expected, data = read_audio(path)[0], path.read_bytes()
    with av.open(path) as file:
        packets = [(bytes(packet), sum(f.samples for f in packet.decode())) for packet in file.demux()]
    payload, length = packets[number][0][200:220], packets[0][1]
    path.write_bytes(flip(data, data.index(payload)))
    expected[number * length : (number + 1) * length] = 0
    with open_quietly(path) as recording:
        assert recording.corrupt.tolist() == [[number * length, (number + 1) * length]]
        assert len(recording.problems) == 1
        np.testing.assert_array_equal(recording.read(0, recording.frames), expected)
