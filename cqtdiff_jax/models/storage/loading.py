"""Opening a model by name or path, whatever its format."""

import os
import tempfile
from pathlib import Path

import jax
import numpy as np

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.models.storage import hub
from cqtdiff_jax.models.storage.buckets import is_url, locate, reaching
from cqtdiff_jax.models.storage.native import read_native
from cqtdiff_jax.models.storage.workdir import is_checkpoint, read_workdir

_ASSETS = Path(__file__).parents[2] / "assets"
BUNDLED = _ASSETS / "small.safetensors"


def load_model(name_or_path: str | os.PathLike[str] = "small") -> Model:
    """Open "small" or "piano" (bundled), "musicnet" or "maestro" (downloaded once), or a path.

    A path is a model file of ours, one of the authors' `.pt` checkpoints, or a training workdir, whose
    latest EMA weights are taken unless the path goes on to `checkpoints/STEP`. It may be a gs:// URL. A name
    wins over a file of that name: write `./small` for the file.
    """
    if name_or_path in ("small", "piano"):  # Checking shapes traces the network, which takes a second.
        return read_native(_ASSETS / f"{name_or_path}.safetensors", check_shapes=False)
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(f"a model is given by its name or path, not as {type(name_or_path).__name__}")
    if isinstance(name_or_path, str) and name_or_path in hub.FILES:
        return hub.read_published(name_or_path)

    path = locate(name_or_path).expanduser()
    with reaching(path):
        if path.is_dir() or is_checkpoint(path):
            return read_workdir(path)
        if not path.exists():
            raise InputError(
                f"no model at {path}; give a model file, a training workdir, "
                "or piano, small, musicnet or maestro"
            )
        if not is_url(path):
            return _read_file(path)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            (copy := Path(folder, path.name)).write_bytes(path.read_bytes())
            return _read_file(copy)


def is_small(model: Model) -> bool:
    """Whether `model` has the config and the weights of the default model, however it was loaded."""
    small = load_model("small")
    given, own = jax.tree.leaves(model), jax.tree.leaves(small)
    return model.config == small.config and len(given) == len(own) and all(map(np.array_equal, given, own))


def _read_file(path: Path) -> Model:
    with open(path, "rb") as file:
        start = file.read(9)
    if start[8:] == b"{":
        return read_native(path)
    if start.startswith((b"PK", b"\x80")):
        from cqtdiff_jax.models.storage.release import read_release

        return read_release(path)
    raise InputError(
        f"{path} is not a model; give a .safetensors file of ours, or one of the authors' .pt files"
    )
