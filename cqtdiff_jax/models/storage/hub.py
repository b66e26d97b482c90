"""The authors' published models: downloaded from Hugging Face, and converted once."""

import contextlib
import sys
from pathlib import Path

from cqtdiff_jax.cache import cache_folder, writable_cache
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.models.storage.native import read_native, save_model

REPOSITORY = "Eloimoliner/audio-inpainting-diffusion"
FILES = {"musicnet": "musicnet_44k_4s-560000.pt", "maestro": "maestro_22k_8s-750000.pt"}


def read_published(name: str) -> Model:
    converted = cache_folder() / "models" / f"{Path(FILES[name]).stem}.safetensors"
    if converted.exists():
        with contextlib.suppress(InputError):  # A damaged one is converted again.
            return read_native(converted)

    from cqtdiff_jax.models.storage.release import read_release

    model = read_release(_download(name))
    if writable_cache("models"):
        converted.unlink(missing_ok=True)
        save_model(model, converted)
    return model


def _download(name: str) -> Path:
    import huggingface_hub

    print(f"Fetching {FILES[name]} (3 to 4 GB, once) from huggingface.co/{REPOSITORY}", file=sys.stderr)
    try:
        return Path(huggingface_hub.hf_hub_download(REPOSITORY, FILES[name]))
    except Exception as error:  # The client's HTTP errors share no base class.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(
            f"could not download {FILES[name]} ({cause}); fetch it from huggingface.co/{REPOSITORY} "
            "and give its path as the model"
        ) from error
