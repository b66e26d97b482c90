"""Each way to replace our code in a running process is seen, so that no trace of it is stored."""

import importlib
import sys

import jax
import pytest

from cqtdiff_jax import loaded_code
from cqtdiff_jax.diffusion import edm, samplers
from cqtdiff_jax.models import Model, ModelConfig, hinted


def other(*_): ...


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(edm, "denoise", other),
        lambda patch: patch.delattr(edm, "denoise"),
        lambda patch: patch.setattr(edm.schedule, "__defaults__", (2.0, 1e-4, 13.0)),
        lambda patch: patch.setattr(samplers.euler, "__code__", samplers.euler.__code__.replace()),
        lambda patch: patch.setattr(Model, "denoise", other),
        lambda patch: patch.setattr(ModelConfig, "__getattr__", other, raising=False),
        lambda patch: patch.setattr(hinted.denoiser, "_POWER_FLOOR", 1e-3),
        lambda patch: patch.setitem(samplers.SAMPLERS, "heun", other),
        lambda patch: patch.setattr(jax.nn, "sigmoid", jax.nn.relu),
    ],
)
def test_a_replacement_is_seen_until_it_is_undone(change, monkeypatch):
    with monkeypatch.context() as patch:
        change(patch)
        assert loaded_code.changes()
    assert not loaded_code.changes()
    assert loaded_code.is_on_disk()


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """imported(source) gives a module that is watched as ours are."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(loaded_code, "_WATCHED", ("watched",))
    for name in ("_notes", "_for_good"):
        monkeypatch.setattr(loaded_code, name, getattr(loaded_code, name).copy())

    def load(source):
        (tmp_path / "watched.py").write_text(source)
        return importlib.import_module("watched")

    yield load
    del sys.modules["watched"]


def test_a_file_that_is_edited_after_its_import_is_seen(imported, tmp_path):
    imported("a = 1")
    assert loaded_code.is_on_disk()
    (tmp_path / "watched.py").write_text("a = 10")
    assert not loaded_code.is_on_disk()


def test_a_replacement_that_another_module_imported_counts_for_good(imported, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(edm, "denoise", other)
        module = imported("from cqtdiff_jax.diffusion.edm import denoise")
    assert loaded_code.changes() == [module.denoise] == [other]
