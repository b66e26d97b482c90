"""Recordings whose header was never finished, and headers that claim too much or make no sense."""

import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from cqtdiff_jax.audio import open_audio, output_suffix, read_audio, write_audio, write_patched
from cqtdiff_jax.audio.pcm import rebuild as pcm_rebuild
from cqtdiff_jax.audio.pcm.chunks import pack_chunk, read_chunks
from cqtdiff_jax.audio.reading import open_quietly
from cqtdiff_jax.errors import InputError

# Where each container gives the size of its samples: after which bytes, how far after, and how.
SIZES = {
    "WAV": (b"data", 4, "<I"),
    "RF64": (b"ds64", 16, "<Q"),
    "W64": (b"data", 16, "<Q"),
    "AIFF": (b"SSND", 4, ">I"),
    "CAF": (b"data", 4, ">Q"),
    "AU": (b".snd", 8, ">I"),
}
CRASHES = {
    "zero": lambda size: 0,
    "stale": lambda size: size // 3,
    "a little over": lambda size: size + 4,
    "double": lambda size: 2 * size,
    "2 GiB": lambda size: 2**31,
    "unknown": lambda size: 2**32 - 1,
}


def overwrite(path, after, distance, code, change):
    data = bytearray(path.read_bytes())
    place = data.index(after) + distance
    struct.pack_into(code, data, place, change(struct.unpack_from(code, data, place)[0]))
    path.write_bytes(data)


def copy(source, output):
    with open_quietly(source) as recording:
        write_patched(recording, output, [])
    return output.read_bytes()


@pytest.mark.parametrize("crash", CRASHES)
@pytest.mark.parametrize("container", SIZES)
def test_a_wrong_size_is_read_past_and_mended(tmp_path, tone, container, crash):
    path = tmp_path / f"a.{container.lower()}"
    soundfile.write(path, tone(2000), 44100, "PCM_24", format=container)
    whole, (audio, _) = path.read_bytes(), read_audio(path)
    overwrite(path, *SIZES[container], CRASHES[crash])
    if container in ("WAV", "AIFF"):
        overwrite(path, whole[:4], 4, SIZES[container][2], CRASHES[crash])
    with pytest.warns(UserWarning, match=r"header.*0\.045 s that it holds"):
        np.testing.assert_array_equal(read_audio(path)[0], audio)
    assert copy(path, path.with_stem("b")) == whole


@pytest.mark.parametrize("crash", CRASHES)
def test_chunks_after_the_samples_are_not_taken_for_audio(tmp_path, tone, crash):
    write_audio(path := tmp_path / "a.wav", tone(2000), 44100, "PCM_16")
    body = (
        path.read_bytes()[8:]
        + pack_chunk(b"LIST", b"INFO" + pack_chunk(b"INAM", b"x" * 999))
        + pack_chunk(b"ours", b"1")
    )
    path.write_bytes(whole := b"RIFF" + struct.pack("<I", len(body)) + body)
    overwrite(path, *SIZES["WAV"], CRASHES[crash])
    assert copy(path, tmp_path / "b.wav") == whole


@pytest.mark.parametrize(
    "trailer",
    [
        b"TAG" + b"x" * 125,
        b"ID3\3\0" + b"x" * 999,
        bytes(5000),
        pack_chunk(b"ours", b"x" * 999),
        b"LIST\xff\xff\0\0" + b"x" * 999,
    ],
    ids=["ID3v1", "ID3v2", "padding", "an unknown chunk", "a truncated chunk"],
)
@pytest.mark.filterwarnings("error")
def test_what_follows_a_true_size_is_left_alone(tmp_path, tone, trailer):
    write_audio(path := tmp_path / "a.wav", tone(2000), 44100, "PCM_16")
    path.write_bytes(path.read_bytes() + trailer)
    assert len(read_audio(path)[0]) == 2000 and copy(path, tmp_path / "b.wav") == path.read_bytes()


def test_a_crashed_wav_past_4_gb_becomes_rf64(tmp_path, tone, monkeypatch):
    write_audio(path := tmp_path / "a.wav", tone(2000), 44100, "PCM_16")
    audio, _ = read_audio(path)
    overwrite(path, *SIZES["WAV"], CRASHES["zero"])
    monkeypatch.setattr(pcm_rebuild, "_LARGEST_RIFF", 1000)
    assert copy(path, tmp_path / "b.wav").startswith(b"RF64")
    np.testing.assert_array_equal(soundfile.read(tmp_path / "b.wav")[0], audio)


@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.flac", "a.mp3", "a.ogg", "a.opus", "adpcm.wav"])
def test_a_file_that_breaks_off_is_read_for_what_it_holds(tmp_path, tone, name, capfd):
    path, audio = tmp_path / name, tone(48000, 1, 8000)
    soundfile.write(path, audio, 8000, "MS_ADPCM") if name == "adpcm.wav" else write_audio(path, audio, 8000)
    whole, _ = read_audio(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 8 // 10])
    with pytest.warns(UserWarning, match="truncated"), open_audio(path) as recording:
        held = recording.read(0, recording.frames)
        write_patched(recording, output := tmp_path / f"b{output_suffix(recording)}", [])
    assert 0.5 * len(whole) < len(held) < 0.85 * len(whole)
    np.testing.assert_array_equal(held[:-1200], whole[: len(held) - 1200])
    np.testing.assert_array_equal(soundfile.read(output, always_2d=True)[0], held)
    with open_audio(output) as after:
        assert not after.problems and capfd.readouterr().err == ""


@pytest.mark.parametrize("name", ["a.flac", "a.aiff", "adpcm.wav"])
def test_a_stale_count_hides_nothing(tmp_path, tone, name):
    soundfile.write(path := tmp_path / name, tone(30000), 44100, "MS_ADPCM" if name == "adpcm.wav" else None)
    audio, _ = read_audio(path)
    place = {"a.flac": (b"fLaC", 22, ">I"), "a.aiff": (b"COMM", 10, ">I"), "adpcm.wav": SIZES["WAV"]}[name]
    overwrite(path, *place, CRASHES["stale"])
    with pytest.warns(UserWarning, match="past the length"):
        np.testing.assert_array_equal(read_audio(path)[0], audio)
    copy(path, output := path.with_stem("b"))
    np.testing.assert_array_equal(soundfile.read(output)[0], audio)


@pytest.mark.parametrize(
    ("name", "subtype", "place", "value", "cause"),
    [
        ("a.caf", "FLOAT", (b"desc", 36, ">I"), 14_000_000, "14,000,000 channels"),
        ("a.caf", "ALAC_16", (b"desc", 36, ">I"), 14_000_000, "14,000,000 channels"),
        ("a.wav", "MS_ADPCM", (b"fmt ", 10, "<H"), 60_000, "60,000 channels"),
        ("a.wav", "PCM_16", (b"fmt ", 12, "<I"), 2**31, "samples a second"),
        ("a.au", "PCM_16", (b".snd", 20, ">I"), 513, "513 channels"),
    ],
)
def test_a_header_past_a_limit_never_reaches_a_decoder(
    tmp_path, tone, monkeypatch, name, subtype, place, value, cause
):
    soundfile.write(path := tmp_path / name, tone(2000), 44100, subtype)
    overwrite(path, *place, lambda _: value)
    monkeypatch.delattr(av, "open")
    with pytest.raises(InputError, match=f"{cause}, and the limit is"):
        open_audio(path)


def test_too_many_tracks_or_chunks_are_refused(tmp_path, tone, write_video):
    write_video(tmp_path / "a.mka", [("pcm_s16le", tone(960, 1))] * 65, None)
    with pytest.raises(InputError, match="65 audio tracks, and the limit is 64"):
        open_audio(tmp_path / "a.mka")
    (tmp_path / "a.wav").write_bytes(b"RIFF\0\0\0\0WAVE" + pack_chunk(b"JUNK", b"") * 20_000)
    with open(tmp_path / "a.wav", "rb") as file:
        assert len(read_chunks(file).chunks) == 10_001
    with pytest.raises(InputError, match="chunks or more, and the limit is 10,000"):
        open_audio(tmp_path / "a.wav")


def test_mutated_headers_are_read_or_refused_within_the_caps(tmp_path, tone, write_video):
    for name, codec in (("a.mkv", "flac"), ("a.mov", "pcm_s16le"), ("a.ts", "mp2")):
        write_video(tmp_path / name, [(codec, tone(9600, 1))], "mpeg2video", lost={3})
    rounds = os.environ.get("CQTDIFF_FUZZ_ROUNDS", "600")
    command = [sys.executable, Path(__file__).with_name("fuzz.py"), tmp_path, rounds]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    counts = json.loads(result.stdout)
    assert min(counts["read"], counts["refused"]) > int(rounds) // 10
