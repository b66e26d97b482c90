import contextlib
import time

import numpy as np
import pytest
import soundfile

from cqtdiff_jax.editor.session import Session, Setup
from cqtdiff_jax.repair import Repairer


@pytest.fixture(autouse=True)
def own_takes(tmp_path, monkeypatch):
    """The folder of cached takes, which no other test shares."""
    folder = tmp_path / "takes"
    folder.mkdir()
    monkeypatch.setattr("cqtdiff_jax.editor.shelf.writable_cache", lambda name: folder)
    return folder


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
    def open_session(path=take, repairer=None, **setup):
        with Session(Setup(path, **setup), repairer or Repairer(method="lpc")) as session:
            session.wait = lambda: wait(session)
            session.wait()
            yield session

    return open_session
