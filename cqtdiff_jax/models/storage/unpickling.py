"""Unpickling that imports nothing, runs nothing, and takes time and memory in step with the pickle's size."""

import collections
import io
import pickle
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

LARGEST_PICKLE = 4_000_000
"""In bytes. Tensors lie outside it, and each takes about 100 bytes to describe."""
_MOST_CLASSES = 1000
_MOST_NESTED_TUPLES = 1000


class Record:
    """Stands in for an object of any class. It keeps what the pickle gives it, and does nothing."""

    state: Any = None

    def __new__(cls, *_: Any, **__: Any) -> "Record":
        record = super().__new__(cls)
        record.__dict__["entries"] = {}
        return record

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.__dict__["entries"][key] = value

    def extend(self, _: Any) -> None:
        """Items of a list's subclass, which no checkpoint needs."""


def _counting_tuples(load: Callable[[Any], None]) -> Callable[[Any], None]:
    """Hashing a tuple visits all within it, with no check of depth, and once for each way to reach them."""

    def counted(unpickler: "InertUnpickler") -> None:
        load(unpickler)
        made, sizes = unpickler.stack[-1], unpickler.tuple_sizes
        sizes[id(made)] = 1 + sum(sizes.get(id(item), 0) for item in made if isinstance(item, tuple))
        if sizes[id(made)] > _MOST_NESTED_TUPLES:
            raise ValueError("its tuples are nested too deeply")

    return counted


# Python's own unpickler, not its twin in C, which allocates whatever sizes and indices a pickle claims.
class InertUnpickler(pickle._Unpickler):
    """Every class or function that a pickle names becomes a `Record`, but for those in `known`."""

    stack: list[Any]
    dispatch: ClassVar[dict[int, Callable[[Any], None]]] = {
        code: _counting_tuples(load) if load.__name__.startswith("load_tuple") else load
        for code, load in pickle._Unpickler.dispatch.items()
        if code != pickle.BYTEARRAY8[0]  # It too allocates first.
    }

    def __init__(self, pickled: io.BytesIO, known: Mapping[str, Callable[..., Any]]) -> None:
        super().__init__(pickled, encoding="utf-8")
        self._classes = {"collections.OrderedDict": collections.OrderedDict, **known}
        self.tuple_sizes: dict[int, int] = {}

    def find_class(self, module: str, name: str) -> Any:
        if (key := f"{module}.{name}") not in self._classes:
            if len(self._classes) > _MOST_CLASSES:
                raise ValueError(f"it names over {_MOST_CLASSES} classes")
            self._classes[key] = type(name, (Record,), {})
        return self._classes[key]


def plain(value: Any) -> Any:
    """An OmegaConf tree, a namespace or an attribute dictionary as dictionaries, lists and values."""
    done: dict[int, Any] = {}  # A pickle may hold one object in any number of places.

    def once(item: Any) -> Any:
        if not isinstance(item, Record | dict | list | tuple):
            return item
        if id(item) not in done:
            done[id(item)] = convert(item)
        return done[id(item)]

    def convert(item: Any) -> Any:
        if isinstance(item, Record):
            state = item.state if isinstance(item.state, dict) else {}
            for key in ("_content", "_val"):
                if key in state:
                    return once(state[key])
            return convert(item.__dict__["entries"] or state)
        if isinstance(item, dict):
            return {key: once(inner) for key, inner in item.items()}
        return [once(inner) for inner in item]

    return once(value)
