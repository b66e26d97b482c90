"""Modules of earlier releases that have moved. Each still imports, and forwards to its new homes."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "models.generation": ["files.generation"],
    "models.grid": ["models.hinted.grid"],
    "models.hearing": ["models.hinted.hearing"],
    "models.hints": ["models.hinted.hints"],
    "models.hub": ["models.storage.hub"],
    "models.loading": ["models.storage.loading"],
    "models.native": ["models.storage.native"],
    "models.release": ["models.storage.release"],
    "models.sampling": ["inference.runner"],
    "models.torch_file": ["models.storage.torch_file"],
    "models.traces": ["inference.traces"],
    "models.workdir": ["models.storage.workdir"],
    "repair.batch": ["files.batch"],
    "repair.boxes": ["damage.boxes"],
    "repair.clipping": ["damage.clipping"],
    "repair.damage": ["damage.locate", "damage.runs"],
    "repair.declipper": ["repair.repairer"],
    "repair.demo": ["files.demo"],
    "repair.detect": ["damage.detect.dropouts"],
    "repair.detect_flat": ["damage.detect.flat"],
    "repair.detect_quiet": ["damage.detect.quiet"],
    "repair.gap_cells": ["damage.lists.cells"],
    "repair.gap_lists": ["damage.lists.reading"],
    "repair.gap_tables": ["damage.lists.tables"],
    "repair.gaps": ["damage.gaps"],
    "repair.ledger": ["files.ledger"],
    "repair.outputs": ["files.outputs"],
    "repair.pictures": ["files.pictures"],
    "repair.report": ["files.report"],
    "repair.shards": ["files.shards"],
    "repair.sources": ["audio.sources"],
    "repair.sparse_declip": ["baselines.sparse_declip"],
    "repair.windows": ["inference.windows", "repair.stretches"],
}
_PREFIX = "cqtdiff_jax."


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, fullname: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        moved = fullname.startswith(_PREFIX) and fullname.removeprefix(_PREFIX) in MOVED
        return importlib.machinery.ModuleSpec(fullname, self) if moved else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix(_PREFIX)]:
            names = vars(importlib.import_module(_PREFIX + home))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("_")})


def forward_moved_modules() -> None:
    sys.meta_path.append(_Forwarder())
