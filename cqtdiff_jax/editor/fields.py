"""What is typed into the page. It is read as the words after `--gap` and `--box` are."""

import math
import re
from collections.abc import Mapping

from cqtdiff_jax.damage.lists.cells import CellError, decimal_marks
from cqtdiff_jax.damage.lists.typed import typed_hertz, typed_time
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.projects.project import Identity, Spot


class FieldError(InputError):
    """The text of one field cannot be read."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


def frame_of(field: str, text: str, recording: Identity) -> int:
    try:
        seconds = typed_time(text, decimal_marks([text])).at(recording.sample_rate)
    except CellError as error:
        raise FieldError(field, str(error)) from None
    if not 0 <= seconds * recording.sample_rate <= recording.frames + 0.001 * recording.sample_rate:
        duration = recording.frames / recording.sample_rate
        raise FieldError(field, f"{text!r:.40} is outside the recording, which lasts {duration:.3f} s")
    return min(round(seconds * recording.sample_rate), recording.frames)


def retyped(spot: Spot, texts: Mapping[str, str], recording: Identity) -> Spot:
    """The spot with new texts in some of the fields "start", "stop", "low" and "high".

    The first of a pair is typed first, so it takes the second along if it would pass it, and only then.
    """
    start, stop = (
        frame_of(field, texts[field], recording) if field in texts else old
        for field, old in (("start", spot.start), ("stop", spot.stop))
    )
    if start >= stop and "stop" not in texts:
        stop = min(start + spot.stop - spot.start, recording.frames)
    highest = recording.sample_rate / 2
    low, high = (
        min(_hertz_of(field, texts[field], empty), highest) if field in texts else old
        for field, old, empty in zip(("low", "high"), spot.band or (0, highest), (0, highest), strict=True)
    )
    if low >= high and "high" not in texts:
        high = min(2 * low, highest)
    return recording.spot(start, stop, spot.channel, spot.label, (low, high))


def _hertz_of(field: str, text: str, empty: float) -> float:
    text = re.sub(r"(?i)k$", "kHz", text.strip())
    try:
        hertz = typed_hertz(text, decimal_marks([text])) if text else empty
    except CellError as error:
        raise FieldError(field, str(error)) from None
    if hertz < 0 or math.isnan(hertz):
        raise FieldError(field, f"{text!r:.40} is not a frequency; write it as 2500 or 2.5kHz")
    return hertz
