"""Which files a command repairs, and what their outputs are called."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from cqtdiff_jax.atomic import RECORDING_SUFFIXES
from cqtdiff_jax.audio import Recording, output_suffix
from cqtdiff_jax.audio.reading import list_folder
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.pipes import PIPE, Pipes


def default_output(recording: Recording) -> Path:
    """Where a recording's repair goes if no output is named: beside it, in a format that loses nothing."""
    return recording.path.with_name(f"{recording.path.stem}.repaired{output_suffix(recording)}")


class Layout:
    """Maps files and folders to `output`: one file to a file, and anything more to a folder.

    No output may take the place of a recording, or of a `protected` file such as the list of gaps.
    The string "-" is standard input, which is read at once, or standard output.
    """

    def __init__(
        self,
        inputs: Sequence[str | os.PathLike[str]],
        output: str | os.PathLike[str],
        protected: Sequence[Path] = (),
    ) -> None:
        self.to_stdout, self.pipes = output == PIPE, Pipes() if PIPE in (*inputs, output) else None
        self.left_out: dict[Path, str] = {}
        """What the input folders hold besides recordings, and why each is not one."""
        if self.pipes:
            inputs, output = _through(self.pipes, inputs, output)
        given = list({Path(os.path.abspath(path)): Path(path) for path in inputs}.values())
        self.output = Path(output)
        many = len(given) > 1 or any(path.is_dir() for path in given)
        named_as_folder = os.fspath(output).endswith(("/", os.sep)) or not self.output.suffix
        self.to_folder = many or self.output.is_dir() or (named_as_folder and not self.output.exists())
        if self.to_folder and not self.output.is_dir():
            if self.output.exists():
                raise InputError(f"{output} is a file; give a folder to hold the outputs")
            if not named_as_folder and self.output.suffix.lower() in RECORDING_SUFFIXES:
                raise InputError(f"{output} names one file, but the input is a batch; give a folder")

        self._named = set(given)
        self._names = _distinct(self._relative_names(given))
        self._stems = Counter(_folded(name.with_suffix("")) for name in self._names.values())
        self._inputs = {os.path.realpath(path) for path in [*self._names, *protected]}
        self._claimed: dict[str, Path] = {}

    @property
    def files(self) -> list[Path]:
        """The recordings, in an order that is the same on every host."""
        return sorted(self._names)

    def was_named(self, path: Path) -> bool:
        """Whether the user gave this file, and not just its folder."""
        return path in self._named

    def shown(self, text: object) -> str:
        return self.pipes.shown(str(text)) if self.pipes else str(text)

    def close(self) -> None:
        if self.pipes:
            self.pipes.close()

    def output_for(self, recording: Recording, take: int) -> Path:
        """The first take (0) has the plain name, and the next is `name.take2.wav`."""
        path = self.output
        if self.to_folder:
            name, suffix = self._names[recording.path], output_suffix(recording)
            # song.mp3 beside song.flac becomes song.mp3.flac.
            crowded = suffix.lower() != name.suffix.lower() and self._stems[_folded(name.with_suffix(""))] > 1
            path = self.output / name.with_name((name.name if crowded else name.stem) + suffix)
        return path.with_stem(f"{path.stem}.take{take + 1}") if take else path

    def claim(self, path: Path, source: Path) -> None:
        """Refuse a path that is an input, or that is already meant for something else."""
        if os.path.realpath(path) in self._inputs:
            raise InputError(f"{path} is an input, which is never overwritten; choose another output")
        if self._claimed.setdefault(_folded(Path(os.path.abspath(path))), source) != source:
            raise InputError(f"{path} would be written twice; choose another name, or rename an input")

    def _relative_names(self, given: list[Path]) -> dict[Path, Path]:
        names, output = {}, self.output.resolve()
        for path in given:
            if not path.is_dir():
                names[path] = Path(path.name)
                continue
            if path.resolve() == output:
                raise InputError(f"the output folder {self.output} is also an input; choose another")
            files, hidden = list_folder(path)
            if output.is_relative_to(path.resolve()):  # Earlier outputs are not inputs.
                files = [file for file in files if not file.resolve().is_relative_to(output)]
                hidden = [file for file in hidden if not file.resolve().is_relative_to(output)]
            found = [file for file in files if file.suffix.lower() in RECORDING_SUFFIXES]
            others = sorted(set(files) - set(found) - set(given))
            if not found:
                only = f", only {', '.join(file.name for file in others[:3])}" if others else ""
                more = f" and {len(others) - 3} more" if len(others) > 3 else ""
                raise InputError(f"{path} holds no audio files{only}{more}; give a folder of recordings")
            self.left_out |= dict.fromkeys(others, "it is not named like audio or video that can be read")
            self.left_out |= dict.fromkeys(set(hidden) - set(given), "it is hidden")
            prefix = Path(os.path.abspath(path)).name if len(given) > 1 else ""
            names.update({file: prefix / file.relative_to(path) for file in found})
        return names


def _through(
    pipes: Pipes, inputs: Sequence[str | os.PathLike[str]], output: str | os.PathLike[str]
) -> tuple[Sequence[str | os.PathLike[str]], str | os.PathLike[str]]:
    """The input and the output, with temporary files in place of the pipes."""
    if len(inputs) > 1 or (inputs[0] != PIPE and os.path.isdir(inputs[0])):
        raise InputError("- stands for one recording, but the input is a batch; give files and a folder")
    if output == PIPE:
        pipes.check_output()
    return [pipes.receive()] if inputs[
        0
    ] == PIPE else inputs, pipes.output_folder if output == PIPE else output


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


def _folded(path: Path) -> str:
    """Names that differ only in case are one file on macOS and Windows."""
    return str(path).casefold()
