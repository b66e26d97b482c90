"""Saving: a batch of one file, whose method is the project."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path

from cqtdiff_jax.atomic import refuse_existing
from cqtdiff_jax.audio import Recording, check_output
from cqtdiff_jax.editor.document import Document
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.batch import Batch, BatchOptions
from cqtdiff_jax.files.ledger import stamp
from cqtdiff_jax.files.outputs import Layout, default_output
from cqtdiff_jax.files.pipes import PIPE
from cqtdiff_jax.files.projects.project import Project
from cqtdiff_jax.files.projects.replay import Make, Replay, digest_of_choices
from cqtdiff_jax.files.report import FileOutcome


def output_path(recording: Recording, given: str | None, protected: list[Path]) -> Path:
    """Where Save will write. A name that could never be written is refused now, and not after the work."""
    if given == PIPE:
        raise InputError("the editor cannot save to standard output; give -o a file's name")
    layout = Layout([recording.path], default_output(recording) if given is None else given, protected)
    path = layout.output_for(recording, 0)
    layout.claim(path, recording.path)
    refuse_existing(path, overwrite=True, audio=True)
    check_output(recording, path)
    return path


class Output:
    """The one audio file that the editor writes."""

    def __init__(self, document: Document, source: Path, path: Path, overwrite: bool) -> None:
        self._document, self._source, self.path, self._overwrite = document, source, path, overwrite
        self._source_stamp, self._choices = stamp(source), (-1, "")

    def is_foreign(self) -> bool:
        """Whether saving would replace a file that this project did not write, or that has changed since."""
        return not self._overwrite and os.path.lexists(self.path) and not self._is_ours()

    def is_current(self) -> bool:
        """Whether the file is there now, and holds today's choices."""
        document = self._document
        if self._choices[0] != document.revision:
            self._choices = document.revision, digest_of_choices(document.project, document.kept)
        return self._is_ours() and document.project.saved.get("choices") == self._choices[1]

    def check_source(self) -> None:
        if stamp(self._source) != self._source_stamp:
            raise InputError(f"{self._source} has changed since it was opened; run the command again")

    def save(
        self, project: Project, make: Make, replace: bool, before_naming: Callable[[], None]
    ) -> FileOutcome:
        """Write what `project` keeps. If `before_naming` raises, nothing is written."""
        self.check_source()
        kept = project.kept()
        replay = Replay(project, kept, make)
        overwrite = replace or self._overwrite or self._is_ours()
        options = BatchOptions(
            replay.gaps_for, overwrite=overwrite, tracks=[replay.track], before_naming=before_naming
        )
        (outcome,) = Batch(Layout([self._source], self.path), replay, options).run()
        if outcome.error is not None:
            raise InputError(outcome.error)
        try:
            with self._document.changing():
                live = self._document.project  # It has the takes that had to be made again.
                live.saved = {"stamp": stamp(self.path), "choices": digest_of_choices(live, kept)}
        except InputError as error:
            return dataclasses.replace(
                outcome, warnings=[*outcome.warnings, f"the project has no note of it: {error}"]
            )
        return outcome

    def _is_ours(self) -> bool:
        return self.path.is_file() and stamp(self.path) == self._document.project.saved.get("stamp")
