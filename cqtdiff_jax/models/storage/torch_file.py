"""Reading `torch.save` files without torch, and without running anything that they hold.

Unpickling imports nothing. Every class or function that a file names becomes an inert record, and a
tensor becomes a note of where its bytes lie, to be read only if asked for.
"""

import contextlib
import dataclasses
import io
import math
import os
import struct
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import ml_dtypes
import numpy as np

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.limits import brief
from cqtdiff_jax.models.storage.unpickling import LARGEST_PICKLE, InertUnpickler
from cqtdiff_jax.models.storage.unpickling import plain as plain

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
# What is read may be larger than the file, through compression or tied weights, but not without end.
_MOST_GROWTH, _SMALL_FILE_BYTES = 16, 1 << 20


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


class _Unpickler(InertUnpickler):
    def __init__(self, pickled: io.BytesIO, read_bytes: Callable[[str], bytes]) -> None:
        def tensor(storage: Any, offset: Any, shape: Any, strides: Any, *_: Any) -> LazyTensor:
            return LazyTensor(storage, offset, shape, strides)

        known = {
            "_rebuild_tensor": tensor,
            "_rebuild_tensor_v2": tensor,
            "_rebuild_parameter": lambda t, *_: t,
        }
        super().__init__(pickled, {f"torch._utils.{name}": function for name, function in known.items()})
        self._read_bytes = read_bytes
        self.storage_types: dict[str, Any] = {}

    def persistent_load(self, saved: Any) -> Callable[[], np.ndarray]:
        _, kind, key, *_ = saved  # The device that follows makes no difference here.
        dtype = self.storage_types[key] = _DTYPES.get(kind.__name__, np.uint8)
        return lambda: np.frombuffer(self._read_bytes(key), dtype)


@contextlib.contextmanager
def open_torch_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The saved object, with `LazyTensor`s that can be read inside the block."""
    with open(path, "rb") as file:
        is_zip, size = file.read(2) == b"PK", file.seek(0, os.SEEK_END)
        file.seek(0)
        try:
            yield _open_zip(file, _allowance(size)) if is_zip else _open_legacy(file, size)
        except InputError:
            raise
        except Exception as error:  # A damaged pickle can raise nearly anything.
            raise InputError(
                f"{path} is truncated or not a PyTorch checkpoint ({brief(error)}); download or copy it again"
            ) from error


def _allowance(file_bytes: int) -> int:
    return _MOST_GROWTH * max(file_bytes, _SMALL_FILE_BYTES)


def _open_zip(file: IO[bytes], allowance: int) -> Any:
    archive = zipfile.ZipFile(file)
    root = archive.namelist()[0].split("/")[0]

    def read(name: str, most_bytes: int = allowance) -> bytes:
        entry = archive.getinfo(f"{root}/{name}")
        if entry.file_size > most_bytes:
            raise ValueError(f"its {name} claims {entry.file_size:,} bytes, and the limit is {most_bytes:,}")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("PyTorch has no such compression")
        with archive.open(entry) as stream:
            return stream.read(entry.file_size)  # With no size, all would be inflated, whatever is claimed.

    if f"{root}/byteorder" in archive.namelist() and read("byteorder") != b"little":
        raise ValueError("it was saved on a big-endian machine")
    return _Unpickler(io.BytesIO(read("data.pkl", LARGEST_PICKLE)), lambda key: read(f"data/{key}")).load()


def _open_legacy(file: IO[bytes], file_bytes: int) -> Any:
    """Before PyTorch 1.6: five pickles, and then each storage after its element count."""
    extents: dict[str, tuple[int, int]] = {}

    def read_bytes(key: str) -> bytes:
        start, size = extents[key]
        file.seek(start)
        return file.read(size)

    pickled = io.BytesIO(file.read(LARGEST_PICKLE))
    if _Unpickler(pickled, read_bytes).load() != _LEGACY_MAGIC:
        raise ValueError("it has no PyTorch header")
    _version, _system, contents, keys = (_Unpickler(pickled, read_bytes) for _ in range(4))
    _version.load(), _system.load()
    saved, stored = contents.load(), keys.load()
    file.seek(pickled.tell())
    for key in stored:
        size = struct.unpack("<q", file.read(8))[0] * np.dtype(contents.storage_types[key]).itemsize
        if not 0 <= size <= file_bytes - file.tell():
            raise ValueError("a storage reaches beyond the file")
        extents[key] = file.tell(), size
        file.seek(size, os.SEEK_CUR)
    return saved


def tensors_of(state: dict[Any, Any], path: str | os.PathLike[str]) -> dict[str, LazyTensor]:
    """The tensors of a state dict, if a file of this size can hold them: a stride of 0 fits any shape."""
    tensors = {name: tensor for name, tensor in state.items() if isinstance(tensor, LazyTensor)}
    shapes = [tensor.shape for tensor in tensors.values()]
    if not all(len(shape) <= 32 and all(isinstance(n, int) and n >= 0 for n in shape) for shape in shapes):
        raise ValueError("a tensor has no proper shape")
    if sum(map(math.prod, shapes)) > _allowance(os.path.getsize(path)) // 4:
        raise ValueError("its tensors are far larger than the file")
    return tensors


def read_tensors(path: str | os.PathLike[str], key: str | None = None) -> dict[str, np.ndarray]:
    """The state dict in a file, or the one under `key` in it."""
    with open_torch_file(path) as saved:
        if key is not None:
            saved = saved.get(key) if isinstance(saved, dict) else None
        if not isinstance(saved, dict):
            raise InputError(
                f"{Path(path)} holds no state dict; save one with torch.save(model.state_dict(), …)"
            )
        return {name: tensor.read() for name, tensor in tensors_of(saved, path).items()}
