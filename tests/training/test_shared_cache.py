"""With a second host that is only its answers. test_processes.py shows that a real one finds the programs."""

import jax
import pytest

from cqtdiff_jax.training import hosts, shared_cache


@pytest.fixture
def settings(monkeypatch):
    changed = {}
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)
    monkeypatch.setattr(shared_cache.compilation_cache, "reset_cache", lambda: None)
    monkeypatch.setattr(hosts, "count", lambda: 2)
    return changed


def test_no_host_uses_a_cache_that_one_of_them_cannot_see(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(hosts, "gather", lambda value: [value, False if value is True else value])
    with pytest.warns(UserWarning, match="not every host can read"):
        shared_cache.share_compilation_cache(tmp_path)
    assert settings["jax_compilation_cache_dir"] is None
    assert not list(tmp_path.rglob("mark-*"))
