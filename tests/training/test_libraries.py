"""What other libraries raise and expect, on machines that the tests cannot have."""

from types import SimpleNamespace

import jax
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.training import hosts, loop, lost_contact, reports


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_memory_that_runs_out_in_a_later_call_is_explained_and_ends_no_run_for_a_fill(toy, monkeypatch):
    late = raising(ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes"))
    monkeypatch.setattr(loop, "_train", late)
    with pytest.raises(InputError, match=r"compute\.remat"):
        loop.train(toy(), "music", "run")

    held_out, state = SimpleNamespace(loss=lambda _: 1.0, fills=late), SimpleNamespace(ema={})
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
