"""The systems under test: the silent fill, classical methods, and each model with each variant."""

import dataclasses
import importlib.metadata
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.fingerprints import fingerprint
from cqtdiff_jax.repair import Gap, Repairer
from cqtdiff_jax.repair.donors.weigher import trained_weights

Location: TypeAlias = str | os.PathLike[str]
Jobs: TypeAlias = Iterable[tuple[np.ndarray, int, list[Gap], int]]

_RELEASE = importlib.metadata.version("cqtdiff-jax")
_OWN_VARIANT = "default"
_DEGRADED = "degraded"
_SEARCH = "-search-"
_SEARCH_VERSION = 1  # Raise it when a change to the search or the blend changes fills.
NO_SEARCH = " without search"


@dataclasses.dataclass(frozen=True)
class System:
    name: str
    id: str
    """A method's name, or a hash of all that decides a model's fills."""
    settings: str
    release: str = _RELEASE
    repair: Callable[[Jobs], Iterator[np.ndarray]] | None = dataclasses.field(default=None, compare=False)
    """None for a system known only from stored results."""

    @property
    def id_without_search(self) -> str:
        return self.id.partition(_SEARCH)[0]


SILENCE = System("silence", "silence", "the gaps left empty", repair=lambda jobs: (job[0] for job in jobs))


def _short_names(locations: Sequence[Location], taken: Sequence[str] = ()) -> dict[str, str]:
    """Each location's file name without its suffix, or the whole of it where that would be ambiguous."""
    paths = {os.fspath(location): Path(os.path.abspath(location)) for location in locations}
    short = {given: path.stem if path.is_file() else path.name for given, path in paths.items()}
    uses = Counter([*short.values(), *taken])
    return {
        given: name if uses[name] == 1 else f"./{given}" if given in taken else given
        for given, name in short.items()
    }


def _model_systems(
    models: dict[str, str], variants: dict[str, str], steps: int | None, batch_size: int | None, search: bool
) -> Iterator[tuple[System, System]]:
    """Each model with each variant, after the system that leaves the same damage unrepaired."""
    import jax

    from cqtdiff_jax.diffusion.variant import PRESETS, load_variant
    from cqtdiff_jax.evaluation.degradation import DegradedTask
    from cqtdiff_jax.models import load_model

    for location, model_name in models.items():
        model = load_model(location)
        weights = fingerprint([model.config.to_dict(), jax.device_get(model.params)])
        for choice, variant_name in variants.items():
            variant = load_variant(choice, model, steps=steps)
            sampling = fingerprint([variant, None if choice in PRESETS else Path(choice)])
            notes = [variant_name] * (choice != _OWN_VARIANT) + [f"{steps} steps"] * (steps is not None)
            system = System(
                f"{model_name} ({', '.join(notes)})" if notes else model_name,
                f"{weights}-{sampling}",
                f"diffusion, weights {weights}, variant {sampling}",
            )
            if variant.degradation is None:
                repairer = Repairer(model=model, variant=variant, batch_size=batch_size, search=search)
                _ = repairer.filler  # Refuses bad settings now, not after hours spent on other systems.
                system = dataclasses.replace(system, repair=repairer.repair_arrays)
                yield SILENCE, _searching(system) if search else system
            else:
                task = DegradedTask(model, variant, batch_size)
                settings = f"degradation {task.id}, not restored"
                degraded = System(_DEGRADED, f"{_DEGRADED}-{task.id}", settings, repair=task.degrade)
                yield degraded, dataclasses.replace(system, repair=task.restore)


def _searching(system: System) -> System:
    """The search changes the fills, so it makes another system. One without it keeps its stored results."""
    search = fingerprint([_SEARCH_VERSION, trained_weights()])
    return dataclasses.replace(
        system, id=f"{system.id}{_SEARCH}{search}", settings=f"{system.settings}, search {search}"
    )


def choose_systems(
    methods: Sequence[str],
    models: Sequence[Location],
    variants: Sequence[Location],
    steps: int | None,
    batch_size: int | None,
    search: bool = True,
) -> list[System]:
    """Load and check all that is named. Nothing is compiled yet.

    The first system repairs nothing: it is `SILENCE`, unless the variants have a degradation of their own.
    """
    if any(isinstance(names, str | os.PathLike) for names in (methods, models, variants)):
        raise InputError('methods, models and variants are lists; write ["lpc"], not "lpc"')
    Repairer(steps=steps, batch_size=batch_size)  # Checks the numbers.
    pairs = [
        (SILENCE, System(name, name, "classical method", repair=Repairer(method=name).repair_arrays))
        for name in dict.fromkeys(methods)
        if name not in (SILENCE.name, "diffusion")
    ]
    if "diffusion" in methods or models or variants:
        model_names = _short_names(models or ["small"], taken=[SILENCE.name, _DEGRADED, *BASELINES])
        pairs += _model_systems(
            model_names, _short_names(variants or [_OWN_VARIANT]), steps, batch_size, search
        )
    elif steps is not None:
        raise InputError("--steps applies to models only; add --model, or leave it out")

    control = pairs[0][0] if pairs else SILENCE
    distinct = {control.id: control}
    for unrepaired, system in pairs:
        if unrepaired.id != control.id:
            raise InputError(
                f"{pairs[0][1].name} and {system.name} repair different damage, so their scores do not "
                "compare; evaluate each degradation into a folder of its own"
            )
        if (first := distinct.setdefault(system.id, system)) is not system:
            warnings.warn(f"{system.name} is the same as {first.name}, and is run only once", stacklevel=2)
    return list(distinct.values())
