import os
import struct
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from cqtdiff_jax.audio import find_audio, open_audio, read_audio, resample, write_audio, write_patched
from cqtdiff_jax.audio.ffmpeg import reading as decoded
from cqtdiff_jax.errors import InputError


@pytest.fixture(scope="module")
def long_files(tmp_path_factory, tone):
    folder = tmp_path_factory.mktemp("long")
    audio = tone(20 * 8000, 1, 8000)
    audio[60000:90000] = 0
    for suffix in (".wav", ".flac", ".aiff", ".mp3", ".ogg", ".opus", ".m4a"):
        write_audio(folder / f"a{suffix}", audio, 8000)
    with open_audio(folder / "a.mp3") as lossy:
        write_patched(lossy, folder / "aac.m4a", [])
    return folder


@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.mp3", "a.ogg", "a.opus", "a.m4a", "aac.m4a"])
def test_random_access_is_exact(long_files, name, monkeypatch):
    whole, rate = read_audio(long_files / name)
    assert len(whole) == 20 * rate
    monkeypatch.setattr(decoded, "_REMEMBERED_SAMPLES", 1)
    with open_audio(long_files / name) as recording:
        for second in (15.3, 9.5, 0, 19.9, 3.1, 3.0, 11.2, 18):
            start = int(second * rate)
            np.testing.assert_array_equal(recording.read(start, start + 9000), whole[start : start + 9000])


@pytest.mark.parametrize("name", ["a.mp3", "a.ogg", "a.m4a"])
def test_a_jump_decodes_only_what_is_near(long_files, name, monkeypatch):
    decoded_frames, pieces = [], decoded.Decoder.pieces

    def counting(decoder):
        for piece in pieces(decoder):
            decoded_frames.append(piece.samples.shape[1])
            yield piece

    with open_audio(long_files / name) as recording:
        monkeypatch.setattr(decoded.Decoder, "pieces", counting)
        recording.read(18 * 8000, 18 * 8000 + 10)
    assert 0 < sum(decoded_frames) < 8 * 8000


@pytest.mark.parametrize(
    "name", ["a.wav", "a.aiff", "a.flac", "a.mp3", "a.ogg", "a.opus", "a.m4a", "aac.m4a"]
)
def test_files_cut_within_their_header_are_refused(long_files, tmp_path, name, capfd):
    (tmp_path / name).write_bytes((long_files / name).read_bytes()[:30])
    with pytest.raises(InputError, match=r"truncated|damaged|not audio"):
        open_audio(tmp_path / name)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"start,end\n1,2\n" * 200, "not audio"),
        (b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.wav\n", "not audio"),
        (np.random.default_rng(0).bytes(20000), "not audio"),
        (
            b"RIFF$\0\0\0WAVEfmt \x10\0\0\0" + struct.pack("<HHIIHH", 1, 1, 8000, 0, 2, 16) + b"data\0\0\0\0",
            "no samples",
        ),
        (b"RIFF$\0\0\0WAVEfmt \x10\0\0\0" + bytes(16) + b"data\2\0\0\0ab", "damaged"),
    ],
    ids=["empty", "text", "playlist", "noise", "no samples", "no channels"],
)
@pytest.mark.parametrize("name", ["a.wav", "a.mp3"])
def test_other_files_get_one_line(tmp_path, name, content, cause, capfd):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_audio(tmp_path / name)
    assert capfd.readouterr().err == ""


def test_missing_files_folders_and_pipes(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("none.wav", "No such file"), (".", "folder"), ("pipe", "pipe")):
        with pytest.raises(InputError, match=cause):
            open_audio(tmp_path / name)


def test_wav_written_to_a_pipe_is_read_to_its_end(tmp_path, tone):
    write_audio(tmp_path / "a.wav", tone(), 44100, "PCM_16")
    data = bytearray((tmp_path / "a.wav").read_bytes())
    data[4:8] = data[40:44] = b"\xff" * 4
    (tmp_path / "b.wav").write_bytes(data)
    with pytest.warns(UserWarning, match="gives no length"):
        np.testing.assert_array_equal(read_audio(tmp_path / "b.wav")[0], read_audio(tmp_path / "a.wav")[0])


def test_adpcm_counts_as_lossy(tmp_path, tone, rewrite):
    soundfile.write(tmp_path / "a.wav", tone(), 44100, "MS_ADPCM")
    with open_audio(tmp_path / "a.wav") as recording:
        assert recording.lossy
    rewrite(tmp_path / "a.wav", tmp_path / "b.wav")
    assert soundfile.info(tmp_path / "b.wav").subtype == "PCM_16"


@pytest.mark.parametrize(
    "stem", ["-", "take: 1 %d", "file:Ünï 曲", os.fsdecode(b"caf\xe9"), "a\nb", "曲" * 80]
)
@pytest.mark.parametrize("suffix", [".WAV", ".flac", ".m4a"])
def test_odd_names(tmp_path, monkeypatch, tone, rewrite, stem, suffix):
    monkeypatch.chdir(tmp_path)
    write_audio(stem + suffix, tone(2000), 44100)
    rewrite(stem + suffix, f"{stem}2{suffix}")


def test_find_audio(tmp_path):
    for name in ("b.WAV", "a/c.flac", "a/._c.flac", ".trash/d.wav", "notes.txt", "e.wav/f.mp3"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert find_audio(tmp_path) == [tmp_path / name for name in ("a/c.flac", "b.WAV", "e.wav/f.mp3")]
    with pytest.raises(InputError, match="not a folder"):
        find_audio(tmp_path / "none")


def test_wav_and_flac_need_neither_ffmpeg_nor_jax(long_files, tmp_path):
    script = (
        "import sys; from cqtdiff_jax.audio import *\n"
        "for name in sys.argv[1:]: write_patched(open_audio(name), 'out' + name[-5:].lstrip('a'), [])\n"
        "assert not {'av', 'jax', 'scipy'} & set(sys.modules)"
    )
    sources = [long_files / "a.wav", long_files / "a.flac"]
    subprocess.run([sys.executable, "-c", script, *sources], cwd=tmp_path, check=True)


def test_resampling_keeps_time_and_level():
    def sine(rate):
        return np.sin(2 * np.pi * 1000 * np.arange(rate // 10) / rate)[:, None, None] * np.ones((2, 3))

    np.testing.assert_allclose(
        resample(sine(48000), 48000, 44100)[500:-500], sine(44100)[500:-500], atol=1e-6
    )
