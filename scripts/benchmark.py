"""Speed as ratios within one run, on the default device: docs/speed.md. Run it on an idle machine.

python scripts/benchmark.py [JOB ...]

Each job has a process of its own, so that its peak memory is its own, and measures the float32 matmul rate
next to its work. A time is the least of a few runs. Compile times are apart, and use no cache.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from benchmarks import benchmark_donors, benchmark_repair
from quality.check_full_size import reference_input, relative_error, seeded_model

from cqtdiff_jax import cqt, diffusion
from cqtdiff_jax.audio import read_audio, write_audio
from cqtdiff_jax.models import Model, ModelConfig, load_model
from cqtdiff_jax.models.model import parameter_shapes

GUIDED_FLOP = 3.18e12  # with direct convolutions


def seconds(work: Callable[[], Any], runs: int = 1) -> float:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times)


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The program, and the seconds that tracing and compiling it took."""
    start = time.perf_counter()
    return jax.jit(function).lower(*arguments).compile(), time.perf_counter() - start


def matmul_rate() -> float:
    size = 2048 if jax.default_backend() == "cpu" else 8192
    a = jnp.asarray(np.random.default_rng(0).standard_normal((size, size), np.float32))
    return 2 * size**3 / seconds(lambda: jnp.matmul(a, a, precision="highest"), 15)


def peak_gigabytes() -> float:
    if statistics := jax.local_devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"] / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def rate_report(flop: float, time_taken: float, rate: float) -> str:
    return f"{time_taken:.3g} s, {flop / time_taken / rate:.0%} of the matmul rate ({rate / 1e9:.0f} GFLOP/s)"


def guided_denoiser(model: Model, x: jax.Array) -> diffusion.edm.Denoiser:
    """The paper's guidance, with the middle 5% of x missing."""
    known = jnp.abs(jnp.linspace(-1, 1, model.length)) > 0.05
    return diffusion.guidance(model.denoise, diffusion.time_mask(known), known * x / 2)


def guided(dtype: str = "float32") -> str:
    model, (x, sigma) = seeded_model("musicnet").with_options(dtype=dtype), reference_input()
    program, compiling = compiled(lambda model, x, s: guided_denoiser(model, x)(x, s), model, x, sigma)
    rate, time_taken = matmul_rate(), seconds(lambda: program(model, x, sigma), 3)
    report = rate_report(GUIDED_FLOP, time_taken, max(rate, matmul_rate()))
    return f"{report}, peak {peak_gigabytes():.2f} GB, compile {compiling:.0f} s"


def bfloat16_error() -> str:
    model, (x, sigma) = seeded_model("musicnet").with_options(dtype="bfloat16"), reference_input()
    expected = np.load(Path(__file__).parents[1] / "tests/reference/full_size.npz")["musicnet_filtered"]
    return f"{relative_error(model.denoise(x, sigma)[0, ::23], expected):.1e} in D(x, σ), against the release"


def papers_sampler(model: Model, x: jax.Array, sigmas: jax.Array) -> jax.Array:
    noise = diffusion.gaussian_noise(jnp.arange(1), model.length)
    return diffusion.sample(diffusion.heun, guided_denoiser(model, x), sigmas, noise, churn=10.0)


def sampler_compile() -> str:
    model = Model(parameter_shapes(ModelConfig()), ModelConfig())
    _, compiling = compiled(papers_sampler, model, reference_input()[0], diffusion.schedule(70))
    return f"{compiling:.1f} s for musicnet"


def sampler_overhead() -> str:
    model = load_model("small")
    x, sigma, sigmas = reference_input()[0][:, : model.length], jnp.array([0.05]), diffusion.schedule(8)
    whole, _ = compiled(papers_sampler, model, x, sigmas)
    one, _ = compiled(lambda model, x, s: guided_denoiser(model, x)(x, s), model, x, sigma)
    runs = (
        lambda: whole(model, x, sigmas),
        lambda: [one(model, x, sigma).block_until_ready() for _ in range(15)],
    )
    sampler, singles = np.min([[seconds(run) for run in runs] for _ in range(4)], axis=0)
    return f"15 guided evaluations of the small model take {sampler / singles:.1%} of 15 single ones"


def round_trip() -> str:
    frame, x = ModelConfig().frame, reference_input()[0]
    program, _ = compiled(lambda x: cqt.inverse(frame, cqt.forward(frame, x)), x)
    return f"{1e3 * seconds(lambda: program(x), 1000):.2f} ms at musicnet's size"


def commands() -> str:
    def whole_process(*arguments: str, runs: int) -> float:
        command = [sys.executable, *arguments]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode, runs)

    with tempfile.TemporaryDirectory() as folder:
        os.environ["CQTDIFF_CACHE"] = os.environ["NUMBA_CACHE_DIR"] = folder
        audio, rate = read_audio(Path(cqt.__file__).parents[1] / "assets" / "morning.flac")
        mono = np.resize(audio[:, 0], 10 * rate)
        write_audio(f"{folder}/in.wav", np.stack([mono, mono[::-1]], 1), rate)  # Two unrelated channels.
        repair = [
            "-m",
            "cqtdiff_jax",
            "inpaint",
            f"{folder}/in.wav",
            "-o",
            f"{folder}/out.wav",
            "--overwrite",
            "--no-search",
        ]
        repair += [word for at in (2, 4, 6, 8) for word in ("--gap", str(at), str(at + 0.1))]
        importing = whole_process("-c", "import jax", runs=5)
        helping = whole_process("-m", "cqtdiff_jax", "--help", runs=5)
        first, later = whole_process(*repair, runs=1), whole_process(*repair, runs=3)
    return (
        f"`import jax` {importing:.2f} s; --help {helping / importing:.2f} times that; "
        f"inpaint {first:.0f} s at first, then {later:.1f} s, {later / importing:.1f} times `import jax`"
    )


JOBS: dict[str, Callable[[], str]] = {
    "guided": guided,
    "guided-bfloat16": lambda: guided("bfloat16"),
    "bfloat16-error": bfloat16_error,
    "sampler-compile": sampler_compile,
    "sampler-overhead": sampler_overhead,
    "cqt": round_trip,
    "commands": commands,
}
REPAIR_JOBS: dict[str, Callable[[argparse.Namespace], str]] = {
    "batch": lambda args: benchmark_repair.batch(args.files, args.baseline, args.no_search),
    "feeding": lambda args: benchmark_repair.feeding(args.files),
    "clicks": lambda args: benchmark_repair.clicks(args.music),
    "search": lambda args: benchmark_donors.search(args.music),
    "search-hour": lambda args: benchmark_donors.search_hour(args.music),
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = [*JOBS, *REPAIR_JOBS]
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(names)} (default: all)")
    parser.add_argument("--files", type=int, default=200, help="for batch and feeding (default: 200)")
    parser.add_argument("--baseline", type=Path, help="for batch: a checkout of another commit to time too")
    parser.add_argument("--no-search", action="store_true", help="for batch: time --no-search as well")
    parser.add_argument("--music", type=Path, help="for clicks and search: a recording (default: the demo's)")
    args = parser.parse_args()
    jobs = args.jobs or names
    if unknown := set(jobs) - set(names):
        parser.error(f"no job {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    if len(jobs) > 1:
        options = [word for word in sys.argv[1:] if word not in jobs]
        return max(subprocess.run([sys.executable, __file__, job, *options]).returncode for job in jobs)
    (job,) = jobs
    print(f"{job}: {JOBS[job]() if job in JOBS else REPAIR_JOBS[job](args)}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
