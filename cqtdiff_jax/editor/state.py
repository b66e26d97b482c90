"""A session as the page sees it, in JSON's types."""

from typing import Any

from cqtdiff_jax.damage.gaps import MAX_GAP_SECONDS
from cqtdiff_jax.damage.kinds import FINDABLE, MAX_SENSITIVITY
from cqtdiff_jax.editor.session import Session
from cqtdiff_jax.editor.spectrogram import LOWEST_HZ, STEPS_A_DB
from cqtdiff_jax.files.projects.project import SpotDonor
from cqtdiff_jax.repair.confidence import DOUBTFUL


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
        "sensitivity": session.repairer.sensitivity,
        "mostSensitivity": MAX_SENSITIVITY,
        "longestGap": MAX_GAP_SECONDS * recording.sample_rate,
        "lowestHz": LOWEST_HZ,
        "stepsADb": STEPS_A_DB,
    }


def describe_state(session: Session, revision: int, said: int) -> dict[str, Any]:
    """The work under way, the messages after the first `said`, and the gaps unless they are at `revision`."""
    session.restore_unseen()  # An edit may have brought back a gap with old takes.
    # Errands come first: one that has ended by now has left its result in what follows.
    errands = session.errands()
    state: dict[str, Any] = {
        "errands": [{"label": each.label, "share": each.share, "gaps": each.spots} for each in errands],
        "messages": session.messages[said:],
    }
    document = session.document
    with document.lock:
        # These change with no edit, when a repair begins or ends or another program takes the output away.
        state["canUndo"], state["canRedo"] = document.can_step(back=True), document.can_step(back=False)
        state["saved"] = session.output.is_current()
        if revision != document.revision:
            state["project"] = {
                "revision": document.revision,
                "gaps": [_gap(session, number) for number in document.takes],
                **{name: state[name] for name in ("canUndo", "canRedo", "saved")},
            }
    return state


def _gap(session: Session, number: int) -> dict[str, Any]:
    document = session.document
    return {
        "id": number,
        **document.project.spots[number]._asdict(),
        "takes": [_take(session, number, take) for take in document.takes[number]],
        "keep": document.project.gaps[number],
        "linked": len(document.group_of(number)) - 1,
    }


def _take(session: Session, gap: int, number: int) -> dict[str, Any]:
    repair = session.document.project.repairs[number]
    confidence = repair.confidence_of.get(gap)
    return {
        "id": number,
        "method": repair.settings["method"],
        "ready": session.repairs.is_ready(number),
        "confidence": confidence,
        "doubtful": confidence is not None and confidence < DOUBTFUL,
        "remade": repair.remade,
        "stale": session.document.is_stale(session.document.group_of(gap), repair),
        "warnings": repair.warnings[:3],
        "donors": [_donor(session, donor) for donor in repair.donors if donor.spot == gap],
    }


def _donor(session: Session, donor: SpotDonor) -> dict[str, Any]:
    start, stop = session.document.project.span_of(donor)
    return {"start": start, "stop": stop, "file": donor.file, "fit": donor.fit}
