"""Telling a project's recording from any other by its samples."""

import hashlib
from pathlib import Path

import numpy as np

from cqtdiff_jax.audio import Recording
from cqtdiff_jax.audio.reading import track_name
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects import version1
from cqtdiff_jax.files.projects.project import Identity, Project

_BLOCK_FRAMES = 1 << 15  # The sketch depends on it.
_SKETCH_SUMS = 4
_DECODING_ERROR = 1e-5  # Of the recording's norm: what another machine's decoder of a lossy file may change.


def identify(recording: Recording) -> Identity:
    """This reads all of the recording. Lossless copies of it have the same identity."""
    digest, energy, sums = hashlib.sha256(), 0.0, np.zeros(_SKETCH_SUMS)
    random = np.random.RandomState(0)  # The old generator's numbers never change.
    signs = (
        2.0 * random.randint(2, size=(_SKETCH_SUMS, _BLOCK_FRAMES * recording.channels * recording.lossy)) - 1
    )
    for start in range(0, recording.frames, _BLOCK_FRAMES):
        samples = recording.read(start, start + _BLOCK_FRAMES).ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            digest.update(samples.astype("<f4").data)
        if recording.lossy:
            samples = np.nan_to_num(samples, posinf=0, neginf=0)
            energy += samples @ samples
            sums += (2 * random.randint(2, size=_SKETCH_SUMS) - 1) * (signs[:, : len(samples)] @ samples)
    sketch = (float(np.sqrt(energy)), *sums.tolist()) if recording.lossy else ()
    layout = recording.sample_rate, recording.channels, recording.frames, recording.track
    return Identity(*layout, digest.hexdigest(), sketch)


def check_recording(path: Path, project: Project, recording: Recording) -> None:
    """Raise InputError unless the project at `path` was made for this recording."""
    stored = project.recording
    refusal = f"{path} was made for other audio than {track_name(recording)}"
    fix = "give that recording, or name another file with --project"
    if stored[:4] != (recording.sample_rate, recording.channels, recording.frames, recording.track):
        is_same = False
    elif stored.digest:
        is_same = _matches(stored, identify(recording))
    else:
        is_same = version1.has_levels(recording, stored.sketch)
    if not is_same:
        raise InputError(f"{refusal}; {fix}")
    if not stored.digest and (spot := version1.absent_finding(project, recording)):
        raise InputError(
            f"{refusal}, which has no {spot.label} at {spot.start / stored.sample_rate:.3f} s; {fix} "
            "(if you marked that gap yourself, empty its label in the project)"
        )


def _matches(one: Identity, other: Identity) -> bool:
    if one.sketch and len(one.sketch) == len(other.sketch) and one.digest != other.digest:
        return np.allclose(one.sketch, other.sketch, rtol=0, atol=_DECODING_ERROR * one.sketch[0])
    return one.digest == other.digest
