"""The repair of clipping. Only clipped samples change."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cqtdiff_jax.audio import Patch, Recording
from cqtdiff_jax.audio.patches import read_patched
from cqtdiff_jax.audio.recording import block_ranges, describe_runs
from cqtdiff_jax.audio.sources import Source, holes_of
from cqtdiff_jax.audio.spool import Spool
from cqtdiff_jax.damage.clipping import Clipping, locate_clipping
from cqtdiff_jax.damage.locate import Damage
from cqtdiff_jax.damage.wraps import Unwrapped
from cqtdiff_jax.dsp.runs import merge_runs, runs_within
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.inference.windows import Clipped, Mask, Signal
from cqtdiff_jax.repair.repairer import ModelChoice, Repairer, VariantChoice
from cqtdiff_jax.repair.tasks import Gaps, Job, Plan
from cqtdiff_jax.repair.tiles import restore_tiles

_FULL_SCALE = 0.97  # The largest µ-law sample is 0.98.


@dataclass(frozen=True, kw_only=True, eq=False)
class Declipper(Repairer):
    """`level` is where the audio clips; None finds that in each channel."""

    METHODS: ClassVar[Sequence[str]] = ("diffusion", "sparse")
    PROGRESS: ClassVar[tuple[str, str]] = ("Declipping", "passages")
    OBSERVATION: ClassVar[type] = Clipped

    level: float | None = None
    gain_db: float = 0.0

    def __post_init__(self) -> None:
        if self.level is not None and not (
            isinstance(self.level, numbers.Real) and 0 < self.level < math.inf
        ):
            raise InputError(
                f"the level is a sample value above 0, where full scale is 1, not {self.level!r}"
            )
        if not -60 <= self.gain_db <= 0:
            raise InputError(
                f"the gain turns the recording down, so it is from -60 to 0 dB, not {self.gain_db}"
            )
        super().__post_init__()

    def settings(self) -> dict[str, Any]:
        return {"task": "declip", "level": self.level, "gain_db": self.gain_db} | super().settings()

    def locate(self, source: Source, gaps: Gaps) -> Damage:
        clipping = locate_clipping(source, self.level)
        reached = clipping.levels[:, [len(runs) > 0 for runs in clipping.by_channel]]
        wrapped = any(len(runs) for sides in clipping.wraps for runs in sides)
        highest = reached[np.isfinite(reached)].max(initial=float(wrapped))
        if _has_ceiling(source) and highest * self._gain > _FULL_SCALE:
            raise InputError(
                "it is clipped at full scale, so its format has no room for the restored peaks; "
                "pass --gain -6 to turn the whole recording down, or convert it to float first"
            )
        return clipping

    def _plan(self, job: Job) -> Plan:
        damage = job.damage
        assert isinstance(damage, Clipping)
        if len(holes := holes_of(job.source)):
            where = describe_runs(holes, job.source.sample_rate)
            job.warnings.append(f"the audio that is lost {where} stays silent; run `cqtdiff inpaint` first")

        def observe(channel: int, start: int, samples: Signal) -> tuple[Mask, Clipped]:
            low, high = damage.limits(channel, start, samples)
            return (samples <= low) | (samples >= high), Clipped(low, high)

        job.patches += _unwrapping(job.source, damage)
        yield restore_tiles(job, damage.anywhere, self._solver.geometry(job.source.sample_rate), observe)
        self._set_level(job)

    @property
    def _gain(self) -> float:
        return 10 ** (self.gain_db / 20)

    def _set_level(self, job: Job) -> None:
        peak = max((np.abs(patch.samples).max() for patch in job.patches), default=0.0)
        if peak * self._gain > 1 and _has_ceiling(job.source):
            needed = math.floor(-200 * math.log10(peak)) / 10
            job.warnings.append(f"the restored peaks pass full scale; --gain {needed} would hold them")
        if self.gain_db:
            spool = Spool()
            for start, stop in block_ranges(job.source.frames, job.source.channels):
                block = self._gain * read_patched(job.source, job.patches, start, stop)
                spool.add(Patch(start, block, np.ones(block.shape, bool)))
            job.patches = spool.patches()


def declip(
    audio: ArrayLike,
    sample_rate: int,
    level: float | None = None,
    *,
    model: "ModelChoice | None" = None,
    seed: int = 0,
    variant: VariantChoice = None,
    batch_size: int | None = None,
) -> np.ndarray:
    """Return a copy of `audio` with its clipped samples restored. No other sample changes.

    Samples of `level` or more in magnitude are clipped, where full scale is 1; None finds each channel's flat
    tops. With no `model` or `variant` the estimate by sparsity is the result. The rest is as for `inpaint`.
    """
    repairer = declipper(model, level=level, variant=variant, batch_size=batch_size)
    (restored,) = repairer.repair_arrays([(audio, sample_rate, None, seed)])
    return restored


def declipper(model: "ModelChoice | None", **settings: Any) -> Declipper:
    """A model is used only if one, or a way to sample one, is named: the bundled one gains nothing."""
    if model is None and all(settings.get(name) in (None, "auto") for name in ("variant", "steps", "dtype")):
        return Declipper(method="sparse", **settings)
    return Declipper(model="small" if model is None else model, **settings)


def _unwrapping(source: Source, damage: Clipping) -> list[Patch]:
    wraps = merge_runs(np.concatenate([runs for sides in damage.wraps for runs in sides]))
    unwrapped, spool = Unwrapped(source, damage.wraps), Spool()
    for start, stop in block_ranges(source.frames, source.channels):
        if len(runs_within(wraps, start, stop)):
            block = unwrapped.read(start, stop)
            spool.add(Patch(start, block, block != source.read(start, stop)))
    return spool.patches()


def _has_ceiling(source: Source) -> bool:
    return isinstance(source, Recording) and not source.lossy and source.sample_format.kind != "float"
