"""The commands that the page sends, as JSON. Each names the gap that it is for."""

import json
from typing import Any

from cqtdiff_jax.damage.kinds import SENSITIVITY
from cqtdiff_jax.editor.fields import retyped
from cqtdiff_jax.editor.session import Session
from cqtdiff_jax.errors import InputError


def run_command(session: Session, body: bytes) -> dict[str, Any]:
    """The answer may name the gap that the command has left."""
    document, recording = session.document, session.document.project.recording
    try:
        command = json.loads(body)
    except (ValueError, RecursionError):
        command = None
    match command:
        case {"do": "put", "start": start, "stop": stop}:
            rest = command.get("channel"), command.get("label", ""), command.get("band")
            return {"gap": document.put(recording.spot(start, stop, *rest), command.get("id"))}
        case {"do": "type", "id": gap, "texts": dict(texts)} if {*map(type, texts.values())} <= {str}:
            with document.lock:
                document.group_of(gap)
                return {"gap": document.put(retyped(document.project.spots[gap], texts, recording), gap)}
        case {"do": "undo" | "redo" as way}:
            with document.lock:
                changed = document.step(back=way == "undo")
                gap = next((number for number in changed if number in document.project.gaps), None)
                place = document.project.spots[changed[0]]._asdict() if changed else None
                return {"gap": gap, "place": place, "changed": len(changed)}
        case {"do": "save", "replace": bool(replace), "gap": int(gap), "take": take}:
            return {"started": session.save(replace, (gap, take if isinstance(take, int) else None))}
        case {"do": "save", "replace": bool(replace)}:
            return {"started": session.save(replace)}
        case {"do": "delete", "id": gap}:
            document.delete(gap)
        case {"do": "keep", "id": gap, "take": take}:
            document.keep(gap, take)
        case {"do": "repair", "id": gap, "method": str(method)}:
            session.repair(gap, method)
        case {"do": "restore", "id": gap}:
            session.restore(gap)
        case {"do": "detect", "find": str(find)}:
            session.detect(find or None, command.get("sensitivity", SENSITIVITY))
        case {"do": "cancel"}:
            session.cancel()
        case _:
            raise InputError("the editor has no such command; reload the page")
    return {}
