"""Running every check on every host, and writing what they found as Markdown for a bug tracker."""

import collections
import contextlib
import functools
import os
import platform
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax

from cqtdiff_jax.accelerators import compiler_options, resolve_dtype
from cqtdiff_jax.check import comparisons, timing
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models import Model
from cqtdiff_jax.network.tuned.convolution import DEFAULTS, FORMULATIONS
from cqtdiff_jax.training import hosts
from cqtdiff_jax.training.checkpoints import try_save

# Relative errors. Products that were rounded to TF32 or bfloat16 exceed float32's.
TOLERANCES = {"float32": 2e-4, "bfloat16": 0.15}
_AS_FAST = 1.05  # A formulation within this factor of the fastest counts as its equal.
_BACK_ENDS = ("libtpu", "jax-cuda12-plugin", "jax-cuda13-plugin", "nvidia-cudnn-cu12", "nvidia-cudnn-cu13")
_PACKAGES = ("cqtdiff-jax", "jax", "jaxlib", *_BACK_ENDS, "flax")
_SETTINGS = ("CQTDIFF_CONVOLUTION", "JAX_PLATFORMS", "XLA_FLAGS", "LIBTPU_INIT_ARGS", "NVIDIA_TF32_OVERRIDE")

Row = tuple[str, bool, str]
"""What was checked, whether it passed, and what was found."""


def check(dtype: str, workdir: str | None, progress: Callable[[str], None]) -> tuple[str, bool]:
    """The report, and whether all results were right. Every host calls this, and gets the same verdict."""
    with hosts.failing_together():
        chosen, dtype = Model({}, comparisons.NETWORK).convolution, resolve_dtype(dtype)
    hosts.require_same("--dtype", dtype)
    checks: list[tuple[str, str, Callable[[], comparisons.Errors]]] = [
        ("All-reduce", "float32", comparisons.all_reduce),
        ("CQT", "float32", comparisons.transform),
        *(
            ("Network", d, functools.partial(comparisons.network, d))
            for d in dict.fromkeys(["float32", dtype])
        ),
    ]
    rows: list[Row] = []
    for name, arithmetic, compare in checks:
        progress(f"{name}, {arithmetic}")
        rows += _over_hosts(hosts.gather(_compared(name, arithmetic, compare)))
    if workdir is not None:
        progress("A save")
        rows += map(tuple, hosts.gather([_saved(workdir)] if hosts.is_first() else [])[0])
    progress("The convolution's formulations")
    speeds = _speeds(chosen, dtype)  # On every host, so that none has to wait.

    failed = [name for name, passed, _ in rows if not passed]
    lines = [
        f"## cqtdiff check: {'FAILED' if failed else 'passed'}\n",
        *_machines(),
        "\n| Check | Result | Found |\n|---|---|---|",
        *(f"| {name} | {'ok' if passed else 'FAILED'} | {found} |" for name, passed, found in rows),
        *([] if workdir is not None else ["| Save | not tried | Give --workdir to try one. |"]),
        *speeds,
    ]
    return "\n".join(lines), not failed


def _compared(name: str, dtype: str, compare: Callable[[], comparisons.Errors]) -> dict[str, Any]:
    """Each result's error as a share of its tolerance, and in words."""
    try:
        errors, limit = compare(), TOLERANCES[dtype]
    except jax.errors.JaxRuntimeError as error:
        return {f"{name}, {dtype}": (float("inf"), _cell(error))}
    return {
        f"{part}, {dtype}": (
            error / limit if error >= 0 else float("inf"),  # NaN is the worst.
            f"relative error {error:.1e}, of {limit:.1e} allowed",
        )
        for part, error in errors.items()
    }


def _over_hosts(found: list[dict[str, Any]]) -> list[Row]:
    """The worst host's row for each result."""
    rows: list[Row] = []
    for name in dict.fromkeys(name for results in found for name in results):
        (share, words), host = max((results[name], i) for i, results in enumerate(found) if name in results)
        rows.append((name, share <= 1, f"{words} (process {host})" if len(found) > 1 else words))
    return rows


def _saved(workdir: str) -> Row:
    try:
        return "Save", True, f"written, read back and removed in {try_save(workdir):.1f} s"
    except (InputError, OSError) as error:
        return "Save", False, _cell(error)


def _speeds(chosen: str, dtype: str) -> list[str]:
    default = DEFAULTS.get(jax.local_devices()[0].platform, DEFAULTS["gpu"])
    lines = [f"\n| Convolution, {dtype} | Three layers with their gradients (less is better) |\n|---|---|"]
    seconds = {}
    for name in FORMULATIONS:
        try:
            seconds[name] = timing.time_convolution(name, dtype)
            result = f"{1000 * seconds[name]:.2f} ms"
        except jax.errors.JaxRuntimeError as error:
            result = _cell(error)
        lines.append(f"| {name}{' (the default)' * (name == default)} | {result} |")
    if seconds:
        fastest = min(seconds, key=seconds.__getitem__)
        if seconds.get(default, float("inf")) <= _AS_FAST * seconds[fastest]:
            lines.append(f"\nThe default is the fastest, or within {_AS_FAST - 1:.0%} of it.")
        else:
            lines.append(
                f"\nThe default is not the fastest here. Run this check with CQTDIFF_CONVOLUTION={fastest}, "
                "and keep that setting if it passes and your job gets faster."
            )
    return lines + [f"The network above was checked with {chosen}."] * (chosen != "auto")


def _machines() -> list[str]:
    """One entry for all the hosts that are alike. It names no host, user or path of ours."""
    devices, versions = jax.local_devices(), [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    settings = [f"`{name}={os.environ[name]}`" for name in _SETTINGS if name in os.environ]
    settings += [f"`{name}={value}`" for name, value in compiler_options(devices[0]).items()]
    mine = (
        f"{len(devices)} × {devices[0].device_kind}, on {platform.system()} {platform.machine()} with "
        f"{os.cpu_count()} cores\n  - {', '.join(versions)}\n  - Settings: {', '.join(settings) or 'none'}"
    )
    alike = collections.Counter(hosts.gather(mine))
    return [f"- {count} process{'es' * (count > 1)} with {text}" for text, count in alike.items()]


def _cell(error: Exception) -> str:
    """An error's first line, as text in a table."""
    return "`" + str(error).partition("\n")[0][:300].replace("`", "'").replace("|", "\\|") + "`"
