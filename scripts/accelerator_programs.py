"""The training step and the guided sampler, with abstract arguments, at one example a device;
and what can be read from their text.
"""

import collections
import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, ShapeDtypeStruct
from ml_collections import ConfigDict

from cqtdiff_jax import diffusion, inpaint_windows
from cqtdiff_jax.accelerators import resolve_dtype
from cqtdiff_jax.diffusion.kriging import SPECTRA
from cqtdiff_jax.diffusion.samplers import State
from cqtdiff_jax.inference.runner import Problem, sampling_program
from cqtdiff_jax.network.unet import UNet
from cqtdiff_jax.training.examples import make_example
from cqtdiff_jax.training.loader import Share
from cqtdiff_jax.training.start import state_shapes, weightless_model
from cqtdiff_jax.training.step import make_train_step

Program = tuple[Any, tuple[Any, ...]]

_LARGEST_KERNEL = 15 * 256 * 256


def training_step(config: ConfigDict, devices: Sequence[Any]) -> Program:
    passes = config.compute.accumulate or 1
    config = ConfigDict(config.to_dict() | {"batch_size": len(devices) * passes})
    model, rng = weightless_model(config), np.random.default_rng(0)
    share = Share(config.batch_size, local_devices=len(devices), passes=passes)
    example = make_example(rng.normal(0, 0.1, model.length), model.config, config.augment.to_dict(), rng)
    arguments = state_shapes(config), share.stack([example] * config.batch_size), share.places
    shapes = jax.tree.map(lambda leaf: ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    return make_train_step(model, config, devices), shapes


def guided_sampler(config: ConfigDict, devices: Sequence[Any]) -> Program:
    """The program that `inpaint` runs for the paper's sampler: loops around one evaluation."""
    model = weightless_model(config).with_options(dtype=resolve_dtype(config.compute.dtype, devices[0]))
    paper = diffusion.load_variant("paper", model)
    chunk = jax.tree.map(np.float32, paper).replace(sigmas=np.asarray(paper.sigmas[:9], np.float32))
    mesh = jax.sharding.Mesh(np.array(devices), ("batch",))
    x = _abstract(np.zeros((len(devices), model.length), np.float32), mesh, "batch")
    seeds = _abstract(np.zeros(len(devices), np.uint32), mesh, "batch")
    shared = _abstract((model, chunk, np.int32(0), np.int32(0)), mesh)
    state = State(x, x, _abstract(np.float32(0), mesh))
    return sampling_program(mesh, diffusion.time_mask), (*shared, Problem(seeds, x, (x,)), state)


def kriging_window(config: ConfigDict, devices: Sequence[Any]) -> Program:
    """All of `inpaint_windows` with the preset `kriging`, on a sharded batch."""
    model = weightless_model(config).with_options(dtype=resolve_dtype(config.compute.dtype, devices[0]))
    variant = jax.tree.map(np.float32, diffusion.load_variant("kriging", model))
    mesh, shape = jax.sharding.Mesh(np.array(devices), ("batch",)), (len(devices), model.length)
    rows = np.zeros(shape, np.float32), np.zeros(shape, bool), np.zeros(len(devices), np.uint32)
    arguments = _abstract(model, mesh), *_abstract(rows, mesh, "batch"), _abstract(variant, mesh)
    return jax.jit(inpaint_windows), arguments


def three_levels(config: ConfigDict, devices: Sequence[Any]) -> Program:
    """The U-Net's top three levels with two layers a block, forward and all gradients. It compiles sooner."""
    model, mesh = weightless_model(config), jax.sharding.Mesh(np.array(devices[:1]), ("batch",))
    network = UNet(model.config.widths[:3], (2,) * 3, (False,) * 4)
    dtype = resolve_dtype(config.compute.dtype, devices[0])
    octaves = [ShapeDtypeStruct((1, *shape, 2), dtype) for shape in model.recipe.levels()[-3:]]
    c_noise = np.zeros(1, np.float32)

    def with_gradients(params: Any, octaves: list[Array], c_noise: Array, dy: list[Array]) -> Any:
        with model.with_options(dtype=dtype, remat=config.compute.remat)._computing(dtype):
            y, pull_back = jax.vjp(lambda *both: network.apply(*both, c_noise), params, octaves)
        return y, pull_back(dy)

    params = jax.eval_shape(network.init, jax.random.key(0), octaves, c_noise)
    return jax.jit(with_gradients), _abstract((params, octaves, c_noise, octaves), mesh)


def _abstract(tree: Any, mesh: jax.sharding.Mesh, *axes: str) -> Any:
    sharding = jax.NamedSharding(mesh, jax.P(*axes))
    return jax.tree.map(lambda leaf: ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), tree)


def lower(program: Program, platform: str) -> str:
    """StableHLO for a platform that need not be present."""
    function, arguments = program
    jitted = function if hasattr(function, "trace") else jax.jit(function)
    return jitted.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


NO_ESTIMATE = f'"estimated_cycles":"{2**63 - 1}"'
"""How the TPU's compiler marks an operation whose time it cannot estimate."""


def estimated_cycles(hlo: str) -> int:
    """The sum of the TPU compiler's own estimates for each operation. A loop's body counts once."""
    return sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', hlo.replace(NO_ESTIMATE, ""))))


def cycles_with_loops(hlo: str, gaps: int) -> int:
    """As `estimated_cycles`, but a loop's body counts for each turn, and a choice for its dearest branch.

    Kriging's loop over its spectra skips those that no gap needs.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL))

    @functools.cache
    def cycles(name: str) -> int:
        total = 0
        for line in bodies[name].splitlines():
            if loop := re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", line):
                (turns,) = re.findall(r"s32\[\]\S* constant\((\d+)\)", bodies[loop[1]])  # All count from 0.
                over_spectra = int(turns) == SPECTRA and " conditional(" in bodies[loop[2]]
                total += (gaps if over_spectra else int(turns)) * cycles(loop[2])
            elif choice := re.search(r" conditional\(.*branch_computations=\{(.*?)\}", line):
                total += max(map(cycles, re.findall(r"%([\w.-]+)", choice[1])))
            elif call := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                total += cycles(call[1])
            else:
                total += estimated_cycles(line)
        return total

    return cycles(re.findall(r"^ENTRY %([\w.-]+)", hlo, re.MULTILINE)[0])


def cudnn_calls(hlo: str) -> collections.Counter[tuple[str, str, str]]:
    """How many convolutions go to each cuDNN call, with each window and each layout of their input."""
    pattern = r'window=\{size=(\w+).*?dim_labels=(\w+?)_.*?custom_call_target="__cudnn\$(\w+)"'
    return collections.Counter((call, window, axes) for window, axes, call in re.findall(pattern, hlo))


def transposed_features(hlo: str) -> list[str]:
    """The shapes of the transposes that a GPU's program makes within a residual layer, but of its kernels."""
    found = re.findall(r'= \w+\[([\d,]+)\]\S* transpose\(.*op_name="[^"]*/layer_\d', hlo)
    return [shape for shape in found if math.prod(map(int, shape.split(","))) > _LARGEST_KERNEL]


def awkward_ffts(stablehlo: str) -> set[int]:
    """The lengths of the FFTs that a TPU can't compile: over 4096, and no power of two."""
    return {length for length in fft_lengths(stablehlo) if length > 4096 and length.bit_count() > 1}


def fft_lengths(stablehlo: str) -> set[int]:
    lists = re.findall(r"stablehlo\.fft .*?length = +\[([\d, ]+)\]", stablehlo)
    return {int(length) for lengths in lists for length in lengths.split(",")}


def convolution_types(stablehlo: str) -> dict[str, int]:
    """How many convolutions take each type of operand."""
    return dict(
        collections.Counter(re.findall(r"stablehlo\.convolution.*: \(tensor<[\dx]+(\w+)>", stablehlo))
    )


def collectives(hlo: str) -> dict[str, tuple[int, int]]:
    """The count of each kind of collective in a compiled program, and the bytes of their whole arrays."""
    kinds = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute|collective-broadcast"
    found: dict[str, tuple[int, int]] = {}
    chains = set()
    for result, kind, rest in re.findall(rf"^.*? = (.*?) ({kinds})(?:-start)?\((.*)", hlo, re.MULTILINE):
        # A TPU spreads one collective over the operations that run meanwhile, and each repeats its line.
        if chain := re.search(r'chain_id="?(\d+)', rest):
            if (kind, chain[1]) in chains:
                continue
            chains.add((kind, chain[1]))
        size = sum(
            int(bits) // 8 * math.prod(map(int, filter(None, shape.split(","))))
            for bits, shape in re.findall(r"[a-z]+(\d+)\[([\d,]*)\]", result)
        )
        if kind == "reduce-scatter":  # Its result is one device's part.
            size *= _group_size(rest)
        count, total = found.get(kind, (0, 0))
        found[kind] = count + 1, total + size
    return found


def _group_size(line: str) -> int:
    """XLA lists a collective's devices, or gives the number of groups and their size."""
    listed, size = re.findall(r"replica_groups=(?:\{\{([\d,]+)|\[\d+,(\d+)\])", line)[0]
    return int(size) if size else listed.count(",") + 1


def link_seconds(kind: str, size: int, devices: int, bytes_per_second: float) -> float:
    """A collective's time around one ring of the devices, with each link used in both directions.

    A device receives all of the array but its own part, and in an all-reduce it does so twice.
    """
    return (2 if kind == "all-reduce" else 1) * size * (devices - 1) / devices / (2 * bytes_per_second)
