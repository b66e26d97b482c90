"""A gs:// workdir. The tests are in in_a_bucket.py, and run where loopback is the only network."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ISOLATED = ["unshare", "--map-root-user", "--net"]


def test_a_workdir_in_a_bucket(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("this system gives no network namespace")
    inner = Path(__file__).with_name("in_a_bucket.py")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-qx",
        "-p",
        "no:cacheprovider",
        f"--basetemp={tmp_path}/inner",
        inner,
    ]
    result = subprocess.run([*ISOLATED, *command], capture_output=True, text=True, timeout=900)
    assert result.returncode == 0 and "skipped" not in result.stdout, result.stdout + result.stderr
