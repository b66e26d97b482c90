"""The guard against a second run. The lease is tested on a store in memory, which has generations too."""

import time

import pytest
import tensorstore

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.training import lock

pytestmark = pytest.mark.filterwarnings("ignore:.* is locked")


def test_the_first_releases_flock_and_our_lock_exclude_each_other(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    with open(tmp_path / "lock", "a") as released:
        with lock.locked(tmp_path), pytest.raises(BlockingIOError):
            fcntl.flock(released, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(released, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(InputError, match="another run is using"), lock.locked(tmp_path):
            pass


@pytest.fixture
def take(monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    store = tensorstore.KvStore.open({"driver": "memory"}).result()
    return lambda: lock.Lease(store.spec(retain_context=True), "gs://bucket/run")


def test_a_lease_keeps_others_out_until_it_is_closed(take, recwarn):
    first = take()
    with pytest.raises(InputError, match=r"another run \(process \d+ on .*\) is using"):
        take()
    first.confirm()
    first.close()
    recwarn.clear()
    take().close()
    assert not recwarn.list  # It was not waited for.


def test_a_frozen_holder_loses_the_lease_and_learns_so(take, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.2)
    frozen = take()
    with frozen._renewing:
        second = take()
    with pytest.raises(InputError, match="has taken over"):
        frozen.confirm()
    frozen.close()
    time.sleep(0.1)
    second.confirm()
    assert second._read().value == second._name
    second.close()
