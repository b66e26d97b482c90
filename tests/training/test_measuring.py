"""The table and the time limit of scripts/measure_accelerator.py, with a simulated worker and clock."""

import json
import runpy
import subprocess
from pathlib import Path
from types import SimpleNamespace

SCRIPT = Path(__file__).parents[2] / "scripts" / "measure_accelerator.py"
DEVICE = {"words": "on a toy", "peak": 1e14, "convolutions": ["folded", "direct", "winograd", "by_frames"]}


def measure(arguments, monkeypatch, capsys):
    """`step` compiles for ever, `kriging` fails, and `guided` with `direct` is stopped after one run."""
    clock = [0]

    def worker(command, timeout, env, **_):
        name, slow = command[2], env["CQTDIFF_CONVOLUTION"] == "direct"
        row = {"seconds": 0.2 if slow else 0.1, "bytes": 3e9, "flops": 2e12}
        output = f"{json.dumps(DEVICE if name == 'device' else row)}\nA library's farewell\n".encode()
        if name == "step" or slow:
            clock[0] += timeout
            raise subprocess.TimeoutExpired(command, timeout, output if name == "guided" else None)
        return subprocess.CompletedProcess(command, int(name == "kriging"), output, b"...\nout of memory\n")

    main = runpy.run_path(str(SCRIPT))["main"]
    main.__globals__["time"] = SimpleNamespace(monotonic=lambda: clock[0])
    monkeypatch.setattr(subprocess, "run", worker)
    return main(arguments.split()), capsys.readouterr().out, clock[0]


def test_slow_compiles_are_left_out_and_the_limit_holds(monkeypatch, capsys):
    code, table, seconds = measure("--only step guided", monkeypatch, capsys)
    assert code == 0 and 400 < seconds < 480
    assert "| `folded` | 100.0 ms | 3 GB | 20 | 20.0% |" in table
    assert "| `direct` | 200.0 ms | 3 GB | 10 | 10.0% |" in table
    assert table.count("(stopped after") == 4 and "Left out for lack of time: `step` with `folded`" in table


def test_a_failure_is_named_and_the_next_row_is_measured(monkeypatch, capsys):
    code, table, _ = measure("--only kriging guided --convolutions folded", monkeypatch, capsys)
    assert code == 1 and "`kriging` with `folded` failed with exit code 1: out of memory" in table
    assert "100.0 ms" in table
