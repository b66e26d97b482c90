"""Run the `sbatch` and `mpirun` lines of docs/hosts.md on this machine, with two tasks on the CPU.

apt-get install --no-install-recommends slurmctld slurmd slurm-client munge openmpi-bin iproute2
python scripts/try_launches.py FOLDER [--only slurm|mpi] [--skip-check]

It needs root on Linux, and `cqtdiff` on the PATH. It starts Slurm's daemons itself, in namespaces whose only
network is loopback and whose processes all end with it. FOLDER must be new, and keeps the state and the logs.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile

ROOT = Path(__file__).parents[1]
FILES, RATE, GAP = 3, 8000, slice(12000, 12800)
_PATIENCE_SECONDS = 1800
_OWN_NAMESPACES = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
_ISOLATED = "CQTDIFF_ISOLATED"

# All that is changed in the docs' lines, besides the folder /shared.
SMALLER = {
    "--nodes=4 --ntasks-per-node=8 --gpus-per-node=8 --cpus-per-task=8": (
        "--nodes=1 --ntasks-per-node=2 --gpus-per-node=2 --cpus-per-task=1"
    ),
    "-n 32": "-n 2",
    "HOST0": "localhost",
    "--config musicnet": "--config config.py",
    "batch_size=32": "batch_size=2",
}
CONFIG = """
from cqtdiff_jax.training.config import load_config

def get_config():
    return load_config("smoke", ["steps={steps}", "checkpoint.every=1000000", "evaluate.every=0"])
"""
SLURM = """
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={state}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={state}
SlurmdSpoolDir={state}
SlurmctldPidFile={state}/slurmctld.pid
SlurmdPidFile={state}/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 Gres=gpu:2
PartitionName=all Nodes=ALL Default=YES
"""


class Site:
    """A folder that stands for /shared, with music and damaged files, and one launcher's lines."""

    def __init__(self, folder: Path, launcher: str) -> None:
        self.folder, self.launcher = folder, launcher
        for name in ("musicnet", "damaged"):
            (folder / name).mkdir(parents=True)
        music, rate = soundfile.read(ROOT / "cqtdiff_jax/assets/morning.flac", always_2d=True)
        soundfile.write(folder / "musicnet/morning.wav", music, rate)
        for number in range(FILES):
            audio = music[number * RATE :][: 3 * RATE, 0].copy()
            audio[GAP] = 0
            soundfile.write(folder / f"damaged/{number}.wav", audio, RATE)
        (folder / "hosts").write_text("localhost slots=2\n")
        (folder / "train.sh").write_text(self._block("#SBATCH"))

    def _block(self, word: str) -> str:
        blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/hosts.md").read_text("utf-8"), re.DOTALL)
        (block,) = (block for block in blocks if word in block)
        for large, small in (SMALLER | {"/shared": str(self.folder)}).items():
            block = block.replace(large, small)
        return block

    def launch(self, command: str) -> str:
        """Run the line that names `command`, after the first line, which sets the size. Give its output."""
        size, *lines = self._block(f"\n{self.launcher} ").splitlines()
        (line,) = (line for line in lines if command in line.replace(str(self.folder), ""))
        print(f"$ {line}", flush=True)
        output = run("bash", "-c", f"{size}\n{line}", cwd=self.folder)
        (self.folder / f"{command}.out").write_text(output)
        return output

    def train_until(self, steps: int) -> None:
        (self.folder / "config.py").write_text(CONFIG.format(steps=steps))

    def require_repairs(self, output: str) -> None:
        shares = sorted(map(int, re.findall(r"(\d+) written, 0 already done, 0 failed", output)))
        require(shares == [FILES // 2, FILES - FILES // 2], f"the tasks took {shares} of {FILES} files")
        fills = [soundfile.read(self.folder / f"repaired/{number}.wav")[0][GAP] for number in range(FILES)]
        require(all(np.any(fill) for fill in fills), "every gap is filled")


def run(*command: str, cwd: Path | None = None) -> str:
    done = subprocess.run(
        command,
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=_PATIENCE_SECONDS,
    )
    if done.returncode:
        sys.exit(f"FAILED: {' '.join(command)} exited with {done.returncode}:\n{done.stdout}")
    return done.stdout


def require(holds: object, claim: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


def wait_for(happened: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not happened():
        if time.monotonic() > deadline:
            sys.exit(f"FAILED: waited {_PATIENCE_SECONDS} s for {what}")
        time.sleep(0.5)


def require_check(output: str) -> None:
    require("cqtdiff check: passed" in output and "- 2 processes" in output, "check passed on two processes")


def start_slurm(state: Path) -> None:
    """One node. Two harmless device files stand for its GPUs, so that Slurm has some to deal out."""
    state.mkdir(mode=0o700)
    (state / "slurm.conf").write_text(SLURM.format(state=state))
    (state / "gres.conf").write_text("Name=gpu File=/dev/zero\nName=gpu File=/dev/full\n")
    os.environ["SLURM_CONF"] = str(state / "slurm.conf")
    run("mungekey", f"--keyfile={state}/munge.key")
    files = [f"--{name}-file={state}/munge.{name}" for name in ("key", "pid", "seed", "log")]
    run("munged", "--force", f"--socket={state}/munge.socket", *files)
    for daemon in ("slurmctld", "slurmd"):
        run(daemon, "-L", f"{state}/{daemon}.log")
    wait_for(lambda: run("sinfo", "--noheader", "--format=%T").strip() == "idle", f"Slurm; see {state}")


class Job:
    def __init__(self, site: Site, command: str) -> None:
        self.number = re.findall(r"Submitted batch job (\d+)", site.launch(command))[0]
        self.log = site.folder / f"slurm-{self.number}.out"

    def __getitem__(self, field: str) -> str:
        return re.findall(rf"\b{field}=(\S+)", run("scontrol", "show", "job", self.number))[0]

    def has_ended(self) -> bool:
        return self["JobState"] not in ("PENDING", "RUNNING", "COMPLETING")

    def limit(self, minutes: int) -> None:
        run("scontrol", "update", f"JobId={self.number}", f"TimeLimit={minutes}")

    def output(self) -> str:
        """All that it printed, once it has ended well."""
        wait_for(self.has_ended, f"the job's end; see {self.log}")
        require(self["JobState"] == "COMPLETED", f"the job of {self.log} ended as {self['JobState']}")
        return self.log.read_text()


def try_slurm(folder: Path, check: bool) -> None:
    site = Site(folder, "sbatch")
    start_slurm(folder / "state")
    if check:
        require_check(Job(site, "check").output())

    site.train_until(1_000_000)
    job, metrics = Job(site, "train"), folder / "run/metrics.jsonl"
    wait_for(lambda: job.has_ended() or (metrics.exists() and metrics.stat().st_size), "the first steps")
    require(not job.has_ended(), f"the job of {job.log} is training")
    job.limit(int(job["RunTime"].split(":")[1]) + 2)  # Under two minutes are left, so the signal is due.
    wait_for(lambda: job["Restarts"] != "0" or job.has_ended(), "the time limit")
    stops = re.findall(r"Stopped and saved at step (\d+)", job.log.read_text())
    require(stops and job["Restarts"] == "1", f"the signal saved step {''.join(stops)}, and the job requeued")
    stop = int(stops[0])
    site.train_until(stop + 4)
    job.limit(60)
    output = job.output()
    require(f"Resuming at step {stop}:" in output and f"Trained to step {stop + 4};" in output, "it resumed")
    logged = [json.loads(line)["step"] for line in metrics.read_text().splitlines()]
    require(logged[:-1] == list(range(2, stop + 4, 2)), "the log lacks no step, and has none twice")

    site.require_repairs(Job(site, "inpaint").output())


def try_mpi(folder: Path, check: bool) -> None:
    site = Site(folder, "mpirun")
    os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1", TMPDIR=str(folder))
    os.environ.update(OMPI_MCA_oob_tcp_if_include="lo")  # Open MPI would pass over loopback.
    if check:
        require_check(site.launch("check"))
    site.train_until(4)
    output = site.launch("train")
    require("on 2 × cpu" in output and "Trained to step 4;" in output, "two processes trained together")
    site.require_repairs(site.launch("inpaint"))


def isolate() -> None:
    """Start again as the first process of new namespaces, and there bring up loopback."""
    if os.getpid() != 1 or _ISOLATED not in os.environ:
        os.execvpe("unshare", [*_OWN_NAMESPACES, sys.executable, *sys.argv], os.environ | {_ISOLATED: "1"})
    run("hostname", "localhost")
    run("ip", "link", "set", "lo", "up")
    run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # With 127.0.0.1 alone, Slurm resolves no name.


def main() -> None:
    trials = {"slurm": try_slurm, "mpi": try_mpi}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--only", choices=trials, help="try one launcher")
    parser.add_argument("--skip-check", action="store_true", help="leave out `cqtdiff check`, which is slow")
    args = parser.parse_args()
    if args.folder.exists():
        parser.error(f"{args.folder} exists; give a new folder")
    if sys.platform != "linux" or os.geteuid():
        parser.error("Slurm's daemons need root on Linux")
    isolate()
    os.environ["JAX_PLATFORMS"] = "cpu"
    for name in [args.only] if args.only else trials:
        trials[name](args.folder.absolute() / name, not args.skip_check)


if __name__ == "__main__":
    main()
