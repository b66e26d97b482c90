"""Writing files so that a reader sees all of one or none of it, and so that no recording is lost."""

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from cqtdiff_jax.errors import InputError

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".bwf", ".rf64", ".w64", ".aif", ".aiff", ".aifc", ".caf", ".au", ".snd"}
    | {".flac", ".m4a", ".m4b", ".wv", ".ape", ".tta", ".mka"}
    | {".mp3", ".mp2", ".aac", ".ac3", ".ogg", ".oga", ".opus", ".wma"}
)
VIDEO_SUFFIXES = frozenset({".mp4", ".m4v", ".mov", ".mkv", ".webm", ".ts", ".m2ts", ".mts"})
RECORDING_SUFFIXES = AUDIO_SUFFIXES | VIDEO_SUFFIXES
"""The recordings that can be read."""
_UNREAD_SUFFIXES = frozenset({".raw", ".pcm", ".sd2", ".dsf", ".dff", ".amr", ".avi", ".mpg", ".mxf", ".wmv"})

_HEAD_BYTES = 1 << 16
_RECORDING_HEAD = re.compile(
    rb"(RIFF|RIFX|RF64|BW64|FORM)....(WAVE|AVI |AIF)|riff\.|caff\0|\.snd\0|fLaC[\0\x80]|OggS\0|ID3[\2-\4]"
    rb"|\x1aE\xdf\xa3|....(ftyp|moov|mdat)",
    re.DOTALL,
)
# Pictures, PDF, ZIP (which holds NumPy's and PyTorch's files), NumPy, safetensors, and text in UTF-16.
_BINARY_SIDE_FILE_HEAD = re.compile(
    rb"\x89PNG|\xff\xd8\xff|%PDF|PK\x03\x04|\x93NUMPY|....\0{4}\{|\xff\xfe(.\0){4}|\xfe\xff(\0.){4}",
    re.DOTALL,
)
_NOT_TEXT = re.compile(rb"[\0-\x08\x0e-\x19]")


def refuse_existing(path: str | os.PathLike[str], overwrite: bool = False, *, audio: bool = False) -> None:
    """Stop before any work is done if `path` could not be written without losing something.

    Only `audio` may replace a recording. Any other output, such as a report, replaces only text, a picture
    or a model, since other bytes may be samples without a header.
    """
    path = Path(path)
    head = _refuse_irreplaceable(path, audio)
    if not audio and _NOT_TEXT.search(head) and not _BINARY_SIDE_FILE_HEAD.match(head):
        raise InputError(f"{path} holds data that may be audio, which is never replaced; choose another name")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists; choose another name, or pass --overwrite")
    parent = next(folder for folder in path.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"cannot write {path}: {parent} is not a writable folder; choose another place")


def _refuse_irreplaceable(path: Path, audio: bool) -> bytes:
    """Refuse what no flag may replace, and return the first bytes of a file that is not replaced by audio."""
    if not os.path.exists(path):
        return b""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    # /dev/stdout is a link, which leads to a regular file when the shell has redirected it.
    if not path.is_file() or os.path.dirname(os.path.abspath(path)) in ("/dev", "/dev/fd"):
        raise InputError(f"{path} is a pipe or a device, which is never replaced; give a file name")
    if audio:
        return b""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    named_so = path.suffix.lower() in RECORDING_SUFFIXES | _UNREAD_SUFFIXES
    if named_so or (_RECORDING_HEAD.match(head) and _NOT_TEXT.search(head)):
        raise InputError(
            f"{path} is a recording, which is never replaced by a file of another kind; choose another name"
        )
    return head


def put_in_place(written: Path, path: Path, *, audio: bool = False) -> None:
    """Give a finished file its name. It takes the permissions and the owner of a file that it replaces."""
    _refuse_irreplaceable(path, audio)
    if os.path.exists(path):
        old = path.stat()
        for owner in (-1, old.st_uid):  # Anyone may keep a group of their own, but only root keeps an owner.
            with contextlib.suppress(OSError, AttributeError):
                os.chown(written, owner, old.st_gid)
        with contextlib.suppress(OSError):  # FAT and some network file systems have no permissions.
            os.chmod(written, stat.S_IMODE(old.st_mode))
    os.replace(written, path)


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str], *, audio: bool = False) -> Iterator[Path]:
    """Yield a hidden name beside `path`; what is written there replaces `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:50]}.{os.urandom(4).hex()}.partial")
    try:
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        put_in_place(partial, path, audio=audio)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Replace `path` with `text` in UTF-8, atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")
