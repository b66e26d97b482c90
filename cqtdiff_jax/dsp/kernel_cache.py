"""Numba's cache of compiled kernels, made to survive damage. Importing this module imports Numba."""

import contextlib
import pickle
from pathlib import Path
from typing import Any

from numba.core.caching import IndexDataCacheFile

from cqtdiff_jax.cache import read_entry, write_entry


class CheckedFiles(IndexDataCacheFile):
    """Numba's own class fails on a cut file in every later run, and would run damaged machine code."""

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save(key, data)

    def _load_index(self) -> dict[Any, str]:
        try:
            index: dict[Any, str] = super()._load_index()
        except Exception:  # A damaged pickle can raise anything.
            return {}
        return index

    def _load_data(self, name: str) -> Any:
        content = read_entry(Path(self._data_path(name)))
        return None if content is None else pickle.loads(content)

    def _save_data(self, name: str, data: Any) -> None:
        write_entry(Path(self._data_path(name)), self._dump(data))
