"""The logs and cue sheets of CD rippers. Their tables of times list tracks, and must not be read as gaps."""

import re

_SECTORS_A_SECOND = 75
_HEAD = 20_000  # The characters that are looked at. The table of tracks comes early.
_CLOCK = r"(\d{1,3})[:.](\d\d)[:.](\d\d)"
# A track's number, start, length, first sector and last sector. The headings above vary with the language.
_TRACK = re.compile(r'[ "]*[|\t;,][ "]*'.join([r"\d", _CLOCK, _CLOCK, r"(\d{1,7})", r"(\d{1,7})\b"]))
_RIPPER = re.compile(
    r"^(Exact Audio Copy V|(EAC|XLD) extraction logfile|X Lossless Decoder version|CUERipper v"
    r"|dBpoweramp Release|cyanrip \d|cdparanoia III|Log(file)? created by: (whipper|morituri)"
    r"| *INDEX 01 \d+:\d\d:\d\d)",
    re.MULTILINE,
)


def has_table_of_tracks(text: str) -> bool:
    """Whether a row's length, in minutes, seconds and sectors, is that from its first sector to its last."""
    for match in _TRACK.finditer(text[:_HEAD]):
        minutes, seconds, sectors, first, last = map(int, match.groups()[3:])
        if (60 * minutes + seconds) * _SECTORS_A_SECOND + sectors == last - first + 1:
            return True
    return False


def is_from_a_ripper(text: str) -> bool:
    """A list that someone made from such a log may quote it, so this only explains a file that is no list."""
    return bool(_RIPPER.search(text[:_HEAD]))
