"""Repairing arrays: `inpaint` for one, and `Repairer` for many."""

import contextlib
import functools
import itertools
import numbers
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cqtdiff_jax.accelerators import DTYPES
from cqtdiff_jax.audio.sources import ArraySource, Source
from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.damage.joins import close_gaps
from cqtdiff_jax.damage.kinds import SENSITIVITY, Find, check_sensitivity, parse_find
from cqtdiff_jax.damage.locate import Damage, locate_damage
from cqtdiff_jax.damage.remaining import find_remaining
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.inference.classical import ClassicalSolver
from cqtdiff_jax.inference.windows import Missing, Solver
from cqtdiff_jax.repair.donors.library import Library, Reference
from cqtdiff_jax.repair.engine import Engine
from cqtdiff_jax.repair.inpainting import plan_inpainting
from cqtdiff_jax.repair.tasks import AnySource, Gaps, Job, Plan

if TYPE_CHECKING:
    from cqtdiff_jax.diffusion.variant import VariantLike
    from cqtdiff_jax.models import Model

ModelChoice: TypeAlias = "str | os.PathLike[str] | Model"
VariantChoice: TypeAlias = "VariantLike"


@dataclass(frozen=True, kw_only=True, eq=False)
class Repairer:
    """A method and its settings. The model is loaded and compiled once, when first needed.

    Attributes:
        method: "diffusion", or a classical method: "lpc", "janssen", "aspain" or "aspain-l".
        model: A model's name, its file or training workdir, or a loaded model.
        variant: How to sample: a preset's name, a config file or a `Variant`. None is the model's own way.
        steps: The sampler's steps, in place of the variant's.
        dtype: The network's arithmetic: "float32", "bfloat16", or "auto" for bfloat16 on an accelerator
            that has it. None leaves the model as it is.
        batch_size: Windows that are sampled at once, over all local devices. None chooses.
        find: Damage to search for besides dropouts: "clicks", "repeats", "splices", "dips", or "all".
        sensitivity: Of the search for clicks, from 0 to 10. A higher one finds fainter clicks.
        close: Take a gap out, instead of filling it, if its two sides join.
        search: Whether the diffusion method fills gaps from similar passages elsewhere in the recording.
        references: Other recordings to search as well: files, or (audio, sample_rate) pairs.
    """

    METHODS: ClassVar[Sequence[str]] = ("diffusion", *BASELINES)
    PROGRESS: ClassVar[tuple[str, str]] = ("Filling", "gaps")
    OBSERVATION: ClassVar[type] = Missing

    method: str = "diffusion"
    model: ModelChoice = "small"
    variant: VariantChoice = None
    steps: int | None = None
    dtype: str | None = None
    batch_size: int | None = None
    find: Find = None
    sensitivity: float = SENSITIVITY
    close: bool = False
    search: bool = True
    references: Sequence[Reference] = ()
    _library: Library | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        find = parse_find(self.find)
        if self.method not in self.METHODS:
            raise InputError(f"there is no method {self.method!r}; choose from {', '.join(self.METHODS)}")
        if self.dtype not in (None, *DTYPES):
            raise InputError(f"dtype must be auto, float32 or bfloat16, not {self.dtype!r}")
        for name, value in {"the batch size": self.batch_size, "the number of steps": self.steps}.items():
            if value is not None:
                check_whole_number(name, value, least=1)
        library, searches = Library(self.references), self.search and self.method == "diffusion"
        if len(self.references) and not searches:
            raise InputError(
                "references need the diffusion method and its search; leave out one or the other"
            )
        sensitivity = check_sensitivity(self.sensitivity, find)
        vars(self).update(find=find, sensitivity=sensitivity, _library=library if searches else None)

    @functools.cached_property
    def _solver(self) -> Solver:
        """What restores the windows. JAX is first imported here."""
        if self.method != "diffusion":
            return ClassicalSolver(self.method)
        from cqtdiff_jax.inference.solver import ModelSolver

        settings = self.variant, self.steps, self.batch_size, self.OBSERVATION
        return ModelSolver(self._model.with_options(dtype=self.dtype), *settings)

    @functools.cached_property
    def _model(self) -> "Model":
        from cqtdiff_jax.models import load_model

        return load_model(self.model) if isinstance(self.model, str | os.PathLike) else self.model

    @functools.cached_property
    def _is_default(self) -> bool:
        """Whether this is the default model with its own sampling, given by name, as a file or loaded."""
        if (self.method, self.variant, self.steps) != ("diffusion", None, None):
            return False
        if self.model == "small":
            return True
        from cqtdiff_jax.models.storage.loading import is_small

        return is_small(self._model)

    @property
    def filler(self) -> Solver:
        """Reading this loads the model and checks the settings now, and not at the first repair."""
        return self._solver

    # These three methods make it a `Restoration`. They are for the package's own use.

    def settings(self) -> dict[str, Any]:
        """A setting that came after the first release is left out at its default, so that ledgers hold."""
        settings: dict[str, Any] = {"find": list(self.find)} if self.find else {}
        settings |= {"close": True} if self.close else {}
        settings |= {} if self.sensitivity == SENSITIVITY else {"sensitivity": self.sensitivity}
        settings |= self._library.settings() if self._library else {}
        if self.method == "diffusion":
            settings |= {} if self.search else {"search": False}
            # Released ledgers hold the default dtype as None.
            dtype = None if self.dtype == "auto" else self.dtype
            given = {"model": self.model, "variant": self.variant, "steps": self.steps, "dtype": dtype}
            settings |= {name: x if isinstance(x, int | None) else str(x) for name, x in given.items()}
        return settings

    def locate(self, source: Source, gaps: Gaps) -> Damage:
        return close_gaps(source, locate_damage(source, gaps, self.find, self.sensitivity), bool(self.close))

    def run(
        self, jobs: Iterable[Job[AnySource]], progress: Callable[[float], None]
    ) -> Iterator[Job[AnySource]]:
        if not self._is_default:
            _ = self._solver  # A bad setting ends the run, and is no fault of one job.
        with contextlib.closing(Engine(lambda: self._solver, progress).run(jobs, self._plan)) as finished:
            for job, error in finished:
                job.error = error
                job.warnings.sort()
                yield job

    def _plan(self, job: Job) -> Plan:
        return plan_inpainting(job, lambda: self._solver, self._library, interpolate=self._is_default)

    def _array_job(self, audio: ArrayLike, sample_rate: int, gaps: Gaps, seed: int) -> Job[ArraySource]:
        check_whole_number("the seed", seed, least=0)
        source = ArraySource(audio, sample_rate)
        return Job(source, self.locate(source, gaps), int(seed))

    def repair_arrays(
        self,
        items: Iterable[tuple[ArrayLike, int, Gaps, int]],
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[np.ndarray]:
        """Repair each (audio, sample_rate, gaps, seed) as `inpaint` does, in order and in shared batches.

        `progress` is told how many more gaps are done, in fractions.
        """
        searched: deque[bool] = deque()  # Whoever leaves the gaps to detection hears of what it leaves.

        def job_for(audio: ArrayLike, sample_rate: int, gaps: Gaps, seed: int) -> Job[ArraySource]:
            searched.append(gaps is None)
            return self._array_job(audio, sample_rate, gaps, seed)

        jobs = itertools.starmap(job_for, items)
        first = next(jobs, None)  # Bad input is refused before the model loads.
        if first is None:
            return
        for job in self.run(itertools.chain([first], jobs), progress or (lambda gaps: None)):
            if job.error is not None:
                raise job.error
            for message in job.warnings:
                warnings.warn(message, stacklevel=2)
            repaired = job.source.patched(job.patches, job.cuts)
            if searched.popleft() and self.OBSERVATION is Missing:
                for left in find_remaining(ArraySource(repaired, job.source.sample_rate), clipping=False):
                    warnings.warn(left.message, stacklevel=2)
            yield repaired


def inpaint(
    audio: ArrayLike,
    sample_rate: int,
    gaps: Gaps = None,
    *,
    model: ModelChoice = "small",
    seed: int = 0,
    method: str = "diffusion",
    variant: VariantChoice = None,
    batch_size: int | None = None,
    find: Find = None,
    sensitivity: float = SENSITIVITY,
    close: bool = False,
    search: bool = True,
    references: Sequence[Reference] = (),
) -> np.ndarray:
    """Return a copy of `audio` with its gaps filled. No other sample changes.

    Args:
        audio: [frames] or [frames, channels], floats or integers, as soundfile gives it.
        sample_rate: In Hz.
        gaps: (start, end) pairs in seconds, or (start, end, channel) for one channel, counted from 0.
            What lies inside them is ignored, NaN included. None detects the dropouts.
            A `Gap` with a `band` is a box: only those frequencies are replaced.
        model: A model's name, its file or training workdir, or a loaded model.
        seed: The same seed gives the same fill, and another gives an alternative.
        method: "diffusion", or a classical method: "lpc", "janssen", "aspain" or "aspain-l".
        variant: How to sample: a preset's name, a config file or a `Variant`.
        batch_size: Windows that are sampled at once. Lower it if memory runs out.
        find: More damage to search for and repair: "clicks", "repeats", "splices", "dips", several of
            them, or "all". It adds to `gaps`, whether those are given or detected.
        sensitivity: Of the search for clicks, from 0 to 10. A higher one finds fainter clicks.
        close: Take a gap out, instead of filling it, if its two sides join. The result is then shorter.
        search: Whether to fill gaps from similar passages elsewhere in `audio`, which can bring wrong words.
        references: Other recordings to search as well: files, or (audio, sample_rate) pairs.

    Raises:
        InputError: The audio, a gap or a setting is wrong. The message says how to mend it.
    """
    repairer = Repairer(
        method=method,
        model=model,
        variant=variant,
        batch_size=batch_size,
        find=find,
        sensitivity=sensitivity,
        close=close,
        search=search,
        references=references,
    )
    (repaired,) = repairer.repair_arrays([(audio, sample_rate, gaps, seed)])
    return repaired


def check_whole_number(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
