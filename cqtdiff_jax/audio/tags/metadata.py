"""A recording's metadata in a form that any container can take its share of."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import mutagen
from mutagen import apev2, flac, id3, mp4

from cqtdiff_jax.audio.cuts import Cuts
from cqtdiff_jax.audio.flac.header import APPLICATION, CUESHEET
from cqtdiff_jax.audio.pcm.chunks import chunk_text, read_chunks, unpack_list
from cqtdiff_jax.audio.recording import Recording
from cqtdiff_jax.audio.speakers import STEREO, mask_of
from cqtdiff_jax.audio.tags.moving import OVERVIEWS, move_id3_chapters, moved_chunks, moved_comments

# A tag's name as a Vorbis comment: its ID3 frame, its MP4 atom and its RIFF INFO chunk.
TAG_NAMES = {
    "title": ("TIT2", "©nam", b"INAM"),
    "artist": ("TPE1", "©ART", b"IART"),
    "album": ("TALB", "©alb", b"IPRD"),
    "albumartist": ("TPE2", "aART", None),
    "composer": ("TCOM", "©wrt", None),
    "conductor": ("TPE3", None, None),
    "date": ("TDRC", "©day", b"ICRD"),
    "genre": ("TCON", "©gen", b"IGNR"),
    "grouping": ("TIT1", "©grp", None),
    "tracknumber": ("TRCK", "trkn", b"ITRK"),
    "discnumber": ("TPOS", "disk", None),
    "comment": ("COMM", "©cmt", b"ICMT"),
    "lyrics": ("USLT", "©lyr", None),
    "copyright": ("TCOP", "cprt", b"ICOP"),
    "encoder": ("TSSE", "©too", b"ISFT"),
    "engineer": (None, None, b"IENG"),
    "isrc": ("TSRC", None, None),
    "organization": ("TPUB", None, None),
    "bpm": ("TBPM", "tmpo", None),
    "compilation": ("TCMP", "cpil", None),
}
MP4_FREEFORM = "----:com.apple.iTunes:"
MASK_TAG = "waveformatextensible_channel_mask"
PICTURE_TAG = "metadata_block_picture"
# Facts about one encoding of the samples, which are false for the next.
ENCODING_TAGS = ("itunsmpb", "encoding params")
_ENCODING_CHUNKS = (b"fmt ", b"data", b"fact", b"ds64", b"PEAK", b"MD5 ", b"levl", b"JUNK", b"FLLR", b"PAD ")
_AIFF_TEXT = {b"NAME": "title", b"AUTH": "artist", b"ANNO": "comment", b"(c) ": "copyright"}


@dataclasses.dataclass
class Metadata:
    tags: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """By the lower-case names of Vorbis comments."""
    pictures: list[flac.Picture] = dataclasses.field(default_factory=list)
    chunks: list[tuple[bytes, bytes]] = dataclasses.field(default_factory=list)
    """The names and contents of WAV chunks."""
    native: Any = None
    """The tags as mutagen read them, which go whole into a container that uses the same kind."""
    channel_mask: int = 0
    flac_blocks: list[flac.MetadataBlock] = dataclasses.field(default_factory=list)
    """The cue sheet and other programs' blocks, which only FLAC has a place for."""

    def move(self, cuts: Cuts, rate: int) -> None:
        """Make all that points at a time point at the same audio after the cuts."""
        chunks = [chunk for chunk in self.chunks if chunk[0] not in OVERVIEWS]
        self.chunks = list(zip([name for name, _ in chunks], moved_chunks(chunks, cuts, rate), strict=True))
        self.tags |= moved_comments(self.tags, cuts, rate)
        if isinstance(self.native, id3.ID3):
            move_id3_chapters(self.native, cuts, rate)
        for sheet in (block for block in self.flac_blocks if isinstance(block, flac.CueSheet)):
            sheet.compact_disc = False  # whose offsets would have to be whole sectors
            for track in sheet.tracks:
                track.indexes = [
                    flac.CueSheetTrackIndex(number, cuts.shortened(track.start_offset, offset))
                    for number, offset in track.indexes
                ]
                track.start_offset = cuts.moved(track.start_offset)

    def add(self, name: str, values: Iterable[object]) -> None:
        """Set a tag, unless a richer source already has."""
        texts = [str(value) for value in values if str(value)]
        if texts and name.lower() not in ENCODING_TAGS:
            self.tags.setdefault(name.lower(), texts)

    def add_picture(self, data: bytes, mime: str = "", kind: int = 3, description: str = "") -> None:
        picture = flac.Picture()
        picture.data, picture.type, picture.desc = data, int(kind), description
        picture.mime = mime or ("image/png" if data.startswith(b"\x89PNG") else "image/jpeg")
        self.pictures.append(picture)


def read_metadata(recording: Recording) -> Metadata:
    speakers = recording.speakers()
    metadata = Metadata(channel_mask=recording.channel_mask or (speakers != STEREO) * mask_of(speakers))
    try:
        if recording.container in ("wav", "aiff"):
            _read_chunks(recording.path, metadata)
        else:
            _read_tags(recording.path, metadata)
    except (mutagen.MutagenError, ValueError) as error:
        warnings.warn(f"the tags of {recording.path} are damaged and not all copied: {error}", stacklevel=2)
    metadata.tags.pop(MASK_TAG, None)
    for name, content in metadata.chunks:
        if name == b"LIST" and content[:4] == b"INFO":
            info = dict(unpack_list(content))
            for tag, (_, _, key) in TAG_NAMES.items():
                metadata.add(tag, [chunk_text(info.get(key or b"", b""))])
    return metadata


def _read_chunks(path: Path, metadata: Metadata) -> None:
    with open(path, "rb") as file:
        contents = read_chunks(file)
        if contents is None:
            return
        tag = contents.find(b"id3 ") or contents.find(b"ID3 ")
        for chunk in contents.chunks:
            if contents.order == "<" and chunk != tag and chunk.name not in _ENCODING_CHUNKS:
                metadata.chunks.append((chunk.name, chunk.read(file)))
        if tag:
            _from_id3(id3.ID3(io.BytesIO(tag.read(file))), metadata)
        for name, tag_name in _AIFF_TEXT.items():
            metadata.add(
                tag_name, [chunk_text(each.read(file)) for each in contents.chunks if each.name == name]
            )


def _read_tags(path: Path, metadata: Metadata) -> None:
    tagged = mutagen.File(path)
    if isinstance(tagged, flac.FLAC):
        metadata.pictures += tagged.pictures
        for block in tagged.metadata_blocks:
            if block.code == APPLICATION and block.data[:4] == b"riff":
                name, size = block.data[4:8], int.from_bytes(block.data[8:12], "little")
                if name not in (b"RIFF", b"RF64", b"id3 ", b"ID3 ", *_ENCODING_CHUNKS):
                    metadata.chunks.append((name, block.data[12 : 12 + size]))
            elif block.code in (APPLICATION, CUESHEET):
                metadata.flac_blocks.append(block)
    tags = None if tagged is None else tagged.tags
    if isinstance(tags, id3.ID3):
        _from_id3(tags, metadata)
    elif isinstance(tags, mp4.MP4Tags):
        _from_mp4(tags, metadata)
    elif isinstance(tags, apev2.APEv2):
        _from_ape(tags, metadata)
    elif tags is not None:
        for name, values in tags.as_dict().items():
            if name == PICTURE_TAG:
                metadata.pictures += [flac.Picture(base64.b64decode(value)) for value in values]
            else:
                metadata.add({"author": "artist"}.get(name.lower(), name.removeprefix("WM/")), _texts(values))


def _texts(values: Iterable[Any]) -> list[str]:
    """The values that are text; WMA wraps them, and has binary ones too."""
    return [text for value in values if isinstance(text := getattr(value, "value", value), str)]


def _from_id3(tags: id3.ID3, metadata: Metadata) -> None:
    metadata.native = tags
    names = {frame: name for name, (frame, _, _) in TAG_NAMES.items()}
    for frame in tags.values():
        if frame.FrameID == "APIC":
            metadata.add_picture(frame.data, frame.mime, frame.type, frame.desc)
        elif frame.FrameID == "USLT":
            metadata.add("lyrics", [frame.text])
        elif frame.FrameID.startswith(("T", "COMM")) and frame.FrameID != "TLEN" and hasattr(frame, "text"):
            metadata.add(getattr(frame, "desc", "") or names.get(frame.FrameID, frame.FrameID), frame.text)


def _from_mp4(tags: mp4.MP4Tags, metadata: Metadata) -> None:
    metadata.native = tags
    names = {atom: name for name, (_, atom, _) in TAG_NAMES.items()}
    for atom, values in tags.items():
        if atom == "covr":
            for cover in values:
                metadata.add_picture(bytes(cover))
        elif atom in ("trkn", "disk"):
            metadata.add(names[atom], [f"{number}/{total}" if total else number for number, total in values])
        elif atom.startswith("----"):
            texts = [value for value in values if value.dataformat == mp4.AtomDataType.UTF8]
            metadata.add(atom.split(":", 2)[2], [text.decode(errors="replace") for text in texts])
        elif atom in names:
            metadata.add(names[atom], [int(values)] if isinstance(values, bool) else values)


def _from_ape(tags: apev2.APEv2, metadata: Metadata) -> None:
    names = {"year": "date", "track": "tracknumber", "disc": "discnumber", "album artist": "albumartist"}
    for name, value in tags.items():
        if value.kind == apev2.TEXT:
            metadata.add(names.get(name.lower(), name), list(value))
        elif name.lower().startswith("cover art"):
            metadata.add_picture(value.value.partition(b"\0")[2])
