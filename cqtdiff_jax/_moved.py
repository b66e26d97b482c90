"""Where the names of released modules live today. Every released module still imports, and forwards there."""

import functools
import importlib
import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module that still exists is listed if names have left it. One with no homes held only internals.
MOVED = {
    "audio.chunks": ["audio.pcm.chunks"],
    "audio.decoded": ["audio.ffmpeg.reading"],
    "audio.endings": ["audio.ffmpeg.endings"],
    "audio.fades": ["dsp.fades"],
    "audio.ffmpeg": ["audio.ffmpeg.decoder"],
    "audio.flac": ["audio.flac.header", "audio.flac.reading"],
    "audio.flac_splice": ["audio.flac.splice", "audio.flac.frames"],
    "audio.framing": ["audio.pcm.framing"],
    "audio.markers": ["audio.tags.markers"],
    "audio.matroska": ["audio.ffmpeg.matroska"],
    "audio.metadata": ["audio.tags.metadata"],
    "audio.moving": ["audio.tags.moving"],
    "audio.mp4_tags": ["audio.ffmpeg.mp4_tags"],
    "audio.pcm": ["audio.pcm.reading"],
    "audio.pcm_headers": ["audio.pcm.headers"],
    "audio.pcm_rebuild": ["audio.pcm.rebuild"],
    "audio.remux": ["audio.ffmpeg.remux"],
    "audio.resampling": ["dsp.resampling"],
    "audio.scanning": ["audio.ffmpeg.scanning"],
    "audio.spool": ["audio.patches"],
    "audio.stft": ["dsp.stft"],
    "audio.streams": ["audio.ffmpeg.streams"],
    "audio.tagging": ["audio.tags.tagging"],
    "audio.timeline": ["audio.ffmpeg.timeline"],
    "audio.track_encoder": ["audio.ffmpeg.track_encoder"],
    "baselines.autoregressive": ["dsp.ar_fit"],
    "baselines.interpolation": ["dsp.ar_interpolation"],
    "baselines.kernels": ["dsp.kernels"],
    "baselines.noise": ["dsp.noise"],
    "baselines.runs": ["dsp.signals", "dsp.stft"],
    "evaluation.tables": ["tables"],
    "inference.brief": ["repair.brief_gaps"],
    "inference.problems.poser": ["inference.problems.rates"],
    "models.generation": ["files.generation"],
    "models.grid": ["models.hinted.grid"],
    "models.hearing": ["models.hinted.hearing"],
    "models.hinted": ["models.hinted.denoiser"],
    "models.hinted.parametrisation": ["models.hinted.recipe"],
    "models.hints": ["models.hinted.hints"],
    "models.hub": ["models.storage.hub"],
    "models.loading": ["models.storage.loading"],
    "models.native": ["models.storage.native"],
    "models.paper": ["models.recipes.paper"],
    "models.parametrisation": ["models.recipe"],
    "models.release": ["models.storage.release"],
    "models.sampling": ["inference.runner"],
    "models.torch_file": ["models.storage.torch_file", "models.storage.unpickling"],
    "models.traces": ["inference.traces"],
    "models.workdir": ["models.storage.workdir"],
    "network.convolution": ["network.tuned.convolution"],
    "network.fusion": ["network.tuned.fusion"],
    "network.norm": ["network.tuned.norm"],
    "network.resampling": ["network.tuned.resampling"],
    "network.winograd": ["network.tuned.winograd"],
    "repair.batch": ["files.batch"],
    "repair.box_repair": [],
    "repair.boxes": ["damage.boxes"],
    "repair.clipping": ["damage.clipping"],
    "repair.damage": ["damage.locate", "dsp.runs"],
    "repair.declipper": ["repair.declipping"],
    "repair.demo": ["files.demo"],
    "repair.detect": ["damage.detect.dropouts"],
    "repair.detect_flat": ["damage.detect.flat"],
    "repair.detect_quiet": ["damage.detect.quiet"],
    "repair.diffusion_fill": [],
    "repair.diffusion_restore": [],
    "repair.engine": ["repair.tasks"],
    "repair.fillers": ["cores", "inference.classical"],
    "repair.gap_cells": ["damage.lists.cells"],
    "repair.gap_lists": ["damage.lists.reading"],
    "repair.gap_tables": ["damage.lists.tables"],
    "repair.gaps": ["damage.gaps"],
    "repair.ledger": ["files.ledger"],
    "repair.outputs": ["files.outputs"],
    "repair.patched": ["audio.patches"],
    "repair.pictures": ["files.pictures"],
    "repair.repairer": ["repair.declipping"],
    "repair.report": ["files.report"],
    "repair.segments": ["repair.channels"],
    "repair.shards": ["files.shards"],
    "repair.sources": ["audio.sources"],
    "repair.sparse_declip": ["baselines.sparse_declip"],
    "repair.stretches": ["repair.inpainting"],
    "repair.tasks": ["repair.engine"],
    "repair.tiles": ["audio.spool", "inference.windows"],
    "repair.windows": ["inference.windows", "repair.inpainting"],
    "training.workdir": ["training.checkpoints", "training.lock"],
}
RENAMED = {
    "damage.lists.tables": {"Table": "GapTable"},
    "evaluation.degradation": {"DegradedTask": "OwnDegradation"},
    "files.batch": {"Options": "BatchOptions"},
    "files.report": {"Outcome": "FileOutcome"},
    "models.hints": {"Window": "Samples"},
    "models.parametrisation": {"Parametrisation": "Recipe"},
    "plots": {"Excerpt": "PlotColumn"},
    "repair.fillers": {"CLASSICAL_MAX_GAP_SECONDS": "MAX_GAP_SECONDS"},
}
_PREFIX = "cqtdiff_jax."


def _forward(old: str, name: str) -> Any:
    """A module's `__getattr__`, so a home is imported only when a name that the module lacks is asked for."""
    if today := RENAMED.get(old, {}).get(name):
        return getattr(sys.modules[_PREFIX + old], today)
    for home in () if name.startswith("_") else MOVED.get(old, ()):
        if hasattr(module := importlib.import_module(_PREFIX + home), name):
            return getattr(module, name)
    raise AttributeError(f"module {_PREFIX + old!r} has no attribute {name!r}")


class _Loader(importlib.abc.Loader):
    """Adds the forwarding to what `own` loads. Without `own`, the module is gone."""

    def __init__(self, own: Any) -> None:
        self._own = own

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        if self._own is not None:
            self._own.exec_module(module)
        else:  # For `dir` and `import *`.
            for home in reversed(MOVED[old]):
                names = vars(importlib.import_module(_PREFIX + home))
                vars(module).update({name: names[name] for name in names if not name.startswith("_")})
        vars(module).setdefault("__getattr__", functools.partial(_forward, old))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)


class _Finder(importlib.abc.MetaPathFinder):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not fullname.startswith(_PREFIX) or fullname.removeprefix(_PREFIX) not in MOVED | RENAMED:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        specs = (finder.find_spec(fullname, path, target) for finder in others)
        spec = next(filter(None, specs), ModuleSpec(fullname, None))
        spec.loader = _Loader(spec.loader)
        return spec


def forward_moved_modules() -> None:
    sys.meta_path.insert(0, _Finder())
