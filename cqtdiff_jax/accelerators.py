"""What differs from one kind of device to another, outside the network: compiler options and arithmetic."""

import os
from typing import TYPE_CHECKING, Any

from cqtdiff_jax.errors import InputError

if TYPE_CHECKING:
    import jax

DTYPES = ("auto", "float32", "bfloat16")

# The fast memory that one operation may use. Its code is unrolled over that much, so the compile's time and
# memory grow with it (docs/accelerators.md).
_TPU_OPERATION_KIB = 5120
_FIRST_CUDA_WITH_BFLOAT16 = 8.0  # Ampere's compute capability
_CUDNN_WITHOUT_VOLTA, _FIRST_CUDA_AFTER_VOLTA = (9, 11), 7.5  # That cuDNN has no code for older cards.


def compiler_options(device: "jax.Device") -> dict[str, Any]:
    """XLA's options for the training step and the sampler on `device`. A user's own settings stand."""
    if device.platform == "gpu":
        _require_cudnn_for(device)
    options = {"xla_tpu_scoped_vmem_limit_kib": _TPU_OPERATION_KIB} if device.platform == "tpu" else {}
    return {
        name: value for name, value in options.items() if name not in os.environ.get("LIBTPU_INIT_ARGS", "")
    }


def _require_cudnn_for(device: "jax.Device") -> None:
    capability = str(getattr(device, "compute_capability", "gfx"))
    if capability.startswith("gfx") or float(capability) >= _FIRST_CUDA_AFTER_VOLTA:
        return
    from importlib import metadata

    try:
        version = metadata.version("nvidia-cudnn-cu12")
    except metadata.PackageNotFoundError:  # The user has a cuDNN of their own.
        return
    if tuple(map(int, version.split(".")[:2])) >= _CUDNN_WITHOUT_VOLTA:
        raise InputError(
            f"cuDNN {version} does not run on the {device.device_kind}; install the extra `cuda-legacy`, "
            "or run `pip install 'nvidia-cudnn-cu12<9.11'`"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """JAX raises a `JaxRuntimeError` for that in a program's first call, and a `ValueError` in later ones."""
    said = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError) or (said and isinstance(error, RuntimeError | ValueError))


def resolve_dtype(dtype: str, device: "jax.Device | None" = None) -> str:
    """`dtype` itself, or for "auto" what suits `device`, by default this host's first."""
    if dtype not in DTYPES:
        raise InputError(f"dtype must be 'auto', 'float32' or 'bfloat16', not {dtype!r}")
    if dtype != "auto":
        return dtype
    import jax

    return "bfloat16" if _has_bfloat16(device or jax.local_devices()[0]) else "float32"


def _has_bfloat16(device: "jax.Device") -> bool:
    if device.platform != "gpu":
        return device.platform == "tpu"
    capability = str(getattr(device, "compute_capability", "0"))
    if capability.startswith("gfx"):  # AMD's names; its cards have had bfloat16 since the MI100.
        return capability.startswith(("gfx908", "gfx90a", "gfx94", "gfx95", "gfx11", "gfx12"))
    return float(capability) >= _FIRST_CUDA_WITH_BFLOAT16
