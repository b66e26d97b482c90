"""Paths that may be in a Google Cloud Storage bucket. etils and gcsfs reach it, as they do for Orbax."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

from cqtdiff_jax.errors import InputError

_URL = re.compile(r"\w{2,}://|gs:[/\\]")  # pathlib drops one of the two slashes


def is_url(path: str | os.PathLike[str]) -> bool:
    return bool(_URL.match(os.fspath(path)))


def locate(path: str | os.PathLike[str]) -> Path:
    """`path` itself, or for a gs:// URL an object with the methods of a `Path`."""
    if not is_url(path):
        return Path(path)
    scheme, _, rest = os.fspath(path).replace("\\", "/").partition(":")
    if scheme != "gs" or "/" not in rest.strip("/"):
        raise InputError(f"cannot use {path}; give a path on this machine, or gs://BUCKET/NAME")
    # Where TensorFlow is installed etils would use it, and we could not tell its outages from damage.
    os.environ["EPATH_USE_TF"] = "0"
    import fsspec
    from etils import epath

    # etils remembers its choice from the first path that it used, even a local one.
    getattr(getattr(epath.gpath, "_is_tf_installed", None), "cache_clear", lambda: None)()
    # TensorStore and other machines write there too, so a listing that gcsfs remembered would be stale.
    fsspec.config.conf.setdefault("gcs", {})["use_listings_cache"] = False
    return cast(Path, epath.Path(f"gs://{rest.strip('/')}"))


def kvstore_spec(folder: Path) -> dict[str, Any]:
    """A folder, on this machine or in a bucket, as TensorStore names it."""
    if not is_url(folder):
        return {"driver": "file", "path": f"{folder.absolute().as_posix()}/"}
    bucket, _, name = str(folder).removeprefix("gs://").partition("/")
    return {"driver": "gcs", "bucket": bucket, "path": f"{name}/"}


def is_out_of_reach(error: BaseException) -> bool:
    """Whether `error` tells of the network or of permissions, and so nothing of the files themselves."""
    statuses = "UNAVAILABLE|DEADLINE_EXCEEDED|ABORTED|PERMISSION_DENIED|UNAUTHENTICATED|Forbidden"
    return (
        isinstance(error, ConnectionError | TimeoutError | PermissionError)
        or type(error).__module__.startswith(("aiohttp", "gcsfs", "google", "requests"))
        or bool(re.search(rf"\b({statuses}):", str(error)))
        or (error.__cause__ is not None and is_out_of_reach(error.__cause__))
    )


@contextlib.contextmanager
def reaching(path: Path) -> Iterator[None]:
    """Turn the many errors of a bucket's clients into one that names the fix."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not is_url(path) or not is_out_of_reach(error):
            raise
        raise unreachable(path, error) from error


def unreachable(path: Path, error: BaseException) -> InputError:
    return InputError(
        f"cannot reach {path} ({cause_of(error)}); check the bucket's name, the network, and that this "
        "machine may read and write the bucket's objects"
    )


def cause_of(error: BaseException) -> str:
    """The start of a library's error, whose whole text may fill a screen."""
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0][:100]}"
