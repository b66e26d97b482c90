"""The training run, the same on one CPU and on a pod."""

import collections
import contextlib
import itertools
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
from ml_collections import ConfigDict

from cqtdiff_jax.accelerators import is_out_of_memory
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.buckets import locate, reaching
from cqtdiff_jax.progress import Progress
from cqtdiff_jax.training import hosts, reports
from cqtdiff_jax.training.array_records import ShardError
from cqtdiff_jax.training.checkpoints import Saver
from cqtdiff_jax.training.config import check_config, load_config, with_later_fields
from cqtdiff_jax.training.corpus import Corpus
from cqtdiff_jax.training.dataset import check_data, open_data
from cqtdiff_jax.training.held_out import HeldOut
from cqtdiff_jax.training.loader import Example, Share, open_batches
from cqtdiff_jax.training.lock import locked
from cqtdiff_jax.training.logs import Log, summarise
from cqtdiff_jax.training.optimizers import Optimizer
from cqtdiff_jax.training.sharded import Splitter
from cqtdiff_jax.training.shared_cache import share_compilation_cache
from cqtdiff_jax.training.speed import Meter, example_flops
from cqtdiff_jax.training.start import (
    blank_state,
    in_host_memory,
    random_start,
    state_shapes,
    stored_parts,
    stored_start,
    weightless_model,
    with_dtype,
    with_model,
)
from cqtdiff_jax.training.step import TrainState, make_train_step
from cqtdiff_jax.training.workdir import check_place, record_run

# The host stays this far ahead: the devices always have work queued, and a stop request is met promptly.
_STEPS_AHEAD = 3


class Outcome(NamedTuple):
    step: int
    signal: int = 0  # the signal that stopped the run early, if one did


class _Run(NamedTuple):
    config: ConfigDict
    share: Share
    batches: Iterator[Example]
    held_out: HeldOut | None
    log: Log | None  # the first host alone logs
    saver: Saver | None  # and saves, unless the state is sharded
    callbacks: Sequence[reports.Callback] | None  # empty on the other hosts, and None if the first has none


def train(
    config: ConfigDict | str | os.PathLike[str],
    data: str | os.PathLike[str],
    workdir: str | os.PathLike[str],
    callbacks: Sequence[reports.Callback] = (),
) -> Outcome:
    """Train until `config.steps` on the audio in `data`, going on from whatever `workdir` holds.

    Args:
        config: A training config, or the name or file of one.
        data: A folder of audio, or what `cqtdiff prepare` made of one.
        workdir: A folder or a gs:// URL. `load_model(workdir)` opens the result.
        callbacks: Each is called as `callback(step, figures, model)` for every line of the log, on the first
            host. `figures` is that line, and `model` has the EMA weights.
    """
    if not isinstance(callbacks, Sequence) or not all(map(callable, callbacks)):
        raise InputError("callbacks must be a list of functions of (step, figures, model)")
    if not isinstance(config, ConfigDict | str | os.PathLike):
        raise InputError(f"train takes a config from load_config, or its name; got {type(config).__name__}")
    config = with_later_fields(config) if isinstance(config, ConfigDict) else load_config(os.fspath(config))
    check_config(config)
    hosts.connect()
    try:
        with contextlib.ExitStack() as stack:
            outcome = _train(config, data, locate(workdir), callbacks, stack)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if isinstance(error, InputError) or not is_out_of_memory(error):
            raise
        fixes = ["compute.remat=True", "compute.dtype=bfloat16"]
        fixes += ["compute.accumulate=0 (one example at a time)"] * (config.compute.accumulate > 0)
        fixes += ["compute.shard_state=True"] * (jax.device_count() > 1 and not config.compute.shard_state)
        raise InputError(f"the device ran out of memory; set {' or '.join(fixes)}") from error
    hosts.gather(None)  # A scheduler may end the job when one host exits, so all wait for the last save.
    return outcome


def _train(
    config: ConfigDict,
    data: str | os.PathLike[str],
    workdir: Path,
    callbacks: Sequence[reports.Callback],
    stack: contextlib.ExitStack,
) -> Outcome:
    """Check all input before any compile, and open what the run needs on `stack`."""
    first, sharded, state = hosts.is_first(), config.compute.shard_state, None
    hosts.require_same("config", sharded)
    with hosts.failing_together(), reaching(workdir):
        check_data(data, config)  # a wrong folder leaves no workdir behind
        if first:
            check_place(workdir)
            confirm_lock = stack.enter_context(locked(workdir))
            with in_host_memory(config):
                config, state = stored_start(config, workdir)
    settled = config.model.to_dict(), config.compute.dtype, int(state.step) if state else 0
    model, dtype, step = hosts.gather(settled)[0]
    config = with_dtype(with_model(config, model), dtype)
    if parts := stored_parts(config, workdir) if sharded else None:
        step = int(parts.step)
    if step >= config.steps:
        return Outcome(step)

    share = _share(config)
    with hosts.failing_together():
        Optimizer(config, weightless_model(config).params).check()
        if sharded:
            shapes = state_shapes(config)
            Splitter().check(shapes.params, shapes.optimizer, config.optimizer.name)
        corpus, unseen = open_data(data, config)
        batches = stack.enter_context(open_batches(corpus, config, share, step))
        batches = itertools.chain([next(batches)], batches)  # silent data fails here
        held_out = _held_out(unseen, config, share)
    hosts.require_same("config", config.to_dict())
    hosts.require_same("audio files", (corpus.fingerprint, held_out is None))

    log = saver = None
    with hosts.failing_together(), reaching(workdir):
        if first:
            confirm_lock()
            record_run(workdir, config, corpus.fingerprint)
            log = stack.enter_context(contextlib.closing(Log(workdir, step)))
            _announce(config, corpus, step)
        if first or sharded:
            saver = Saver(
                workdir, config.checkpoint.keep, log, confirm_lock if first else lambda: None, sharded
            )
            stack.callback(saver.close)
    share_compilation_cache(workdir)
    own_callbacks = (callbacks if first else ()) if hosts.gather(bool(callbacks))[0] else None
    state = parts or _on_the_devices(config, state)
    return _run_steps(_Run(config, share, batches, held_out, log, saver, own_callbacks), state)


def _on_the_devices(config: ConfigDict, state: TrainState | None) -> TrainState:
    """The first host's state, or its random weights if it has none."""
    with in_host_memory(config):
        state = state or (random_start(config) if hosts.is_first() else blank_state(config))
    return Splitter().spread(state) if config.compute.shard_state else hosts.replicate(state)


def _run_steps(run: _Run, state: TrainState) -> Outcome:
    config, start, model = run.config, int(state.step), weightless_model(run.config)
    train_step, places, batch = make_train_step(model, config), run.share.places, next(run.batches)
    flops = example_flops(model, batch)
    train_step.compile(state, batch, places)
    hosts.gather(None)  # No clock starts until every host has compiled.

    queued: collections.deque[jax.Array] = collections.deque()
    meter, note = Meter(config, flops), ""
    with (
        hosts.stop_requests() as stop_requested,
        Progress("training", config.steps, "steps", start, show=hosts.is_first()) as progress,
        contextlib.closing(reports.Profiler(config, run.log, start)) as profiler,
    ):
        batches = meter.timed(itertools.chain([batch], run.batches))
        for step, batch in enumerate(batches, start + 1):
            profiler.before(step, state)
            state, loss = train_step(state, batch, places)
            profiler.after(step, state)
            queued.append(loss)
            if len(queued) > _STEPS_AHEAD:
                queued.popleft().block_until_ready()
            stop = stop_requested(step)
            note = _log_and_save(run, state, step, bool(stop), meter, progress) or note
            progress.advance(1, note)
            if stop and step < config.steps:
                return Outcome(step, stop)
    if skipped := int(state.skipped):
        warnings.warn(f"{skipped} steps were skipped for a non-finite loss or gradient", stacklevel=2)
    return Outcome(config.steps)


def _log_and_save(
    run: _Run, state: TrainState, step: int, stop: bool, meter: Meter, progress: Progress
) -> str:
    """Do what is due after `step`. If that is a line of the log, return a few words for the progress bar."""
    config, last = run.config, step == run.config.steps
    held_out = run.held_out if run.held_out and (last or step % config.evaluate.every == 0) else None
    logs = last or held_out or step % config.log_every == 0
    for_good = bool(config.checkpoint.keep_every) and step % config.checkpoint.keep_every == 0
    saves = last or stop or for_good or step % config.checkpoint.every == 0
    if logs or saves:
        _check_finite(state, config)
    row = summarise(state, config) | meter.read() if logs else {}
    try:
        if held_out:
            if saves and run.saver:  # Not even a crash in the evaluation may cost the checkpoint.
                run.saver.save(state, for_good)
                run.saver.wait()
            row |= reports.evaluate(held_out, state, run.log, fill=not stop)
            hosts.gather(None)  # The others' clocks leave out the first host's work too.
    finally:
        if row and run.log:
            run.log.write(row)
    if row:
        meter.restart()
    if run.saver and saves and not held_out:
        run.saver.save(state, for_good)
    elif run.saver and row:
        run.saver.sync_log(now=bool(held_out))
    if held_out and run.log:
        progress.say(reports.evaluation_line(row))
    if row and run.callbacks is not None:  # After the save, which an error in one must not cost.
        reports.call_back(run.callbacks, row, state, config)
        meter.restart()
    return reports.few_words(row) if row else ""


def _check_finite(state: TrainState, config: ConfigDict) -> None:
    if (count := int(state.skipped_in_a_row)) >= config.max_skipped_steps:
        raise InputError(
            f"training stopped at step {int(state.step)}: the loss or its gradient was non-finite for "
            f"{count} steps in a row; check the audio's level, or lower optimizer.learning_rate"
        )


def _share(config: ConfigDict) -> Share:
    host, count, local = jax.process_index(), jax.process_count(), jax.local_device_count()
    passes = config.compute.accumulate or math.ceil(config.batch_size / (count * local))
    share = Share(config.batch_size, host, count, local, passes)
    if share.padded_size != config.batch_size and hosts.is_first():
        warnings.warn(
            f"batch_size {config.batch_size} does not divide over {count * local} devices and {share.passes} "
            f"passes; the result is the same, but batch_size={share.padded_size} would take no longer",
            stacklevel=2,
        )
    return share


def _held_out(corpus: Corpus | None, config: ConfigDict, share: Share) -> HeldOut | None:
    if not config.evaluate.every:
        return None
    if corpus is None:
        warnings.warn("there is no audio to hold out; set data.held_out to a folder of some", stacklevel=2)
        return None
    try:
        return HeldOut(corpus, weightless_model(config), config, share)
    except ShardError:
        raise
    except InputError as error:
        warnings.warn(f"training without a held-out loss: {error}", stacklevel=2)
        return None


def _announce(config: ConfigDict, corpus: Corpus, step: int) -> None:
    weights = sum(leaf.size for leaf in jax.tree.leaves(weightless_model(config).params))
    print(
        f"{f'Resuming at step {step}' if step else 'Starting'}: recipe {config.model.recipe}, "
        f"{weights:,} weights, "
        f"{len(corpus.tracks)} files ({corpus.seconds / 60:.1f} min), batch {config.batch_size} "
        f"on {jax.device_count()} × {jax.devices()[0].device_kind} in {config.compute.dtype}"
        f"{', sharded' * config.compute.shard_state}; compiling",
        file=sys.stderr,
    )
