import av
import numpy as np
import pytest

from cqtdiff_jax.audio import Patch, open_audio, read_audio, write_patched


@pytest.fixture(scope="session")
def tone():
    """Makes a chord with a little noise, different in each channel and never the same twice."""

    def make(frames=12000, channels=2, rate=44100):
        time = np.arange(frames)[:, None] / rate
        noise = np.random.default_rng(0).standard_normal((frames, channels))
        return 0.4 * np.sin(2 * np.pi * 55 * (2 + np.arange(channels)) * time) + 0.01 * noise

    return make


@pytest.fixture(scope="session")
def rewrite():
    """Patches the start, middle and end of a file, checks every sample, and returns what was written."""

    def run(source, output, tolerance=0.0):
        with open_audio(source) as recording:
            expected = recording.read(0, recording.frames)
            frames, channels = expected.shape
            length, patches = min(frames // 3, 300), []
            for start in (frames - length, 0, frames // 2 - length // 2):
                where = np.ones((length, channels), bool)
                where[:, 1:] = start == 0
                # Values that every integer format has; the format rounds them if it is companded.
                samples = np.random.default_rng(start).integers(-100, 100, where.shape) / 128
                patches.append(Patch(start, np.where(where, samples, np.nan), where))
            assert write_patched(recording, output, patches) == 0
            companded = recording.sample_format.kind in ("ulaw", "alaw")
        written, rate = read_audio(output)
        assert (rate, written.shape) == (recording.sample_rate, expected.shape)
        for start, samples, where in patches:
            filled = written[start : start + length][where]
            np.testing.assert_allclose(filled, samples[where], atol=0.016 if companded else 0)
            expected[start : start + length][where] = filled
        assert np.abs(written - expected).max() <= tolerance
        return written

    return run


@pytest.fixture(scope="session")
def write_video():
    """write_video(path, [(codec, audio), ...]) films 10 pictures a second at 48 kHz, with any `extras`.

    `lost` are the numbers of the first track's packets that never arrive, `retime(number, seconds)` stamps
    the others, and `start` delays the sound. With `picture=None` there is only sound.
    """

    def write(path, tracks, picture="mpeg4", lost=(), retime=None, start=0, extras=None, **options):
        with av.open(path, "w", container_options=options) as video:
            packets = []
            if picture:
                screen = video.add_stream(picture, rate=10, width=32, height=32)
            sounds = [
                video.add_stream(codec, rate=48000, layout=f"{audio.shape[1]}c") for codec, audio in tracks
            ]
            if extras:
                packets += extras(video) or []
            for number in range(len(tracks[0][1]) // 4800 if picture else 0):
                packets += screen.encode(
                    av.VideoFrame.from_ndarray(np.full((32, 32, 3), 3 * number, np.uint8))
                )
            packets += screen.encode(None) if picture else []
            for sound, (_, audio) in zip(sounds, tracks, strict=True):
                own = []
                for first in range(0, len(audio), 960):
                    samples = audio[first : first + 960].astype(np.float32).reshape(1, -1)
                    frame = av.AudioFrame.from_ndarray(
                        samples, format="flt", layout=sound.codec_context.layout.name
                    )
                    frame.sample_rate, frame.pts = 48000, first + round(start * 48000)
                    own += sound.encode(frame)
                for number, packet in enumerate(own + sound.encode(None)):
                    if retime:
                        seconds = retime(number, float(packet.pts * packet.time_base))
                        packet.pts = packet.dts = round(seconds / packet.time_base)
                    if sound is not sounds[0] or number not in lost:
                        packets.append(packet)
            video.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
        return path

    return write
