"""Uncompressed files: read in place, and patched in a byte-for-byte copy."""

import contextlib
import hashlib
import shutil
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.audio.patches import Patch, Patched
from cqtdiff_jax.audio.pcm.chunks import read_chunks
from cqtdiff_jax.audio.pcm.headers import PcmHeader, read_pcm_header
from cqtdiff_jax.audio.pcm.rebuild import has_wrong_total, rebuild
from cqtdiff_jax.audio.recording import Recording, block_ranges, damaged, truncated
from cqtdiff_jax.audio.sample_format import SampleFormat
from cqtdiff_jax.audio.speakers import Speakers
from cqtdiff_jax.errors import InputError


class PcmRecording(Recording):
    def __init__(self, path: Path, header: PcmHeader, sample_format: SampleFormat) -> None:
        super().__init__(path)
        widths = (4, 8) if sample_format.kind == "float" else (1, 2, 3, 4)
        if not header.channels or sample_format.width not in widths:
            raise damaged(path, f"its header gives {header.channels} channels of {sample_format} samples")
        if not header.sample_rate:
            raise damaged(path, "its header gives a sample rate of 0")
        self.container, self.sample_format = header.container, sample_format
        self.sample_rate, self.channels = header.sample_rate, header.channels
        self.channel_mask = header.channel_mask
        self._frame_size = header.channels * sample_format.width
        self.frames = max(header.size, 0) // self._frame_size
        if header.fault:
            self.note_fault(header.fault)
        self._header, self._file = header, open(path, "rb")  # noqa: SIM115

    def speakers(self) -> Speakers:
        if self.container in ("aiff", "caf") and self.channels > 1:
            with open(self.path, "rb") as file:
                contents = read_chunks(file)
            if contents and (contents.find(b"CHAN") or contents.find(b"chan")):
                from cqtdiff_jax.audio.ffmpeg.decoder import (
                    Decoder,  # It knows Apple's many names for layouts.
                )

                with contextlib.suppress(InputError), Decoder(self.path) as decoder:
                    return decoder.track.speakers
        return super().speakers()

    def _read(self, start: int, stop: int) -> Float[np.ndarray, "frames channels"]:
        data = self._bytes(self._file, self._header, start, stop)
        return self.sample_format.decode(data).reshape(-1, self.channels)

    def close(self) -> None:
        self._file.close()

    def copy_patched(self, patched: Patched[Recording], path: Path) -> None:
        """Copy the file to `path`, changing only the patched samples and what cuts or a crash make wrong."""
        with open(self.path, "rb") as source:
            if patched.cuts or self.unfinished or has_wrong_total(source):
                rebuild(source, self._header, self._frame_size, patched.cuts, path)
            else:
                shutil.copyfile(self.path, path)
        with open(path, "rb+") as copy:
            header = read_pcm_header(copy, path)
            if header is None:
                raise damaged(self.path, "it was replaced while it was being read")
            for start, samples, where in patched.placed():
                copy.seek(offset := header.offset + start * self._frame_size)
                raw = np.frombuffer(copy.read(len(samples) * self._frame_size), np.uint8)
                raw = raw.reshape(*samples.shape, self.sample_format.width).copy()
                raw[where] = self.sample_format.encode(samples[where])
                copy.seek(offset)
                copy.write(raw.tobytes())
            if (patched.patches or patched.cuts) and self.container in ("wav", "aiff"):
                self._update_summaries(copy, header, patched.placed())

    def _bytes(self, file: BinaryIO, header: PcmHeader, start: int, stop: int) -> bytes:
        file.seek(header.offset + start * self._frame_size)
        data = file.read((stop - start) * self._frame_size)
        if len(data) < (stop - start) * self._frame_size:
            raise truncated(self.path, "it became shorter while it was being read")
        return data

    def _md5(self, file: BinaryIO, header: PcmHeader) -> bytes:
        md5 = hashlib.md5(usedforsecurity=False)
        for start, stop in block_ranges(header.size // self._frame_size, self.channels):
            with self._lock:
                md5.update(self._bytes(file, header, start, stop))
        return md5.digest()

    def _update_summaries(self, copy: BinaryIO, header: PcmHeader, patches: Iterable[Patch]) -> None:
        """Two chunks describe the samples: an archive's checksum, and the peaks that players scale by."""
        contents = read_chunks(copy)
        if contents and (chunk := contents.find(b"MD5 ")) and chunk.size == 16:
            # Programs differ in its byte order. One that was already wrong is left as evidence.
            stored, old, new = chunk.read(copy), self._md5(self._file, self._header), self._md5(copy, header)
            copy.seek(chunk.offset)
            copy.write({old: new, old[::-1]: new[::-1]}.get(stored, stored))
        if contents and (chunk := contents.find(b"PEAK")) and len(chunk.read(copy)) == 8 + 8 * self.channels:
            entry = struct.Struct(f"{contents.order}fI")
            peaks = list(entry.iter_unpack(chunk.read(copy)[8:]))
            for start, samples, where in patches:
                for channel, size in enumerate(np.abs(np.where(where, samples, 0)).T):
                    if size.max() > peaks[channel][0]:
                        peaks[channel] = (size.max(), (start + size.argmax()) % 2**32)
            copy.seek(chunk.offset + 8)
            copy.write(b"".join(entry.pack(*peak) for peak in peaks))
