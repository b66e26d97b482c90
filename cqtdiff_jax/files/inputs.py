"""Which recordings a command is given, and where the list of gaps for each one lies."""

import os
from collections.abc import Sequence
from pathlib import Path

from cqtdiff_jax.atomic import RECORDING_SUFFIXES
from cqtdiff_jax.audio.reading import list_folder
from cqtdiff_jax.errors import InputError

_LIST_ENDING = ".gaps.txt"


class Inputs:
    """The given files, and the recordings in the given folders. What lies in `output` is no input."""

    def __init__(self, given: Sequence[str | os.PathLike[str]], output: Path | None = None) -> None:
        self.given = list({Path(os.path.abspath(path)): Path(path) for path in given}.values())
        self.left_out: dict[Path, str] = {}
        """What the folders hold besides recordings, and why each is not one."""
        names: dict[Path, Path] = {}
        for path in self.given:
            names |= self._in_folder(path, output) if path.is_dir() else {path: Path(path.name)}
        self.names = _distinct(names)
        """Each recording's name in a folder that mirrors the inputs."""

    def list_for(self, path: Path, folder: Path | None = None) -> Path:
        """The list of `take.wav` is `take.wav.gaps.txt`, beside it or in a folder that mirrors the inputs."""
        place = path if folder is None else folder / self.names[path]
        return place.with_name(place.name + _LIST_ENDING)

    def _in_folder(self, path: Path, output: Path | None) -> dict[Path, Path]:
        files, hidden = list_folder(path)
        if output is not None and (resolved := output.resolve()).is_relative_to(path.resolve()):
            if path.resolve() == resolved:
                raise InputError(f"the output folder {output} is also an input; choose another")
            files = [file for file in files if not file.resolve().is_relative_to(resolved)]
            hidden = [file for file in hidden if not file.resolve().is_relative_to(resolved)]
        found = [file for file in files if file.suffix.lower() in RECORDING_SUFFIXES]
        others = sorted(set(files) - {*found, *self.given, *map(self.list_for, found)})
        if not found:
            only = f", only {', '.join(file.name for file in others[:3])}" if others else ""
            more = f" and {len(others) - 3} more" if len(others) > 3 else ""
            raise InputError(f"{path} holds no audio files{only}{more}; give a folder of recordings")
        self.left_out |= dict.fromkeys(others, "it is not named like audio or video that can be read")
        self.left_out |= dict.fromkeys(set(hidden) - set(self.given), "it is hidden")
        prefix = Path(os.path.abspath(path)).name if len(self.given) > 1 else ""
        return {file: prefix / file.relative_to(path) for file in found}


def _distinct(names: dict[Path, Path]) -> dict[Path, Path]:
    """Inputs that would share a name keep the folders that tell them apart."""
    sharing: dict[Path, list[Path]] = {}
    for path, name in names.items():
        sharing.setdefault(name, []).append(path)
    for paths in sharing.values():
        if len(paths) > 1:
            common = os.path.commonpath([os.path.dirname(os.path.abspath(path)) for path in paths])
            names.update({path: Path(os.path.relpath(path, common)) for path in paths})
    return names
