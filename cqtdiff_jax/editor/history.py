"""Undo and redo. Each thing that the user asked for is one step, in the order of asking."""

from collections.abc import Callable
from typing import NamedTuple

from cqtdiff_jax.editor.worker import Errand
from cqtdiff_jax.files.projects.project import Choice

_UNDO_STEPS = 200

Gaps = dict[int, Choice]


class UndoStep(NamedTuple):
    gaps: Gaps
    """What taking this step brings back. It is replaced, and never changed in place."""
    errand: Errand | None = None
    """A repair, whose takes come after its step was begun."""


class History(NamedTuple):
    """Each method returns another history, so a change that fails leaves this one whole."""

    past: tuple[UndoStep, ...] = ()
    future: tuple[UndoStep, ...] = ()

    def begun(self, step: UndoStep) -> "History":
        return History((*self.past[1 - _UNDO_STEPS :], step))

    def amended(self, change: Callable[[Gaps], Gaps], since: Errand | None = None) -> "History":
        """As if `change` had been part of the step of `since`, or else had come before all steps."""
        first = next((n + 1 for n, step in enumerate(self.past) if since and step.errand is since), 0)
        past, future = (
            tuple(step._replace(gaps=change(step.gaps)) for step in steps)
            for steps in (self.past[first:], self.future)
        )
        return History(self.past[:first] + past, future)

    def taken(self, gaps: Gaps, back: bool) -> tuple["History", UndoStep] | None:
        """Undo or redo from `gaps`. A repair that has ended with no take is passed over."""
        source, target = (self.past, self.future) if back else (self.future, self.past)
        for place in reversed(range(len(source))):
            step = source[place]
            if step.gaps != gaps or (step.errand and step.errand.is_live):
                left, passed = source[:place], (*target, UndoStep(gaps))
                return (History(left, passed) if back else History(passed, left)), step
        return None
