"""What no real file exceeds. A header that claims more is refused before any sample is decoded."""

from pathlib import Path

from cqtdiff_jax.errors import InputError

MAX_CHANNELS = 512
MAX_SAMPLE_RATE = 1_536_000
MAX_TRACKS = 64
MAX_CHUNKS = 10_000
"""Of a WAV, AIFF or CAF file, and metadata blocks of a FLAC file."""
MAX_HOLE_SECONDS = 6 * 3600
"""Of all the holes in a track's timestamps together."""


def check_limit(path: Path, count: float, limit: int, unit: str) -> None:
    if count > limit:
        raise InputError(
            f"{path} is damaged or too large: it claims {count:,.10g} {unit}, and the limit is {limit:,}; "
            "copy it again, or convert it in an editor"
        )


def check_layout(path: Path, channels: int, sample_rate: int) -> None:
    check_limit(path, channels, MAX_CHANNELS, "channels")
    check_limit(path, sample_rate, MAX_SAMPLE_RATE, "samples a second")
