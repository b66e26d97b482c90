"""Putting metadata into a newly encoded file."""

import base64
import contextlib
import io
import re
import warnings
from pathlib import Path

from mutagen import aiff, flac, id3, mp3, mp4, oggopus, oggvorbis

from cqtdiff_jax.audio.flac.header import APPLICATION
from cqtdiff_jax.audio.pcm.chunks import pack_chunk
from cqtdiff_jax.audio.tags.metadata import (
    ENCODING_TAGS,
    MASK_TAG,
    MP4_FREEFORM,
    PICTURE_TAG,
    TAG_NAMES,
    Metadata,
)

_LARGEST_FLAC_BLOCK = 2**24 - 1


class _ApplicationBlock(flac.MetadataBlock):
    code = APPLICATION


def wave_chunks(metadata: Metadata) -> list[bytes]:
    """The chunks that carry `metadata` in a WAV file. Some programs read only INFO, and others only ID3."""
    chunks = [pack_chunk(name, content) for name, content in metadata.chunks]
    if not any(name == b"LIST" and content[:4] == b"INFO" for name, content in metadata.chunks):
        info = b"".join(
            pack_chunk(key, "; ".join(metadata.tags[name]).encode() + b"\0")
            for name, (_, _, key) in TAG_NAMES.items()
            if key and name in metadata.tags
        )
        chunks += [pack_chunk(b"LIST", b"INFO" + info)] if info else []
    if metadata.tags or metadata.pictures or metadata.native:
        tags, content = id3.ID3(), io.BytesIO()
        _fill_id3(tags, metadata)
        tags.save(content, padding=lambda _: 0)
        chunks.append(pack_chunk(b"id3 ", content.getvalue()))
    return chunks


def add_tags(path: Path, codec: str, metadata: Metadata, wave_header: list[bytes]) -> None:
    """Tag a file that is not WAV. `wave_header` is what would come before its samples if it were."""
    if metadata == Metadata():
        return
    kinds = {
        "aiff": (aiff.AIFF, _fill_id3),
        "mp3": (mp3.MP3, _fill_id3),
        "flac": (flac.FLAC, _fill_comments),
        "vorbis": (oggvorbis.OggVorbis, _fill_comments),
        "opus": (oggopus.OggOpus, _fill_comments),
        "alac": (mp4.MP4, _fill_mp4),
        "aac": (mp4.MP4, _fill_mp4),
    }
    if codec not in kinds:
        return
    kind, fill = kinds[codec]
    tagged = kind(path)
    if tagged.tags is None:
        tagged.add_tags()
    fill(tagged.tags, metadata)  # type: ignore[operator]
    if isinstance(tagged, flac.FLAC):
        _add_flac_blocks(tagged, metadata, wave_header)
    elif fill is _fill_comments and metadata.pictures:
        tagged[PICTURE_TAG] = [base64.b64encode(picture.write()).decode() for picture in metadata.pictures]
    tagged.save()


def _fill_id3(tags: id3.ID3, metadata: Metadata) -> None:
    if isinstance(metadata.native, id3.ID3):
        for frame in metadata.native.values():
            if getattr(frame, "desc", "").lower() not in ENCODING_TAGS:
                tags.add(frame)
        return
    utf8 = id3.Encoding.UTF8
    for name, values in metadata.tags.items():
        frame_name = TAG_NAMES.get(name, (None,))[0]
        if frame_name == "USLT":
            tags.add(id3.USLT(encoding=utf8, text="\n".join(values)))
        elif frame_name and (frame_name != "TDRC" or all(str(id3.ID3TimeStamp(v)) for v in values)):
            tags.add(id3.Frames[frame_name](encoding=utf8, text=values))
        else:
            tags.add(id3.TXXX(encoding=utf8, desc=name.upper(), text=values))
    for picture in metadata.pictures:
        description = picture.desc
        while f"APIC:{description}" in tags:  # ID3 tells pictures apart by their descriptions
            description += " "
        tags.add(id3.APIC(utf8, picture.mime, picture.type, description, picture.data))


def _fill_comments(tags: flac.VCFLACDict, metadata: Metadata) -> None:
    for name, values in metadata.tags.items():
        tags[re.sub(r"[^ -<>-}]", "_", name.upper()) or "_"] = values  # names are ASCII without "="


def _add_flac_blocks(tagged: flac.FLAC, metadata: Metadata, wave_header: list[bytes]) -> None:
    if metadata.channel_mask:
        tagged[MASK_TAG.upper()] = f"0x{metadata.channel_mask:04X}"
    blocks: list[flac.MetadataBlock] = [*metadata.pictures, *metadata.flac_blocks]
    for piece in wave_header if metadata.chunks else ():  # as `flac --keep-foreign-metadata` stores them
        blocks.append(_ApplicationBlock(b"riff" + piece))
    for block in blocks:
        if len(block.write()) <= _LARGEST_FLAC_BLOCK:
            tagged.metadata_blocks.append(block)
        else:
            warnings.warn(
                "a picture or chunk of over 16 MB does not fit in FLAC and is left out", stacklevel=2
            )


def _fill_mp4(tags: mp4.MP4Tags, metadata: Metadata) -> None:
    if isinstance(metadata.native, mp4.MP4Tags):
        tags.clear()
        for atom, values in metadata.native.items():
            if atom.lower() != (MP4_FREEFORM + "iTunSMPB").lower():
                tags[atom] = values
        return
    for name, values in metadata.tags.items():
        atom = TAG_NAMES.get(name, (None, None))[1]
        with contextlib.suppress(ValueError):  # text where MP4 wants a number goes in a free-form atom
            if atom:
                tags[atom] = _mp4_value(atom, values)
                continue
        key = name.upper().encode("latin-1", errors="replace").decode("latin-1")
        tags[MP4_FREEFORM + key] = [mp4.MP4FreeForm(value.encode()) for value in values]
    if metadata.pictures:
        png, jpeg = mp4.MP4Cover.FORMAT_PNG, mp4.MP4Cover.FORMAT_JPEG
        tags["covr"] = [
            mp4.MP4Cover(p.data, png if p.mime == "image/png" else jpeg) for p in metadata.pictures
        ]


def _mp4_value(atom: str, values: list[str]) -> object:
    if atom in ("trkn", "disk"):
        number, _, total = values[0].partition("/")
        return [(int(number), int(total or 0))]
    if atom == "cpil":
        return bool(int(values[0]))
    return [int(values[0])] if atom == "tmpo" else values
