"""The systems under test: the silent fill, classical methods, and each model with each variant."""

import dataclasses
import inspect
import os
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from cqtdiff_jax.baselines import BASELINES
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.fingerprints import fingerprint
from cqtdiff_jax.repair import Gap, Repairer
from cqtdiff_jax.repair.donors.weigher import trained_weights
from cqtdiff_jax.version import RELEASE

if TYPE_CHECKING:
    from cqtdiff_jax.diffusion.variant import Variant
    from cqtdiff_jax.evaluation.model_only import Band
    from cqtdiff_jax.models import Model

Location: TypeAlias = str | os.PathLike[str]
Choices: TypeAlias = Sequence[Any] | Mapping[str, Any]
"""Models or variants: names, paths or the objects themselves, and in a mapping under their names."""
Jobs: TypeAlias = Iterable[tuple[np.ndarray, int, list[Gap], int]]

_OWN_VARIANT = "default"
_DEGRADED = "degraded"
_SEARCH = "-search-"
_SEARCH_VERSION = 1  # Raise it when a change to the search or the blend changes fills.
NO_SEARCH = " without search"
_NO_NETWORK = " with no network"


@dataclasses.dataclass(frozen=True)
class System:
    name: str
    id: str
    """A method's name, or a hash of all that decides a model's fills."""
    settings: str
    release: str = RELEASE
    repair: Callable[[Jobs], Iterator[np.ndarray]] | None = dataclasses.field(default=None, compare=False)
    """None for a system known only from stored results."""
    control: str | None = dataclasses.field(default=None, compare=False)
    """The id of the same sampler with no network, if that is scored too."""
    band: "Band | None" = dataclasses.field(default=None, compare=False)
    """For the silent fill, the frequencies that the excerpts are limited to."""
    may_blow_up: bool = dataclasses.field(default=False, compare=False)
    """Whether a fill that is not finite is counted, and not refused."""

    @property
    def id_without_search(self) -> str:
        return self.id.partition(_SEARCH)[0]


class Way(NamedTuple):
    """How the models are run."""

    batch_size: int | None
    search: bool
    model_only: bool = False
    control: bool = False
    longest_gap_ms: float = 0.0


SILENCE = System("silence", "silence", "the gaps left empty", repair=lambda jobs: (job[0] for job in jobs))


def _named(choices: Choices, kind: str, taken: Sequence[str] = ()) -> dict[str, Any]:
    """Models or variants by their names in the tables. Those that a mapping does not name, this does.

    A file goes by its name without the suffix, or by its whole path where that would be ambiguous.
    """
    if isinstance(choices, Mapping):
        if clash := set(choices) & set(taken):
            raise InputError(
                f"{min(clash)} is the name of another system; choose another name for the {kind}"
            )
        return dict(choices)
    paths = {os.fspath(c): Path(os.path.abspath(c)) for c in choices if isinstance(c, str | os.PathLike)}
    short = {given: path.stem if path.is_file() else path.name for given, path in paths.items()}
    uses, named = Counter([*short.values(), *taken]), {}
    for number, choice in enumerate(choices, 1):
        if not isinstance(choice, str | os.PathLike):
            named[f"{kind} {number}"] = choice
        elif uses[short[given := os.fspath(choice)]] == 1:
            named[short[given]] = given
        else:
            named[f"./{given}" if given in taken else given] = given
    return named


def _model_systems(
    models: dict[str, Any], variants: dict[str, Any], steps: int | None, way: Way
) -> Iterator[tuple[System, System]]:
    """Each model with each variant, after the system that leaves the same damage unrepaired."""
    from cqtdiff_jax.diffusion.variant import PRESETS, load_variant
    from cqtdiff_jax.models import Model, load_model

    for model_name, given in models.items():
        if not isinstance(given, str | os.PathLike | Model):
            raise InputError(f"a model is a name, a path or a Model, not {given!r:.60}")
        model = given if isinstance(given, Model) else load_model(given)
        for variant_name, choice in variants.items():
            variant = load_variant(choice, model, steps=steps)
            is_file = isinstance(choice, str | os.PathLike) and choice not in PRESETS
            sampling = fingerprint([variant, Path(choice) if is_file else None])
            is_own = isinstance(choice, str) and choice == _OWN_VARIANT
            notes = [variant_name] * (not is_own) + [f"{steps} steps"] * (steps is not None)
            name = f"{model_name} ({', '.join(notes)})" if notes else model_name
            unrepaired, system = _model_system(name, model, variant, sampling, way)
            if not way.control:
                yield unrepaired, system
                continue
            _, control = _model_system(name + _NO_NETWORK, model.without_network(), variant, sampling, way)
            yield unrepaired, dataclasses.replace(system, control=control.id)
            yield unrepaired, control


def _model_system(
    name: str, model: "Model", variant: "Variant", sampling: str, way: Way
) -> tuple[System, System]:
    from cqtdiff_jax.evaluation.degradation import OwnDegradation
    from cqtdiff_jax.evaluation.model_only import Band, OwnSamples

    weights = _fingerprint_of(model)
    system = System(name, f"{weights}-{sampling}", f"diffusion, weights {weights}, variant {sampling}")
    if variant.degradation is not None:
        if way.model_only:
            raise InputError(
                "the variant has a degradation of its own, in place of gaps; leave out --model-only"
            )
        damage = OwnDegradation(model, variant, way.batch_size)
        settings = f"degradation {damage.id}, not restored"
        degraded = System(_DEGRADED, f"{_DEGRADED}-{damage.id}", settings, repair=damage.degrade)
        return degraded, dataclasses.replace(system, repair=damage.restore)
    if way.model_only:
        band, own = Band.of(model), OwnSamples(model, variant, way.batch_size)
        if way.longest_gap_ms > own.longest_gap_ms:
            raise InputError(
                f"one window of {name} fills up to {int(own.longest_gap_ms)} ms; give shorter --gap-ms"
            )
        silence = dataclasses.replace(SILENCE, id=f"silence-{fingerprint([band.rate, str(band)])}", band=band)
        settings = f"{system.settings}, its own samples"
        return silence, System(name, f"{system.id}-own", settings, repair=own.fill, may_blow_up=True)
    repairer = Repairer(model=model, variant=variant, batch_size=way.batch_size, search=way.search)
    _ = repairer.filler  # Refuses bad settings now, not after hours spent on other systems.
    system = dataclasses.replace(system, repair=repairer.repair_arrays)
    return SILENCE, _searching(system) if way.search else system


def _fingerprint_of(model: "Model") -> str:
    """Of the config and the weights, and of what else is not as in a model that the package loads."""
    import jax

    parts = [model.config.to_dict(), jax.device_get(model.params)]
    parts += [model.dtype] if model.dtype != "float32" else []
    if not (recipe := type(model.recipe)).__module__.startswith("cqtdiff_jax."):
        parts.append({name: part for name, part in vars(recipe).items() if inspect.isfunction(part)})
    return fingerprint(parts)


def _searching(system: System) -> System:
    """The search changes the fills, so it makes another system. One without it keeps its stored results."""
    search = fingerprint([_SEARCH_VERSION, trained_weights()])
    return dataclasses.replace(
        system, id=f"{system.id}{_SEARCH}{search}", settings=f"{system.settings}, search {search}"
    )


def choose_systems(
    methods: Sequence[str],
    models: Choices,
    variants: Choices,
    steps: int | None,
    batch_size: int | None,
    search: bool = True,
    **way: Any,
) -> list[System]:
    """Load and check all that is named. Nothing is compiled yet. `way` holds the other fields of `Way`.

    The first system repairs nothing: it is the silent fill, unless the variants have their own degradation.
    """
    if not all(
        isinstance(names, Collection) and not isinstance(names, str) for names in (methods, models, variants)
    ):
        raise InputError('methods, models and variants are lists; write ["lpc"], not "lpc"')
    Repairer(steps=steps, batch_size=batch_size)  # Checks the numbers.
    classical = [
        System(name, name, "classical method", repair=Repairer(method=name).repair_arrays)
        for name in dict.fromkeys(methods)
        if name not in (SILENCE.name, "diffusion")
    ]
    how, pairs = Way(batch_size, search, **way), list[tuple[System, System]]()
    if "diffusion" in methods or models or variants:
        named = _named(models or ["small"], "model", taken=[SILENCE.name, _DEGRADED, *BASELINES])
        pairs += _model_systems(named, _named(variants or [_OWN_VARIANT], "variant"), steps, how)
    else:
        for flag, given in {
            "--steps": steps,
            "--control": how.control,
            "--model-only": how.model_only,
        }.items():
            if given:
                raise InputError(f"{flag} applies to models only; add --model, or leave it out")

    first = pairs[0][0] if pairs and (how.model_only or not classical) else SILENCE
    pairs = [*((first, system) for system in classical), *pairs]
    distinct = {first.id: first}
    for unrepaired, system in pairs:
        if unrepaired.band and unrepaired.id != first.id:
            raise InputError(
                f"{system.name} works from {unrepaired.band} and another model from {first.band}, so their "
                "own samples do not compare; evaluate each band into a folder of its own"
            )
        if unrepaired.id != first.id:
            raise InputError(
                f"{pairs[0][1].name} and {system.name} repair different damage, so their scores do not "
                "compare; evaluate each degradation into a folder of its own"
            )
        # Models of one config share their control.
        if (same := distinct.setdefault(system.id, system)) is not system and not same.name.endswith(
            _NO_NETWORK
        ):
            warnings.warn(f"{system.name} is the same as {same.name}, and is run only once", stacklevel=2)
    return list(distinct.values())
