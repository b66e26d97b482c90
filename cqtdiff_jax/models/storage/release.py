"""The authors' checkpoints as our models: their names, layouts and settings."""

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig
from cqtdiff_jax.models.model import Model
from cqtdiff_jax.models.storage.limits import brief, stored_config
from cqtdiff_jax.models.storage.native import assemble
from cqtdiff_jax.models.storage.torch_file import open_torch_file, plain, tensors_of

_RESAMPLING_FILTERS = ("downsamplerT.kernel", "upsamplerT.kernel")
_RENAMES = (
    (r"^embedding\.RFF_freq", "embedding.frequencies"),
    (r"^embedding\.MLP\.", "embedding.linear_"),
    (r"^downs\.(\d+)\.0", r"down_\1_in"),
    (r"^downs\.(\d+)\.1", r"down_\1_pyramid"),
    (r"^downs\.(\d+)\.2", r"down_\1"),
    (r"^middle\.0\.0", "middle_out"),
    (r"^middle\.0\.1", "middle"),
    (r"^(up_\d+)\.0", r"\1_out"),
    (r"^(up_\d+)\.1", r"\1"),
    (r"\.H\.(\d+)", r".layer_\1.conv"),
    (r"\.norm\.(\d+)", r".layer_\1"),
    (r"\.(affine|gate)\.(\d+)", r".layer_\2.\1"),
    (r"\.(affine|gate)2", r".attention.\1"),
    (r"\.(norm2|attn_block)", ".attention"),
    (r"\.res_conv", ".shortcut"),
    (r"\.weight$", ".kernel"),
    (r"\.", "/"),
)
# What no tensor shows, for the two published models, by their octaves and bins.
_PUBLISHED = {(8, 64): (44100, 184184), (7, 64): (22050, 184184)}


def read_release(path: Path) -> Model:
    """The EMA weights of a checkpoint that the authors' code wrote. No other tensor is read."""
    with open_torch_file(path) as saved:
        ema = saved.get("ema") if isinstance(saved, dict) else None
        if not isinstance(ema, dict) or "downs.0.1.weight" not in ema:
            raise InputError(
                f"{path} has no `ema` weights of CQT-Diff+; give a checkpoint from the authors' code"
            )
        tensors = tensors_of(ema, path)
        config = infer_config({key: t.shape for key, t in tensors.items()}, plain(saved.get("args")), path)
        converted = dict(
            convert(key, tensor.read(), config.octaves)
            for key, tensor in tensors.items()
            if key not in _RESAMPLING_FILTERS
        )
    return assemble(converted, config, path)


def convert(key: str, weight: np.ndarray, octaves: int) -> tuple[str, np.ndarray]:
    """One of the release's weights under our name and in our layout."""
    name = re.sub(r"^ups\.(\d+)", lambda match: f"up_{octaves - 1 - int(match[1])}", key)
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)
    if not name.endswith("kernel"):
        return name, weight.reshape(-1)
    if weight.shape[2:] == (5, 3):
        return name, weight.transpose(2, 3, 1, 0)
    return name, weight.reshape(len(weight), -1).T


def infer_config(shapes: Mapping[str, tuple[int, ...]], args: Any, path: Path) -> ModelConfig:
    """The network's shape from its tensors, and the rest from `args`."""

    def count(pattern: str) -> int:
        return sum(bool(re.fullmatch(pattern, key)) for key in shapes)

    def setting(dotted: str) -> Any:
        value = _look_up(args, dotted)
        return value if isinstance(value, int | float) else None

    octaves = count(r"downs\.\d+\.1\.weight")
    blocks = [*(f"downs.{level}.2" for level in range(octaves)), "middle.0.1"]
    attention = [f"{block}.attn_block.qk.weight" in shapes for block in blocks]
    heads, bins = 8, setting("network.cqt.bins_per_oct")
    if any(attention):
        level = attention.index(True)
        heads = shapes[f"{blocks[level]}.attn_block.proj_in.weight"][0]
        bins = shapes[f"{blocks[level]}.attn_block.qk.weight"][1] // (heads * min(level + 1, octaves))

    published = _PUBLISHED.get((octaves, bins), (None, None))
    given = (setting("exp.sample_rate"), setting("exp.audio_len"))
    sample_rate, length = (own or usual for own, usual in zip(given, published, strict=True))
    needed = {"exp.sample_rate": sample_rate, "exp.audio_len": length, "network.cqt.bins_per_oct": bins}
    if missing := [name for name, value in needed.items() if value is None]:
        raise InputError(
            f"{path} lacks {' and '.join(missing)}, which no tensor shows; add that to its `args`"
        )
    if None in given:
        warnings.warn(f"{path} gives no rate or length; taking the published {published}", stacklevel=2)
    if (window := _look_up(args, "network.cqt.window")) not in (None, "kaiser"):
        raise InputError(
            f"{path} uses a {brief(window)!r} CQT window; only the paper's 'kaiser' is implemented"
        )

    beta = setting("network.cqt.beta")
    return stored_config(
        {
            "sample_rate": sample_rate,
            "length": length,
            "octaves": octaves,
            "bins_per_octave": bins,
            "kaiser_beta": ModelConfig.kaiser_beta if beta is None else beta,
            "widths": [shapes[f"downs.{level}.1.weight"][0] for level in range(octaves)],
            "layers": [count(rf"downs\.{level}\.2\.H\.\d+\.weight") for level in range(octaves)],
            "attention": attention,
            "heads": heads,
            "embedding_size": shapes["embedding.MLP.2.weight"][0],
            "sigma_data": setting("diff_params.sigma_data") or ModelConfig.sigma_data,
        },
        path,
        len(shapes),
    )


def _look_up(args: Any, dotted: str) -> Any:
    """A value in `args`, following OmegaConf's ${a.b} references; None if it is not there."""
    value = args
    for key in dotted.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    reference = re.fullmatch(r"\$\{([\w.]+)\}", value) if isinstance(value, str) else None
    return _look_up(args, reference[1]) if reference else value
