"""Tries the installed package as a user would, in the current folder: the demo, each format, and training."""

import json
import subprocess
from pathlib import Path

import av
import numpy as np
import soundfile

import cqtdiff_jax
from cqtdiff_jax.audio import open_audio, read_audio, resample, write_audio, write_patched

RATE = 48_000
GAP = slice(2 * RATE, 2 * RATE + 960)
AUDIO = (".wav", ".flac", ".aiff", ".caf", ".w64", ".au", ".m4a", ".mp3", ".ogg", ".opus")
VIDEO = {
    ".mp4": ("mpeg4", "aac"),
    ".mov": ("mpeg4", "pcm_s16le"),
    ".mkv": ("mpeg4", "flac"),
    ".webm": ("libvpx", "libopus"),
    ".ts": ("mpeg2video", "mp2"),
}


def cqtdiff(command: str) -> None:
    print(f"$ cqtdiff {command}", flush=True)
    subprocess.run(["cqtdiff", *command.split()], check=True)


def write_video(path: Path, audio: np.ndarray) -> None:
    picture_codec, audio_codec = VIDEO[path.suffix]
    with av.open(path, "w") as video:
        picture = video.add_stream(picture_codec, rate=25, width=64, height=48)
        sound = video.add_stream(audio_codec, rate=RATE, layout="mono")
        for number in range(25 * len(audio) // RATE):
            video.mux(picture.encode(av.VideoFrame.from_ndarray(np.full((48, 64, 3), number, np.uint8))))
        frame = av.AudioFrame.from_ndarray(audio.T.astype(np.float32), format="flt", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        video.mux([*sound.encode(frame), *sound.encode(None), *picture.encode(None)])


def pictures(path: Path) -> list[bytes]:
    with av.open(path) as video:
        return [bytes(packet) for packet in video.demux(video=0)]


def try_demo() -> None:
    cqtdiff("demo")
    original, damaged, repaired = (
        soundfile.read(f"cqtdiff-demo/{name}.wav")[0] for name in ("original", "damaged", "repaired")
    )
    assert np.sum((repaired - original) ** 2) < 0.9 * np.sum((damaged - original) ** 2)


def try_formats() -> None:
    original, rate = read_audio("cqtdiff-demo/original.wav")
    audio = resample(original[: 4 * rate, :1], rate, RATE)
    audio[GAP] = 0
    folder = Path("takes")
    for suffix in AUDIO:
        write_audio(folder / f"{suffix[1:]}{suffix}", audio, RATE, "PCM_16")
    with open_audio(folder / "mp3.mp3") as lossy:
        write_patched(lossy, folder / "aac.m4a", [])
    with open(folder / "mp3.mp3", "ab") as mp3:  # An ID3v1 tag, in Latin-1.
        mp3.write(b"TAG" + "Étude".encode("latin-1").ljust(125, b"\0"))
    for suffix in VIDEO:
        write_video(folder / f"{suffix[1:]}{suffix}", audio)

    cqtdiff("inpaint takes -o repaired --report")
    entries = json.loads(Path("repaired/report.json").read_text())["files"]
    assert len(entries) == len(AUDIO) + 1 + len(VIDEO)
    for entry in entries:
        source, output = Path(entry["input"]), Path(entry["output"])
        (before, _), (after, _), (gap,) = read_audio(source), read_audio(output), entry["gaps"]
        filled = slice(gap["start_frame"], gap["end_frame"])
        assert before.shape == after.shape and abs(gap["start"] - 2) < 0.05, entry
        assert after[filled].std() > 0.3 * audio.std(), entry
        change = np.delete(after - before, filled, axis=0)
        encoded_again = any("encoded again" in warning for warning in entry["warnings"])
        assert change.std() <= (0.1 * audio.std() if encoded_again else 0), entry
        assert source.suffix not in VIDEO or pictures(output) == pictures(source), entry


def try_training() -> None:
    cqtdiff("train --config smoke --data cqtdiff-demo --workdir run --steps 4")
    before = Path("run/metrics.jsonl").read_text()
    cqtdiff("train --config smoke --data cqtdiff-demo --workdir run --steps 8 --set compute.shard_state=True")
    after = Path("run/metrics.jsonl").read_text()
    assert after.startswith(before)  # A run that started again would have logged other speeds.
    rows = [json.loads(line) for line in after.splitlines()]
    losses = [(row["step"], row["loss"]) for row in rows if "loss" in row]
    assert [step for step, _ in losses] == [2, 4, 6, 8] and np.isfinite(losses).all(), rows
    cqtdiff("export run -o model.safetensors")


if __name__ == "__main__":
    assert "site-packages" in cqtdiff_jax.__file__
    try_demo()
    try_formats()
    try_training()
    print("The installed package works.")
