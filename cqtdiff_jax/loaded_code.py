"""Telling whether the code that JAX would trace is still our source on disk.

A notebook can replace a function, a method or a constant, and a file can be edited after it was imported.
So what each module defines is noted as it is imported, and compared on demand.
"""

import importlib.abc
import operator
import os
import sys
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any

_PARTS = ("accelerators", "cqt", "diffusion", "dsp.fades", "dsp.stft", "inference", "models", "network")
_WATCHED = tuple(f"cqtdiff_jax.{part}" for part in _PARTS)
# These are noted when a module of ours has imported them, so an earlier change goes unseen.
_LIBRARIES = {"flax.linen", "jax.lax", "jax.nn", "jax.numpy", "jax.numpy.fft", "jax.random"}

Note = tuple[Callable[[Any, Any], Any], Any, Any, Any]
"""(get, owner, key, value), where `get(owner, key)` was that value."""

_notes: list[Note] = []
_stamps: dict[str, tuple[int, int] | None] = {}  # of each file when it was imported
_noted: set[str] = set()
_for_good: list[object] = []  # Replacements that a module imported, and so keeps when they are undone.


def changes() -> list[object]:
    """What has taken the place of our code in this process. It is empty if nothing has."""
    replaced = [now for get, owner, key, then in _notes if (now := get(owner, key)) is not then]
    return [*_for_good, *replaced]


def is_on_disk() -> bool:
    """Whether every module was noted, and its file is still the one that it was imported from."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith(_WATCHED)]
    files = [file for module in modules if (file := getattr(module, "__file__", None))]
    return all(file in _stamps and _stamps[file] == _stamp(file) for file in files)


def watch_imports() -> None:
    sys.meta_path.insert(0, _NotingFinder())


class _NotingFinder(importlib.abc.MetaPathFinder):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not fullname.startswith(_WATCHED):
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(filter(None, (finder.find_spec(fullname, path, target) for finder in later)), None)
        if spec is not None and spec.origin is not None:
            spec.loader = _NotingLoader(spec.loader, spec.origin)
        return spec


class _NotingLoader(importlib.abc.Loader):
    def __init__(self, own: Any, file: str) -> None:
        self._own, self._file = own, file

    def exec_module(self, module: ModuleType) -> None:
        _stamps.setdefault(self._file, _stamp(self._file))
        self._own.exec_module(module)
        notes = list(_definitions(vars(module), module.__name__))
        held = {id(note[-1]) for note in notes}
        _for_good.extend([change for change in changes() if id(change) in held])
        _notes.extend(notes)
        for name in filter(sys.modules.__contains__, _LIBRARIES - _noted):
            _noted.add(name)
            _notes.extend(_entries(vars(sys.modules[name])))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)


def _entries(namespace: Any) -> Iterator[Note]:
    """Python itself writes to some of the names in double underscores, but never a function."""
    get = type(namespace).get
    for key, value in list(namespace.items()):
        if callable(value) or not (isinstance(key, str) and key.startswith("__")):
            yield get, namespace, key, value


def _definitions(namespace: Any, module: str) -> Iterator[Note]:
    """Each name's value, and the insides of the tables, functions and classes that `module` defines."""
    for note in _entries(namespace):
        yield note
        value = note[-1]
        if type(value) is dict:
            yield from _entries(value)
        elif type(value) is list:
            yield _holds, value, list(value), True
        elif isinstance(value, FunctionType) and value.__module__ == module:
            for part in ("__code__", "__defaults__", "__kwdefaults__"):
                yield getattr, value, part, getattr(value, part)
        elif isinstance(value, type) and (value.__module__, value.__qualname__) == (module, note[2]):
            yield from _definitions(vars(value), module)
            yield _overrides, value, frozenset(vars(value)), None


def _holds(items: list[Any], then: list[Any]) -> bool:
    return len(items) == len(then) and all(map(operator.is_, items, then))


def _overrides(cls: type, names: frozenset[str]) -> object:
    """A method that the class has gained, which may hide an inherited one."""
    return next((value for name in vars(cls).keys() - names if callable(value := vars(cls)[name])), None)


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
