"""Compile the training step and the guided sampler for a TPU or a GPU that need not be present.

    python scripts/compile_for_accelerators.py --target v5e [--only step] [--set compute.dtype=float32]
    python scripts/compile_for_accelerators.py --target v5e-16 --only step --set compute.shard_state=True

The programs and the compiler's options are those of `train` and `inpaint`, at one example a device. It prints
the compiler's figures, and fails on a fault that docs/accelerators.md lists. That page says what to install.
Linux only: libtpu may look for a cloud's metadata server, so the script first leaves the network.
"""

import argparse
import importlib.util
import os
import resource
import shutil
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from cqtdiff_jax.accelerators import compiler_options, resolve_dtype
from cqtdiff_jax.cli.train import add_overrides
from cqtdiff_jax.errors import InputError


class Tpu(NamedTuple):
    topology: str
    slice_name: str
    gigabytes: int
    gigahertz: float
    link_gigabytes_per_second: int
    """The published rate of one link between two chips, in one direction."""


class Gpu(NamedTuple):
    capability: int
    gigabytes: int
    gigahertz: float
    cores: int
    lanes_per_core: int
    shared_kib: int
    cache_mib: int
    gigabytes_per_second: int

    def target_config(self) -> str:
        """XLA's `GpuTargetConfigProto`, as text."""
        return f"""
            gpu_device_info {{
              cuda_compute_capability {{ major: {self.capability} }}
              core_count: {self.cores} fpus_per_core: {self.lanes_per_core} clock_rate_ghz: {self.gigahertz}
              device_memory_size: {self.gigabytes << 30} l2_cache_size: {self.cache_mib << 20}
              memory_bandwidth: {self.gigabytes_per_second * 10**9}
              shared_memory_per_core: {self.shared_kib << 10} shared_memory_per_block: {48 << 10}
              shared_memory_per_block_optin: {self.shared_kib - 1 << 10}
              threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
              registers_per_core_limit: 65536 registers_per_block_limit: 65536
              block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
            }}
            platform_name: "CUDA"
            dnn_version_info {{ major: 9 minor: 10 }}
            runtime_version {{ major: 12 minor: 9 }}
        """


TARGETS: dict[str, Tpu | Gpu] = {
    "v5e": Tpu("v5e:2x2", "v5litepod-4", 16, 1.5, 50),
    "v5e-16": Tpu("v5e:4x4", "v5litepod-16", 16, 1.5, 50),
    "v5p": Tpu("v5p:2x2x1", "v5p-8", 95, 1.75, 100),
    "v6e": Tpu("v6e:2x2", "v6e-4", 32, 1.75, 100),
    "a100": Gpu(8, 40, 1.41, 108, 64, 164, 40, 1555),
    "h100": Gpu(9, 80, 1.98, 132, 128, 228, 50, 3352),
}
PROGRAMS = {
    "step": "training_step",
    "sampler": "guided_sampler",
    "kriging": "kriging_window",
    "three-levels": "three_levels",
}
SAMPLERS = ("sampler", "kriging")
SAMPLERS_GIGABYTES = 8  # They should fit a small card.
_UNSHARED = "CQTDIFF_UNSHARED"


def has_network() -> bool:
    """Whether any interface has an address, loopback included. A new namespace has none."""
    ipv4, ipv6 = Path("/proc/net/fib_trie"), Path("/proc/net/if_inet6")
    return not ipv4.exists() or any(table.exists() and table.read_text().strip() for table in (ipv4, ipv6))


def leave_the_network() -> None:
    if not has_network():
        return
    if _UNSHARED in os.environ or not shutil.which("unshare"):
        raise InputError("will not load libtpu with a network present; run this under `unshare -n` on Linux")
    unshare = ["unshare", "-n" if os.geteuid() == 0 else "-rn"]
    os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], os.environ | {_UNSHARED: "1"})


def find_devices(target: Tpu | Gpu) -> list[Any]:
    """Devices that can be compiled for. Call this before JAX is imported."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    if isinstance(target, Tpu):
        _installed("libtpu")
        os.environ.update(
            TPU_SKIP_MDS_QUERY="1", TPU_ACCELERATOR_TYPE=target.slice_name, TPU_WORKER_HOSTNAMES="localhost"
        )
        description = {"platform": "tpu", "topology_name": target.topology}
    else:
        _installed("jax_cuda12_plugin")
        flags = f" --xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={_installed('nvidia.cuda_nvcc')}"
        os.environ.update(
            JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", XLA_FLAGS=os.environ.get("XLA_FLAGS", "") + flags
        )
        description = {"platform": "cuda", "topology": "1x1x2", "target_config": target.target_config()}
    import jax
    from jax.experimental import topologies

    jax.devices()  # This loads the plugins.
    return list(topologies.get_topology_desc(**description).devices)


def _installed(package: str) -> str:
    """The package's folder."""
    spec = importlib.util.find_spec(package.partition(".")[0]) and importlib.util.find_spec(package)
    if not spec or not spec.submodule_search_locations:
        raise InputError(f"{package} is not installed; docs/accelerators.md says what this script needs")
    return next(iter(spec.submodule_search_locations))


def report(name: str, config: Any, target: Tpu | Gpu, devices: list[Any], keep: Path | None) -> list[str]:
    """Print one program's figures, and return what is wrong with it."""
    import accelerator_programs as programs
    import jax

    dtype = resolve_dtype(config.compute.dtype, devices[0])
    print(
        f"{name}, {dtype}, remat={config.compute.remat}, options {compiler_options(devices[0])}", flush=True
    )
    function, arguments = getattr(programs, PROGRAMS[name])(config, devices)
    if name == "step":
        weights = sum(leaf.size for leaf in jax.tree.leaves(arguments[0].params))
        print(f"  {weights:,} weights on {len(devices)} devices, shard_state={config.compute.shard_state}")
    lowered = function.lower(*arguments)
    stablehlo = lowered.as_text()
    print(f"  convolutions by operand type: {programs.convolution_types(stablehlo)}", flush=True)
    if isinstance(target, Tpu) and (awkward := programs.awkward_ffts(stablehlo)):
        return [f"the {name} has FFTs of length {sorted(awkward)}"]
    if "xla_tpu_scoped_vmem_limit_kib" in compiler_options(devices[0]) and "reduce_window" in stablehlo:
        return [f"the {name} has a reduce_window, which aborts the compiler under our options"]
    started = time.process_time()
    try:
        compiled = lowered.compile(compiler_options(devices[0]))
    except jax.errors.JaxRuntimeError as error:
        return [f"the {name} does not compile: {str(error).splitlines()[0]}"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"  compiled in {time.process_time() - started:.0f} s of CPU time; the host's peak was {peak:.1f} GB"
    )
    hlo = compiled.as_text()
    if keep:
        (keep / f"{name}.hlo").write_text(hlo)

    memory = compiled.memory_analysis()
    parts = {
        "arguments": memory.argument_size_in_bytes,
        "results": memory.output_size_in_bytes - memory.alias_size_in_bytes,
        "temporaries": memory.temp_size_in_bytes,
        "code": memory.generated_code_size_in_bytes,
    }
    details = ", ".join(f"{part} {size / 1e9:.2f}" for part, size in parts.items())
    print(f"  memory per device: {sum(parts.values()) / 1e9:.2f} GB ({details})")
    found = programs.collectives(hlo)
    print_collectives(found, target, len(devices))

    room = SAMPLERS_GIGABYTES if name in SAMPLERS and dtype == "bfloat16" else target.gigabytes
    faults = [f"does not fit {room} GB"] if sum(parts.values()) > room * 1e9 else []
    needed = {"all-reduce"} if name == "step" else set()
    sharded = {"all-gather", "reduce-scatter"} if name == "step" and config.compute.shard_state else set()
    if found.keys() - sharded != needed:
        faults.append(f"has the collectives {sorted(found)}")
    if isinstance(target, Tpu):
        for part, cycles in estimates(name, hlo).items():
            time_taken = f"{cycles:,} cycles, {cycles / target.gigahertz / 1e6:.1f} ms"
            print(f"  the compiler's estimate{part}: {time_taken}")
        if unknown := hlo.count(programs.NO_ESTIMATE):
            print(f"  that is a lower bound: the compiler has no estimate for {unknown} operations")
    else:
        faults += gpu_faults(hlo, has_weight_gradients=name not in SAMPLERS)
    return [f"the {name} {fault}" for fault in faults]


def print_collectives(found: dict[str, tuple[int, int]], target: Tpu | Gpu, devices: int) -> None:
    """The compiler's estimate leaves them out. One in a loop counts once."""
    from accelerator_programs import link_seconds

    if not found:
        print("  collectives: none")
    for kind, (count, size) in found.items():
        line = f"  {kind}: {count} operations, {size / 1e6:.1f} MB"
        if isinstance(target, Tpu):
            rate = target.link_gigabytes_per_second
            line += f", {1e3 * link_seconds(kind, size, devices, rate * 1e9):.1f} ms on links of {rate} GB/s"
        print(line)


def estimates(name: str, hlo: str) -> dict[str, int]:
    """A TPU's cycles, each with the words that say what they are for."""
    from accelerator_programs import SPECTRA, cycles_with_loops, estimated_cycles

    if name == "kriging":
        return {f" for a window with {gaps} gap(s)": cycles_with_loops(hlo, gaps) for gaps in (1, SPECTRA)}
    if name != "sampler":
        return {"": estimated_cycles(hlo)}
    # The sampler's one evaluation is in its loops, which the text has before the entry's own work.
    loops, _, entry = hlo.partition("\nENTRY ")
    return {" for each evaluation": estimated_cycles(loops), " for each call": estimated_cycles(entry)}


def gpu_faults(hlo: str, has_weight_gradients: bool) -> list[str]:
    import accelerator_programs as programs

    calls, transposed = programs.cudnn_calls(hlo), programs.transposed_features(hlo)
    for (call, window, axes), count in sorted(calls.items()):
        print(f"  cuDNN: {count} {call}, window {window}, layout {axes}")
    print(f"  transposes of features within layers: {len(transposed)}")
    problems = {
        "has a convolution that is not cuDNN's": not calls or " convolution(" in hlo,
        "has a window that is not the kernel's": any(window != "5x3" for _, window, _ in calls),
        "has no convBackwardFilter": has_weight_gradients and "__cudnn$convBackwardFilter" not in hlo,
        f"transposes features of the shapes {sorted(set(transposed))}": bool(transposed),
    }
    return [problem for problem, present in problems.items() if present]


def main() -> list[str]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--config", default="musicnet", help="a config's name or file (musicnet)")
    parser.add_argument("--target", choices=TARGETS, default="v5e", help="the device (v5e)")
    parser.add_argument("--only", choices=PROGRAMS, help="one program (default: the step and the sampler)")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="write the compiled text into this folder")
    add_overrides(parser)
    args = parser.parse_args()
    leave_the_network()
    target = TARGETS[args.target]
    devices = find_devices(target)
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)

    from cqtdiff_jax.training.config import load_config

    config = load_config(args.config, args.overrides)
    names = [args.only] if args.only else ["step", "sampler"]
    return [fault for name in names for fault in report(name, config, target, devices, args.keep)]


if __name__ == "__main__":
    try:
        sys.exit("\n".join(main()) or None)
    except InputError as error:
        sys.exit(f"error: {error}")
