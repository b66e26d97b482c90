"""What a run tells of itself: lines of the log, the held-out evaluation, and a profiler trace."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
from ml_collections import ConfigDict

from cqtdiff_jax.accelerators import is_out_of_memory
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import Model
from cqtdiff_jax.training.held_out import HeldOut
from cqtdiff_jax.training.logs import Log
from cqtdiff_jax.training.sharded import on_first_host
from cqtdiff_jax.training.start import weightless_model
from cqtdiff_jax.training.step import TrainState

_NOTABLE_WAIT = 0.05  # of the time

Callback = Callable[[int, dict[str, Any], Model], object]
"""`callback(step, figures, model)`: the steps done, a line of the log, and the model with the EMA weights."""


def call_back(
    callbacks: Sequence[Callback], row: dict[str, Any], state: TrainState, config: ConfigDict
) -> None:
    """All hosts call this. The weights are copied to the first, since the next step overwrites them."""
    model = weightless_model(config).replace(params=on_first_host(state.ema))
    for callback in callbacks:
        callback(row["step"], row, model)


def evaluate(held_out: HeldOut, state: TrainState, log: Log | None, fill: bool) -> dict[str, Any]:
    """The held-out figures for a line of the log. Only the host that has the log fills gaps."""
    row: dict[str, Any] = {"held_out_loss": held_out.loss(state.ema)}
    ema = on_first_host(state.ema) if fill and held_out.has_gaps else None
    try:
        fills = held_out.fills(ema) if log and ema is not None else None
    except (ValueError, MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, InputError) and not is_out_of_memory(error):
            raise
        # The sampler may not fit beside the training state.
        warnings.warn(f"training goes on without filling held-out gaps: {error}", stacklevel=2)
        return row
    if log and fills:
        row["held_out_gaps"] = fills.scores()
        for tag, clip in fills.clips().items():
            log.write_audio(tag, clip, fills.sample_rate, int(state.step))
    return row


def few_words(row: dict[str, Any]) -> str:
    """A line of the log, for the progress bar."""
    words = ["no finite loss" if row["loss"] is None else f"loss {row['loss']:.4f}"]
    words.append(f"{row['examples_per_second']:.1f} examples/s")
    if row["share_of_peak"] is not None:
        words.append(f"{row['share_of_peak']:.0%} of peak")
    if row["waiting_for_data"] >= _NOTABLE_WAIT:
        words.append(f"{row['waiting_for_data']:.0%} waiting for data")
    if row["skipped_steps"]:
        words.append(f"{row['skipped_steps']} skipped")
    return ", ".join(words)


def evaluation_line(row: dict[str, Any]) -> str:
    def shown(value: float | None, digits: int) -> str:
        return "not finite" if value is None else f"{value:.{digits}f}"

    line = f"step {row['step']}: held-out loss {shown(row['held_out_loss'], 4)}"
    if gaps := row.get("held_out_gaps"):
        line += f", gap SDR {shown(gaps['sdr'], 1)} dB (LPC {shown(gaps['lpc_sdr'], 1)})"
        line += f", LSD {shown(gaps['lsd'], 3)} (LPC {shown(gaps['lpc_lsd'], 3)})"
    return line


class Profiler:
    """Writes a trace of the steps that `config.profile` names, beside TensorBoard's events."""

    def __init__(self, config: ConfigDict, log: Log | None, start: int) -> None:
        first, self._log, self._tracing = config.profile.first_step, log, False
        self._steps = range(first, first + config.profile.steps) if first and log else range(0)
        if self._steps and (self._steps[-1] <= start or first > config.steps):
            warnings.warn(
                f"no trace: profile.first_step is {first}, but the steps are {start + 1} to {config.steps}",
                stacklevel=2,
            )

    def before(self, step: int, state: TrainState) -> None:
        if self._log and step in self._steps and not self._tracing:
            state.step.block_until_ready()
            jax.profiler.start_trace(self._log.board_folder)
            self._tracing = True

    def after(self, step: int, state: TrainState) -> None:
        if self._tracing and step + 1 not in self._steps:
            state.step.block_until_ready()
            self.close()

    def close(self) -> None:
        if self._tracing:
            self._tracing = False
            jax.profiler.stop_trace()
