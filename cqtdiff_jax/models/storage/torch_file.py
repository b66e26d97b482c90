"""Reading `torch.save` files without torch, and without running anything that they hold.

Unpickling imports nothing. Every class or function that a file names becomes an inert record, and a
tensor becomes a note of where its bytes lie, to be read only if asked for.
"""

import collections
import contextlib
import dataclasses
import os
import pickle
import struct
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import ml_dtypes
import numpy as np

from cqtdiff_jax.errors import InputError

_DTYPES = {
    "FloatStorage": np.float32,
    "DoubleStorage": np.float64,
    "HalfStorage": np.float16,
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
    "ShortStorage": np.int16,
    "CharStorage": np.int8,
    "ByteStorage": np.uint8,
    "BoolStorage": np.bool_,
}
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C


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


@dataclasses.dataclass(frozen=True)
class LazyTensor:
    """A view into a storage that is still on disk."""

    read_storage: Callable[[], np.ndarray]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def read(self) -> np.ndarray:
        storage = self.read_storage()
        last = self.offset + sum((n - 1) * step for n, step in zip(self.shape, self.strides, strict=True))
        if min((self.offset, *self.shape, *self.strides)) < 0 or (all(self.shape) and last >= len(storage)):
            raise ValueError("a tensor reaches beyond its storage")
        strides = [step * storage.itemsize for step in self.strides]
        return np.array(np.lib.stride_tricks.as_strided(storage[self.offset :], self.shape, strides))


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], read_bytes: Callable[[str], bytes]) -> None:
        super().__init__(file, encoding="utf-8")
        self._read_bytes = read_bytes
        self.storage_types: dict[str, Any] = {}

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda storage, offset, shape, strides, *_: LazyTensor(storage, offset, shape, strides)
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda tensor, *_: tensor
        return type(name, (Record,), {})

    def persistent_load(self, saved: Any) -> Callable[[], np.ndarray]:
        _, kind, key, *_ = saved  # The device that follows makes no difference here.
        dtype = self.storage_types[key] = _DTYPES.get(kind.__name__, np.uint8)
        return lambda: np.frombuffer(self._read_bytes(key), dtype)


@contextlib.contextmanager
def open_torch_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The saved object, with `LazyTensor`s that can be read inside the block."""
    with open(path, "rb") as file:
        is_zip = file.read(2) == b"PK"
        file.seek(0)
        try:
            yield _open_zip(file) if is_zip else _open_legacy(file)
        except InputError:
            raise
        except Exception as error:  # A damaged pickle can raise nearly anything.
            raise InputError(
                f"{path} is truncated or not a PyTorch checkpoint ({error}); download or copy it again"
            ) from error


def _open_zip(file: IO[bytes]) -> Any:
    archive = zipfile.ZipFile(file)
    root = archive.namelist()[0].split("/")[0]
    if f"{root}/byteorder" in archive.namelist() and archive.read(f"{root}/byteorder") != b"little":
        raise ValueError("it was saved on a big-endian machine")
    with archive.open(f"{root}/data.pkl") as pickled:
        return _Unpickler(pickled, lambda key: archive.read(f"{root}/data/{key}")).load()


def _open_legacy(file: IO[bytes]) -> Any:
    """Before PyTorch 1.6: five pickles, and then each storage after its element count."""
    extents: dict[str, tuple[int, int]] = {}

    def read_bytes(key: str) -> bytes:
        start, size = extents[key]
        file.seek(start)
        return file.read(size)

    if _Unpickler(file, read_bytes).load() != _LEGACY_MAGIC:
        raise ValueError("it has no PyTorch header")
    _version, _system, contents, keys = (_Unpickler(file, read_bytes) for _ in range(4))
    _version.load(), _system.load()
    saved = contents.load()
    for key in keys.load():
        size = struct.unpack("<q", file.read(8))[0] * np.dtype(contents.storage_types[key]).itemsize
        extents[key] = file.tell(), size
        file.seek(size, os.SEEK_CUR)
    return saved


def plain(value: Any) -> Any:
    """An OmegaConf tree, a namespace or an attribute dictionary as dictionaries, lists and values."""
    if isinstance(value, Record):
        state = value.state if isinstance(value.state, dict) else {}
        for key in ("_content", "_val"):
            if key in state:
                return plain(state[key])
        return plain(value.__dict__["entries"] or state)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def read_tensors(path: str | os.PathLike[str], key: str | None = None) -> dict[str, np.ndarray]:
    """The state dict in a file, or the one under `key` in it."""
    with open_torch_file(path) as saved:
        if key is not None:
            saved = saved.get(key) if isinstance(saved, dict) else None
        if not isinstance(saved, dict):
            raise InputError(
                f"{Path(path)} holds no state dict; save one with torch.save(model.state_dict(), …)"
            )
        return {name: tensor.read() for name, tensor in saved.items() if isinstance(tensor, LazyTensor)}
