"""Which files a command repairs, and what their outputs are called."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from cqtdiff_jax.atomic import RECORDING_SUFFIXES
from cqtdiff_jax.audio import Recording, output_suffix
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.inputs import Inputs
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
        if self.pipes:
            inputs, output = _through(self.pipes, inputs, output)
        self.output = Path(output)
        many = len(set(map(os.path.abspath, inputs))) > 1 or any(map(os.path.isdir, inputs))
        named_as_folder = os.fspath(output).endswith(("/", os.sep)) or not self.output.suffix
        self.to_folder = many or self.output.is_dir() or (named_as_folder and not self.output.exists())
        if self.to_folder and not self.output.is_dir():
            if self.output.exists():
                raise InputError(f"{output} is a file; give a folder to hold the outputs")
            if not named_as_folder and self.output.suffix.lower() in RECORDING_SUFFIXES:
                raise InputError(f"{output} names one file, but the input is a batch; give a folder")

        self.inputs = Inputs(inputs, self.output)
        self.left_out, self._named, self._names = (
            self.inputs.left_out,
            set(self.inputs.given),
            self.inputs.names,
        )
        self._stems = Counter(_folded(name.with_suffix("")) for name in self._names.values())
        self._protected = {os.path.realpath(path) for path in [*self._names, *protected]}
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

    def protect(self, path: Path) -> None:
        """Keep every output from taking the place of this file."""
        self._protected.add(os.path.realpath(path))

    def claim(self, path: Path, source: Path) -> None:
        """Refuse a path that is an input, or that is already meant for something else."""
        if os.path.realpath(path) in self._protected:
            raise InputError(f"{path} is an input, which is never overwritten; choose another output")
        if self._claimed.setdefault(_folded(Path(os.path.abspath(path))), source) != source:
            raise InputError(f"{path} would be written twice; choose another name, or rename an input")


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


def _folded(path: Path) -> str:
    """Names that differ only in case are one file on macOS and Windows."""
    return str(path).casefold()
