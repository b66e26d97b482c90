"""Seeded damage to sample files, and a process that feeds the results to a parser under caps.

    python tests/fuzzing.py tests/damage/lists/test_fuzzed_lists.py CASES [SEED]

The named file has `samples(folder)`, `mutate(data, random)` and `parse(path)`. A parser may succeed or raise
`InputError`. Anything else is printed, with the number of its case, and the exit code is 1.
"""

import os
import random
import re
import runpy
import signal
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import pytest

CPU_SECONDS_A_CASE = 10
EXTRA_BYTES = 1 << 30


def assert_survives(file, cases):
    if sys.platform != "linux":
        pytest.skip("the caps need Linux")
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    result = subprocess.run(
        [sys.executable, __file__, file, str(cases)], env=environment, capture_output=True
    )
    output = (result.stdout + result.stderr).decode(errors="replace")
    assert result.returncode == 0, output
    read, refused = map(int, re.search(r"(\d+) read, (\d+) refused", output).groups())
    assert min(read, refused) > cases // 50, "the damage must reach both outcomes"


def mutate_bytes(data, random, words=(b"\0", b"\xff", b"\xff\xff\xff\x7f"), longest=64):
    """One to three of: a changed byte, a cut, a copy, a truncation, and a word that is put in or repeated."""
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        at, word = random.randrange(len(data) + 1), random.choice(words)
        span = slice(at, at + random.choice([1, 1, 2, 4, 8, 40]))
        match random.randrange(12):
            case 0 | 1:
                data[at : at + 1] = random.randbytes(1)
            case 2 | 3:
                del data[span]
            case 4:
                data[at:at] = data[span] * random.choice([1, 2, longest // len(data[span] or b" ")])
            case 5:
                del data[at:]
            case 6:
                data[at:at] = word * (longest // len(word))
            case 7 | 8:
                data[at:at] = word
            case _:
                data[at : at + len(word)] = word
    return bytes(data)


class TooSlow(BaseException):
    """No parser's `except Exception` may take this for damage."""


def _too_slow(*_):
    raise TooSlow


def _cap_memory():
    import resource

    used = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    resource.setrlimit(resource.RLIMIT_DATA, (used + EXTRA_BYTES,) * 2)


def _outcome(parse, path):
    from cqtdiff_jax import InputError

    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_A_CASE, 1)  # Again each second, in case it is swallowed.
    try:
        parse(path)
    except InputError as error:
        if isinstance(error.__cause__, MemoryError) or len(str(error)) > 1000:
            raise
        return "refused"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def main(file, cases, seed=0):
    target, counts = runpy.run_path(file), {"read": 0, "refused": 0, "faults": 0}
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, _too_slow)
    with tempfile.TemporaryDirectory() as folder:
        samples, path = target["samples"](Path(folder)), Path(folder, "fuzzed")
        for sample in samples:
            path.write_bytes(sample)
            target["parse"](path)
        _cap_memory()
        for case in range(int(seed), int(seed) + int(cases)):
            generator = random.Random(case)
            path.unlink()  # Writing over a file makes some file systems wait for the disk.
            path.write_bytes(target["mutate"](generator.choice(samples), generator))
            try:
                counts[_outcome(target["parse"], path)] += 1
            except (Exception, TooSlow) as error:
                place = traceback.extract_tb(error.__traceback__)[-2 if isinstance(error, TooSlow) else -1]
                print(
                    f"case {case}: {error!r:.150} at {Path(place.filename).name}:{place.lineno}", flush=True
                )
                counts["faults"] += 1
    print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
    return counts["faults"] > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
