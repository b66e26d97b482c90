"""metrics.jsonl and TensorBoard."""

import io
import itertools
import json
import math
import os
import shutil
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import soundfile
from jaxtyping import Float
from ml_collections import ConfigDict
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.proto.summary_pb2 import Summary
from tensorboardX.record_writer import RecordWriter

from cqtdiff_jax.atomic import write_text
from cqtdiff_jax.models.storage.buckets import is_url
from cqtdiff_jax.training.config import flatten
from cqtdiff_jax.training.optimizers import learning_rate
from cqtdiff_jax.training.step import TrainState, sigma_edges

METRICS = "metrics.jsonl"
_EVENT_FILE_BYTES = (
    4_000_000  # Then a new file starts, so that a run's audio is not uploaded again and again.
)


def summarise(state: TrainState, config: ConfigDict) -> dict[str, Any]:
    """The means since the last line of the log. A mean of nothing is None."""
    step, skipped, totals = jax.device_get((state.step, state.skipped, state.totals))

    def mean(total: Any, count: Any) -> float | None:
        return float(total / count) if count and math.isfinite(total) else None

    names = [f"{low:.2g}..{high:.2g}" for low, high in itertools.pairwise(sigma_edges(config.noise))]
    return {
        "step": int(step),
        "loss": mean(totals.loss.sum(), totals.examples.sum()),
        "loss_by_sigma": dict(zip(names, map(mean, totals.loss, totals.examples), strict=True)),
        "grad_norm": mean(totals.grad_norm, totals.steps),
        "learning_rate": float(learning_rate(int(step) - 1, config)),
        "skipped_steps": int(skipped),
    }


def scalars(row: dict[str, Any]) -> dict[str, float]:
    """The numbers in a line of the log, by names such as "held_out_gaps/sdr"."""
    numbers = {key: value for key, value in flatten(row).items() if value is not None and key != "step"}
    return {key.replace(".", "/", 1): value for key, value in numbers.items()}


class Log:
    """Continues the logs in `workdir` from `step`. What came after it will be done again, and is dropped.

    An object in a bucket cannot grow, so there the logs are written on this machine, and uploaded whole.
    """

    def __init__(self, workdir: Path, step: int) -> None:
        self._workdir = workdir
        self._folder = Path(tempfile.mkdtemp(prefix="cqtdiff-logs-")) if is_url(workdir) else workdir
        self.board_folder = (self._folder / "tensorboard").absolute()
        self.board_folder.mkdir(exist_ok=True)
        self._uploaded: dict[Path, int] = {}
        self._writing = threading.Lock()
        stored = workdir / METRICS
        lines = stored.read_bytes().decode(errors="replace").splitlines() if stored.exists() else []
        write_text(self._folder / METRICS, "".join(f"{line}\n" for line in lines if _step_of(line) <= step))
        self._open_events()
        self._add_event(session_log=SessionLog(status=SessionLog.START), step=step + 1)

    def write(self, row: dict[str, Any]) -> None:
        with self._writing, open(self._folder / METRICS, "a", newline="") as file:
            file.write(json.dumps(row, allow_nan=False) + "\n")
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars(row).items()]
        self._add_event(summary=Summary(value=values), step=row["step"])

    def write_audio(self, tag: str, audio: Float[np.ndarray, " frames"], sample_rate: int, step: int) -> None:
        wav = io.BytesIO()
        soundfile.write(wav, audio, sample_rate, "FLOAT", format="WAV")
        clip = Summary.Audio(
            sample_rate=sample_rate,
            num_channels=1,
            length_frames=len(audio),
            encoded_audio_string=wav.getvalue(),
            content_type="audio/wav",
        )
        self._add_event(summary=Summary(value=[Summary.Value(tag=tag, audio=clip)]), step=step)

    def upload(self) -> None:
        """Bring a bucket's copy up to date. Another thread may be writing the log."""
        if not is_url(self._workdir):
            return
        for path in sorted(filter(Path.is_file, self._folder.rglob("*"))):
            if path.stat().st_size != self._uploaded.get(path):
                with self._writing:
                    content = path.read_bytes()
                (self._workdir / path.relative_to(self._folder).as_posix()).write_bytes(content)
                self._uploaded[path] = len(content)

    def close(self) -> None:
        self._events.close()
        if is_url(self._workdir):
            shutil.rmtree(self._folder, ignore_errors=True)

    def _open_events(self) -> None:
        """TensorBoard reads a folder's files in the order of their names."""
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        name = f"events.out.tfevents.{seconds}.{nanoseconds:09}.{os.getpid()}"
        self._events, self._event_bytes = RecordWriter(str(self.board_folder / name)), 0
        self._add_event(file_version="brain.Event:2")

    def _add_event(self, **fields: Any) -> None:
        if is_url(self._workdir) and self._event_bytes > _EVENT_FILE_BYTES:
            self._events.close()
            self._open_events()
        record = Event(wall_time=time.time(), **fields).SerializeToString()
        with self._writing:
            self._events.write(record)
            self._events.flush()
        self._event_bytes += len(record)


def _step_of(line: str) -> float:
    try:
        return float(json.loads(line)["step"])
    except (ValueError, KeyError, TypeError):  # torn by a kill
        return math.inf
