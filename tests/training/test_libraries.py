"""What other libraries raise and expect, on machines that the tests cannot have."""

import importlib.metadata
from types import SimpleNamespace

import jax
import pytest
from etils import epath

from cqtdiff_jax import InputError
from cqtdiff_jax.accelerators import compiler_options
from cqtdiff_jax.models.storage.buckets import locate
from cqtdiff_jax.training import corpus, hosts, loop, lost_contact, reports


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_memory_that_runs_out_in_a_later_call_is_explained_and_ends_no_run_for_a_fill(toy, monkeypatch):
    late = raising(ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes"))
    monkeypatch.setattr(loop, "_train", late)
    with pytest.raises(InputError, match=r"compute\.remat"):
        loop.train(toy(), "music", "run")

    held_out, state = SimpleNamespace(loss=lambda _: 1.0, fills=late, has_gaps=True), SimpleNamespace(ema={})
    with pytest.warns(match="goes on without filling"):
        assert reports.evaluate(held_out, state, True, True) == {"held_out_loss": 1.0}
    held_out.fills = raising(ValueError("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        reports.evaluate(held_out, state, True, True)


def test_a_system_error_of_nccl_keeps_its_cause(monkeypatch):
    monkeypatch.setattr(lost_contact, "_filters", [None])
    monkeypatch.setattr(lost_contact, "leave", raising(SystemExit))
    message = "NCCL operation ncclCommInitRank() failed: {}\nLast warning: 'No space left on device'"
    with pytest.raises(InputError, match=r"No space left.*/dev/shm"), hosts.watching():
        raise jax.errors.JaxRuntimeError(message.format("unhandled system error"))
    with pytest.raises(SystemExit), hosts.watching():
        raise jax.errors.JaxRuntimeError(message.format("remote process exited"))


def test_under_open_mpi_the_coordinator_is_enough(monkeypatch):
    for name, value in {"SIZE": "8", "RANK": "5", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", value)
    monkeypatch.setattr(lost_contact, "explain_aborts", lambda: None)
    joined = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *arguments, **_: joined.append(arguments))
    hosts.join("localhost:1234")
    assert joined == [("localhost:1234", 8, 5, [1])]
    monkeypatch.setattr(jax.distributed, "initialize", raising(ValueError()))
    with pytest.raises(InputError, match=r"Open MPI .* --coordinator"):
        hosts.join()


def test_a_bucket_is_not_reached_through_tensorflow_where_that_is_installed(tmp_path, monkeypatch):
    (tmp_path / "tensorflow.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("EPATH_USE_TF", "")
    monkeypatch.setattr(epath.gpath, "_is_zonal_gcs_bucket", lambda _: False)  # It would ask Google.
    epath.gpath._is_tf_installed.cache_clear()
    assert epath.Path("gs://bucket/run")._backend is epath.backend.tf_backend
    assert locate("gs://bucket/run")._backend is epath.backend.fsspec_backend


def test_a_cudnn_that_has_dropped_the_card_is_named(monkeypatch):
    def card(capability):
        return SimpleNamespace(platform="gpu", compute_capability=capability, device_kind="Tesla V100")

    monkeypatch.setattr(importlib.metadata, "version", lambda _: "9.11.0.98")
    with pytest.raises(InputError, match=r"V100.*cuda-legacy"):
        compiler_options(card("7.0"))
    assert compiler_options(card("7.5")) == compiler_options(card("gfx906")) == {}
    monkeypatch.setattr(importlib.metadata, "version", lambda _: "9.10.2.21")
    assert compiler_options(card("7.0")) == {}


def test_much_lossy_audio_is_sent_to_prepare(write_tone, tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(corpus, "_MUCH_LOSSY_HOURS", 1.5 / 3600)
    files = [write_tone(tmp_path / name) for name in ("a.wav", "b.flac", "c.mp3", "d.mp3", "e.mp3")]
    corpus.scan(files[:3], tmp_path)
    assert not recwarn
    assert len(corpus.scan(files, tmp_path)) == 5
    assert ["`cqtdiff prepare`" in str(warning.message) for warning in recwarn] == [True]
