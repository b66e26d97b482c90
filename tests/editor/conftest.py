import contextlib
import threading
import time

import numpy as np
import pytest
import soundfile
from editor.driving import CHROMIUM_FLAGS, PATIENCE_SECONDS, find_browser
from playwright.sync_api import expect, sync_playwright

from cqtdiff_jax.editor.session import Session, Setup
from cqtdiff_jax.inference.classical import ClassicalSolver
from cqtdiff_jax.repair import Repairer


@pytest.fixture
def take(tmp_path, music):
    """Six seconds of stereo at 8 kHz, with dropouts at frames 12,000 to 12,400 and 32,000 to 32,800."""
    audio = np.stack([music(6, seed=0), music(6, seed=1)], axis=1)
    audio[12_000:12_400] = audio[32_000:32_800] = 0
    soundfile.write(tmp_path / "take.wav", audio, 8000, "PCM_16")
    return tmp_path / "take.wav"


def wait(session):
    """Until its work is done. Returns the last message."""
    deadline = time.monotonic() + 300
    while session.errands():
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return session.messages[-1]["text"] if session.messages else ""


@pytest.fixture
def edit(take):
    """with edit(**setup) as session: `take` is open and has been read. `session.wait()` is `wait`."""

    @contextlib.contextmanager
    def open_session(path=take, repairer=None, waits=True, **setup):
        with Session(Setup(path, **setup), repairer or Repairer(method="lpc")) as session:
            session.wait = lambda: wait(session)
            if waits:
                session.wait()
            yield session

    return open_session


class Gate:
    """Holds up slow work at a known point. It lets `passes` calls through, and stops only the next."""

    def __init__(self, passes):
        self._reached, self._opened, self._passes = threading.Event(), threading.Event(), passes

    def pass_through(self):
        self._passes -= 1
        if self._passes == -1:
            self._reached.set()
            assert self._opened.wait(300)

    def wait(self):
        assert self._reached.wait(300)

    def open(self):
        self._opened.set()


@pytest.fixture
def gate(monkeypatch):
    """with gate(owner, name) as held: a call of that, by default a fill, waits for the block's end."""

    @contextlib.contextmanager
    def close(owner=ClassicalSolver, name="solve", passes=0):
        held, real = Gate(passes), getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: held.pass_through() or real(*arguments))
        try:
            yield held
        finally:
            held.open()

    return close


@pytest.fixture(scope="module")
def browser():
    path = find_browser("CQTDIFF_CHROMIUM", "chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=1000 * PATIENCE_SECONDS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)
