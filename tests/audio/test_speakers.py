"""Each channel stays with its speaker, as FFmpeg reads the output, or the output is refused beforehand."""

import av
import numpy as np
import pytest
import soundfile

from cqtdiff_jax.audio import Patch, check_output, encoders, open_audio, write_audio, write_patched
from cqtdiff_jax.audio.sample_format import integer
from cqtdiff_jax.cli.main import main
from cqtdiff_jax.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*(is lossy|encoded again)")

RATE, FRAMES = 48000, 4801
MASKS = {"back pair": 0x30, "2.1": 0xB, "quad": 0x33, "4.0": 0x107, "5.1": 0x3F, "5.1(side)": 0x60F}
MASKS |= {"6.1": 0x70F, "6.1(back)": 0x13F, "7.1": 0x63F, "7.1(wide)": 0xFF}
OGG = {"quad", "5.1", "5.1(side)", "6.1", "7.1"}
HELD = {
    **dict.fromkeys((".flac", ".aiff", ".caf", ".w64"), tuple(MASKS)),
    **dict.fromkeys((".ogg", ".opus"), OGG),
    **dict.fromkeys((".mp3", ".au"), ()),
    ".m4a": {"4.0", "5.1", "5.1(side)", "6.1(back)", "7.1(wide)"},
}


def tones(channels):
    """Channel n has a tone of 30 + 10 n Hz, which even the LFE keeps."""
    return 0.3 * np.sin(2 * np.pi * (30 + 10 * np.arange(channels)) * np.arange(FRAMES)[:, None] / RATE)


def heard(path):
    """The number of the tone that each speaker plays. A lone surround pair counts as the back one."""
    with av.open(path) as file:
        frames = list(file.decode(audio=0))
    names = [channel.name for channel in frames[0].layout.channels]
    names = names if "BL" in names else [{"SL": "BL", "SR": "BR"}.get(name, name) for name in names]
    audio = np.concatenate(
        [f.to_ndarray().T if f.format.is_planar else f.to_ndarray().reshape(-1, len(names)) for f in frames]
    )
    return dict(zip(names, np.abs(np.fft.rfft(audio, 4800, axis=0)).argmax(axis=0) - 3, strict=True))


def write_wave(path, mask):
    channels = mask.bit_count()
    encoding = encoders.Encoding("wav", integer(24), RATE, channels, FRAMES)
    encoders.encode_wave(path, encoding, [tones(channels)], [], mask)
    return path


def write_track(path, codec, layout):
    with av.open(path, "w") as file:
        stream = file.add_stream(codec, rate=RATE, layout=layout)
        samples = tones(stream.layout.nb_channels).astype(np.float32).reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(samples, format="flt", layout=layout)
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def convert(source, output):
    with open_audio(source) as recording:
        shape = (1, recording.channels)
        write_patched(recording, output, [Patch(0, np.zeros(shape), np.ones(shape, bool))])
    return output


@pytest.mark.parametrize("suffix", HELD)
def test_a_layout_is_kept_there_and_back_or_refused(tmp_path, suffix):
    for layout, mask in MASKS.items():
        source, output = write_wave(tmp_path / "a.wav", mask), tmp_path / f"{layout}{suffix}"
        if layout in HELD[suffix]:
            assert heard(convert(source, output)) == heard(source), layout
            assert heard(convert(output, tmp_path / "b.wav")) == heard(source), layout
            if suffix in (".aiff", ".caf", ".w64"):
                np.testing.assert_array_equal(soundfile.read(output)[0], soundfile.read(source)[0])
        else:
            with open_audio(source) as recording, pytest.raises(InputError, match="cannot hold"):
                check_output(recording, output)


def test_the_tag_of_a_flac_file_counts_for_the_refusal(tmp_path):
    flac = convert(write_wave(tmp_path / "a.wav", MASKS["4.0"]), tmp_path / "a.flac")
    assert heard(convert(flac, tmp_path / "a.m4a")) == heard(flac)
    with pytest.raises(InputError, match=r"speaker layout .*\(FL FR FC BC\)"):
        convert(flac, tmp_path / "a.ogg")


def test_channels_in_the_order_of_film_are_put_in_that_of_the_output(tmp_path):
    source = write_track(tmp_path / "a.mov", "pcm_s16le", "FL+FC+FR+BL+BR+LFE")
    assert heard(source)["FC"] == 1
    with pytest.warns(UserWarning, match="were in the order FL FC FR"):
        assert heard(convert(source, tmp_path / "a.wav")) == heard(source)
    assert heard(convert(source, tmp_path / "b.mov")) == heard(source)


@pytest.mark.parametrize(
    ("codec", "layout", "source", "output"),
    [
        ("flac", "4.0", "a.mkv", "b.mp4"),
        ("flac", "7.1(wide)", "a.mkv", "b.mkv"),
        ("pcm_s16le", "quad", "a.mov", "b.mkv"),
        ("ac3", "5.1(side)", "a.ts", "b.ts"),
        ("aac", "5.1", "a.mp4", "b.mp4"),
        ("libopus", "5.1", "a.webm", "b.webm"),
    ],
)
def test_a_repaired_track_keeps_its_layout(tmp_path, codec, layout, source, output):
    source = write_track(tmp_path / source, codec, layout)
    assert heard(convert(source, tmp_path / output)) == heard(source)


def test_channels_that_get_speakers_from_the_output_get_a_warning(tmp_path):
    write_audio(tmp_path / "a.wav", tones(6), RATE)
    with pytest.warns(UserWarning, match="names no speakers.*FL FR FC LFE BL BR.*only the bass"):
        convert(tmp_path / "a.wav", tmp_path / "a.opus")


@pytest.mark.parametrize(
    ("source", "output", "lossy"),
    [("a.wav", f"b.{suffix}", suffix in ("mp3", "ogg", "opus")) for suffix in ("mp3", "ogg", "opus", "m4a")]
    + [("a.mp3", "b.m4a", True), ("a.mp3", "b.wav", False)],
)
def test_a_lossy_output_gets_a_warning(tmp_path, monkeypatch, capsys, source, output, lossy):
    monkeypatch.chdir(tmp_path)
    write_audio(source, tones(2), RATE, "PCM_16")
    assert not main(["declip", source, "-o", output, "--report"])
    for told in (capsys.readouterr().err, (tmp_path / f"{output}.json").read_text()):
        assert ("every sample changes" in told) == lossy
