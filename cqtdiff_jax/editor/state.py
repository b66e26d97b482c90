"""A session as the page sees it, in JSON's types."""

from typing import Any

from cqtdiff_jax.damage.gaps import MAX_GAP_SECONDS
from cqtdiff_jax.damage.kinds import FINDABLE
from cqtdiff_jax.editor.session import Session
from cqtdiff_jax.editor.spectrogram import LOWEST_HZ, STEPS_A_DB
from cqtdiff_jax.files.projects.project import Donor, Group


def describe_recording(session: Session) -> dict[str, Any]:
    """What never changes."""
    recording = session.recording
    return {
        "name": recording.path.name,
        "track": f"track {recording.track + 1} of {recording.tracks}" if recording.tracks > 1 else "",
        "output": str(session.output.path),
        "project": str(session.document.path),
        "rate": recording.sample_rate,
        "channels": recording.channels,
        "frames": recording.frames,
        "format": "lossy" if recording.lossy else str(recording.sample_format),
        "methods": list(session.repairs.methods),
        "method": session.repairer.method,
        "findable": list(FINDABLE),
        "find": ",".join(session.find),
        "longestGap": MAX_GAP_SECONDS * recording.sample_rate,
        "lowestHz": LOWEST_HZ,
        "stepsADb": STEPS_A_DB,
    }


def describe_state(session: Session, revision: int, said: int) -> dict[str, Any]:
    """The work under way, the messages after the first `said`, and the gaps unless they are at `revision`."""
    session.restore()  # An edit may have brought back a gap with old takes.
    # Errands come first: one that has ended by now has left its result in what follows.
    errands = session.errands()
    state: dict[str, Any] = {
        "errands": [{"label": each.label, "share": each.share, "gaps": each.spots} for each in errands],
        "messages": session.messages[said:],
    }
    document = session.document
    with document.lock:
        if revision != document.revision:
            state["project"] = {
                "revision": document.revision,
                "gaps": [gap for group in document.takes for gap in _gaps(session, group)],
                "canUndo": bool(document.past),
                "canRedo": bool(document.future),
                "saved": session.output.is_current(),
            }
    return state


def _gaps(session: Session, group: Group) -> list[dict[str, Any]]:
    project, numbers = session.document.project, session.document.takes[group]
    takes = [_take(session, group, number) for number in numbers]
    shared = {"takes": takes, "keep": project.choice(group, numbers), "linked": len(group) - 1}
    return [{"id": number, **project.spots[number]._asdict(), **shared} for number in group]


def _take(session: Session, group: Group, number: int) -> dict[str, Any]:
    repair = session.document.project.repairs[number]
    return {
        "id": number,
        "method": repair.settings["method"],
        "ready": session.repairs.shelf.get(repair) is not None,
        "stale": session.document.is_stale(group, repair),
        "warnings": repair.warnings[:3],
        "donors": [_donor(session, donor) for donor in repair.donors if donor.spot == group[0]],
    }


def _donor(session: Session, donor: Donor) -> dict[str, Any]:
    start, stop = session.document.project.span_of(donor)
    return {"start": start, "stop": stop, "file": donor.file, "fit": donor.fit}
