"""The toy config for runs against the storage emulator: a short lease, and no search for credentials."""

import os
import runpy
from pathlib import Path

import google.auth

from cqtdiff_jax.training import lock


def refuse(*_, **__):
    os.write(2, b"a client went looking for credentials\n")
    os._exit(99)  # The clients would swallow an exception.


google.auth.default = refuse
lock.RENEW_SECONDS, lock.LEASE_SECONDS = 0.2, 3.0
get_config = runpy.run_path(str(Path(__file__).with_name("toy_config.py")))["get_config"]
