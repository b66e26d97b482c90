"""The shards of a prepared data set: ArrayRecord files of mono audio, in records of one size.

A record is a CRC-32 of the rest, its number, a float32 gain, and `RECORD_FRAMES` 16-bit samples, all
little-endian. A gain of NaN marks audio that was damaged in the source.
"""

import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorstore
from jaxtyping import Float

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.storage.buckets import cause_of, kvstore_spec

RECORD_FRAMES = 8192
RECORD = np.dtype([("crc", "<u4"), ("number", "<u4"), ("gain", "<f4"), ("samples", "<i2", RECORD_FRAMES)])

# ArrayRecord's container, Riegeli, puts a header at every multiple of this many bytes.
_BLOCK_BYTES, _BLOCK_HEADER_BYTES = 1 << 16, 24
_RETRIES = 10  # With TensorStore's growing pauses, these outlast an outage of about three minutes.


class ShardError(InputError):
    """A shard cannot be read. Unlike a damaged recording, that ends the run."""


class Placement(NamedTuple):
    """Where a shard's records lie, in bytes and not counting the blocks' headers."""

    first: int
    stride: int


def encode_record(number: int, samples: Float[np.ndarray, " _frames"]) -> bytes:
    """The gain is a power of two, so 16-bit audio is kept exactly, and quiet audio keeps 16 bits."""
    record = np.zeros((), RECORD)
    record["number"], record["gain"] = number, np.nan
    if np.isfinite(samples).all():
        peak = max(float(samples.max()) / 32767, float(samples.min()) / -32768, 2.0**-100)
        record["gain"] = gain = 2.0 ** math.ceil(math.log2(peak))
        record["samples"][: len(samples)] = np.rint(samples / gain)
    record["crc"] = zlib.crc32(record.tobytes()[4:])
    return record.tobytes()


def placement_in(path: Path) -> Placement:
    """Find a new shard's first two records, and check that its last lies where those say."""
    from array_record.python.array_record_module import ArrayRecordReader

    reader = ArrayRecordReader(str(path), "readahead_buffer_size:0,max_parallelism:0")
    count = reader.num_records()
    records = reader.read([0, min(1, count - 1), count - 1])
    reader.close()
    with open(path, "rb") as file:
        head = _without_block_headers(file.read(2 * _BLOCK_BYTES), 0)
        first, second = map(head.find, records[:2])
        placement = Placement(first, max(second - first, RECORD.itemsize))
        start, stop = _byte_range(placement, count - 1, count)
        file.seek(max(start, 0))
        if _without_block_headers(file.read(stop - start), start) != records[2]:
            raise InputError(
                "this version of array-record lays records out in a new way; upgrade cqtdiff-jax"
            )
    return placement


class ShardReader:
    """Reads a stretch of a shard with one request for its bytes. Threads may share it.

    ArrayRecord's own reader would need a connection and the index for each shard, and a request for each
    record. Records of one size need neither.
    """

    def __init__(self, dataset: Path, placements: dict[Path, Placement]) -> None:
        self._dataset, self._placements = dataset, placements
        spec = kvstore_spec(dataset) | {"context": {"gcs_request_retries": {"max_retries": _RETRIES}}}
        self._store: Any = tensorstore.KvStore.open(spec).result()

    def read(self, shard: Path, start: int, stop: int) -> Float[np.ndarray, " frames"]:
        first, last = start // RECORD_FRAMES, -(-stop // RECORD_FRAMES)
        placement, name = self._placements[shard], f"{self._dataset}/{shard.as_posix()}"
        offset, end = _byte_range(placement, first, last)
        damaged = ShardError(
            f"{name} is damaged; copy it again, or delete it and run `cqtdiff prepare` again"
        )
        try:
            found = self._store.read(shard.as_posix(), byte_range=slice(offset, end)).result()
        except (ValueError, OSError) as error:  # as TensorStore reports every failure
            if "OUT_OF_RANGE" in str(error):
                raise damaged from None
            raise ShardError(
                f"cannot read {name} ({cause_of(error)}); check the network and the permissions, "
                "and run the same command to resume"
            ) from error
        if found.state != "value":
            raise ShardError(f"{name} is missing; copy the whole data set, or run `cqtdiff prepare` again")
        if len(content := found.value) != end - offset:
            raise damaged
        content = _without_block_headers(content, offset)
        records = np.ndarray(last - first, RECORD, content, strides=placement.stride)
        bodies = (
            memoryview(content)[n * placement.stride :][4 : RECORD.itemsize] for n in range(last - first)
        )
        checks = list(zip(map(zlib.crc32, bodies), range(first, last), strict=True))
        if checks != records[["crc", "number"]].tolist():
            raise damaged
        audio = np.multiply(records["samples"], records["gain"][:, None], dtype=np.float32)
        return audio.ravel()[start - first * RECORD_FRAMES :][: stop - start]


def _byte_range(placement: Placement, first: int, last: int) -> tuple[int, int]:
    """Of the records from `first` up to `last`, in the file."""

    def in_file(place: int) -> int:
        return place + _BLOCK_HEADER_BYTES * (place // (_BLOCK_BYTES - _BLOCK_HEADER_BYTES) + 1)

    start, final = (placement.first + number * placement.stride for number in (first, last - 1))
    return in_file(start), in_file(final + RECORD.itemsize - 1) + 1


def _without_block_headers(content: bytes, offset: int) -> bytes:
    """`content` starts at `offset` in its file."""
    view, blocks = memoryview(content), range(-(offset % _BLOCK_BYTES), len(content), _BLOCK_BYTES)
    return b"".join(view[max(block + _BLOCK_HEADER_BYTES, 0) : block + _BLOCK_BYTES] for block in blocks)
