"""Which speaker each channel is for, and which layouts each codec can state."""

from collections.abc import Iterable

Speakers = tuple[str, ...]
"""FFmpeg's name for the speaker of each channel. It is empty if the file does not say."""

# In the order of the bits of a channel mask, which is also the order of the channels in a WAV file.
SPEAKERS = tuple("FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split())  # noqa: SIM905
STEREO = ("FL", "FR")

# The one layout that each count of channels has in these codecs. FLAC's is only its default.
_MP4 = {2: 0x3, 3: 0x7, 4: 0x107, 5: 0x37, 6: 0x3F, 7: 0x13F, 8: 0xFF}
_OGG = {2: 0x3, 3: 0x7, 4: 0x33, 5: 0x37, 6: 0x3F, 7: 0x70F, 8: 0x63F}
IMPLIED_MASKS = {
    "alac": _MP4,
    "aac": _MP4,
    "vorbis": _OGG,
    "opus": _OGG,
    "mp3": {2: 0x3},
    "au": {2: 0x3},
    "flac": {3: 0x7, 4: 0x33, 5: 0x607, 6: 0x60F, 7: 0x70F, 8: 0x63F},
}


def speakers_in(mask: int, channels: int) -> Speakers:
    """A mask that counts other channels than the file has says nothing, and nor does that of one channel."""
    speakers = tuple(name for bit, name in enumerate(SPEAKERS) if mask >> bit & 1)
    return speakers if len(speakers) == channels > 1 else ()


def checked_speakers(names: Iterable[str]) -> Speakers:
    """Empty unless a channel mask could state them all."""
    speakers = tuple(names)
    return speakers if len(set(speakers) & set(SPEAKERS)) == len(speakers) > 1 else ()


def mask_of(speakers: Speakers) -> int:
    return sum(1 << SPEAKERS.index(name) for name in speakers)


def implied_speakers(codec: str, channels: int) -> Speakers:
    return speakers_in(IMPLIED_MASKS.get(codec, {}).get(channels, 0), channels)


def spellings(speakers: Speakers) -> list[Speakers]:
    """A layout's only pair of surround speakers is called "side" in some formats, and "back" in others."""
    for old, new in (("SL", "SR"), ("BL", "BR")), (("BL", "BR"), ("SL", "SR")):
        if set(old) <= set(speakers) and not set(new) & set(speakers):
            return [speakers, tuple(new[old.index(name)] if name in old else name for name in speakers)]
    return [speakers]


def can_state(codec: str, speakers: Speakers) -> bool:
    if not speakers or codec == "flac" or codec not in IMPLIED_MASKS:
        return True
    return implied_speakers(codec, len(speakers)) in spellings(speakers)
