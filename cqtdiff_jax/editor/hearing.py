"""The patches that the page plays and draws: the kept takes, but for the gap that is being compared."""

from collections.abc import Mapping

from cqtdiff_jax.audio import Patch
from cqtdiff_jax.editor.document import Document
from cqtdiff_jax.files.projects.patches import patches_of
from cqtdiff_jax.files.projects.project import Choice, Group
from cqtdiff_jax.files.projects.shelf import Shelf

Hearing = tuple[int, int | None] | None
"""A gap, and the repair to play in it in place of what it keeps; None for that is the original."""


class Heard:
    def __init__(self, document: Document, shelf: Shelf) -> None:
        self._document, self._shelf = document, shelf
        self._kept: tuple[int, dict[Group, list[Patch]]] = (-1, {})

    def patches(self, hearing: Hearing) -> list[Patch]:
        """What Save would write, if the take of `hearing` were kept."""
        document = self._document
        with document.lock:
            if self._kept[0] != document.revision:
                gaps = document.project.gaps
                self._kept = document.revision, {group: self._of(group, gaps) for group in document.groups}
            patches = self._kept[1]
            if hearing is not None and hearing[0] in document.project.gaps:
                gap, take = hearing
                choices = document.choosing(gap, take if take in document.takes[gap] else "original")
                group = document.group_of(gap)
                patches = patches | {group: self._of(group, document.project.gaps | choices)}
            return [patch for some in patches.values() for patch in some]

    def remark(self, hearing: Hearing) -> str | None:
        """For Save's message, if what is heard is not what is kept."""
        document, project = self._document, self._document.project
        if hearing is None or hearing[0] not in project.gaps:
            return None
        takes, seconds = (
            document.takes[hearing[0]],
            project.spots[hearing[0]].start / project.recording.sample_rate,
        )
        written, heard = (
            f"take {takes.index(take) + 1}" if take in takes else "the original"
            for take in (project.gaps[hearing[0]], hearing[1])
        )
        return (
            None
            if written == heard
            else f"at {seconds:.3f} s it holds {written}, and not {heard}, which you heard"
        )

    def _of(self, group: Group, choices: Mapping[int, Choice]) -> list[Patch]:
        project, fills = self._document.project, []
        for number in group:
            if isinstance(take := choices[number], int) and (made := self._shelf.get(project.repairs[take])):
                fills.append((project.spots[number], made[number]))
        return patches_of(fills, project.recording.sample_rate)
