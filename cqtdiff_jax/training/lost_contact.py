"""One clear line when another host dies.

JAX's runtime then aborts this process from C++, with a page of text, and lets no Python run first. So what
native code writes to standard error passes through a small process, this file, which outlives the abort.
"""

import functools
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator

_STDERR = 2
_BROKEN = re.compile(r"Gloo .*failed|Gloo context initialization|NCCL operation .*remote ?(process|error)")
_FIRST_SIGN = re.compile(rb"[WEF]\d{4} .* (preemption_sync_manager|coordination_service\w*)\.cc:\d+\]")
_LEAVING = b"cqtdiff lost a connection:"
# The second is Gloo's, when the CPU devices of this host give up a collective at different points.
_LAST_WORDS = (
    b"Terminating process because the JAX distributed service",
    b"an instance of 'gloo::",
    _LEAVING,
)

_filters: list[subprocess.Popen[bytes]] = []


@functools.cache
def explain_aborts() -> None:
    """From now until the process ends. Python's own output, such as the progress bar, goes out directly."""
    sys.stderr.flush()
    process = subprocess.Popen([sys.executable, "-I", "-S", __file__], stdin=subprocess.PIPE)
    assert process.stdin
    encoding = sys.stderr.encoding
    if sys.stderr is sys.__stderr__:
        sys.stderr = open(os.dup(_STDERR), "w", 1, encoding, "backslashreplace")  # noqa: SIM115
    os.dup2(process.stdin.fileno(), _STDERR)
    process.stdin.close()
    _filters.append(process)


def is_lost_connection(error: Exception) -> bool:
    return bool(_filters and _BROKEN.search(str(error)))


def leave(error: Exception) -> None:
    """Exit at once: JAX's orderly exit would wait for the host that is gone."""
    os.write(_STDERR, b"\n" + _LEAVING + f" {error}\n".encode(errors="replace"))
    os.close(_STDERR)
    _filters[0].wait()
    os._exit(1)


def explained(lines: Iterable[bytes]) -> Iterator[bytes]:
    """The lines, but with one of ours for the runtime's last words. Nothing is lost if it does not end."""
    held: list[bytes] = []
    lines = iter(lines)
    for line in lines:
        if any(words in line for words in _LAST_WORDS):
            if line.rstrip().endswith(b"heartbeats):"):
                line += next(lines, b"")
            yield _one_line(b"".join([*held, line]).decode(errors="replace")).encode()
            return
        if held or _FIRST_SIGN.match(line):
            held.append(line)
        elif line.strip():
            yield line
    yield from held


def _one_line(last_words: str) -> str:
    if "DEADLINE_EXCEEDED" in last_words and "Shutdown" not in last_words:
        return "cqtdiff: error: not all processes joined in time; check that each was started\n"
    silent = re.search(r"stopped sending heartbeats\):\s+(\d+)", last_words)
    who = (
        f"process {silent[1]}"
        if silent
        else "process 0"
        if "leader task" in last_words
        else "another process"
    )
    return (
        f"cqtdiff: error: lost contact with {who}, whose own output may say why; start all processes again, "
        "and training resumes from its last checkpoint\n"
    )


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM):  # A scheduler sends these to the whole group.
        signal.signal(number, signal.SIG_IGN)
    for text in explained(sys.stdin.buffer):
        os.write(_STDERR, text)
    sys.stdin.buffer.read()
