from pathlib import Path

import numpy as np

import cqtdiff_jax
from cqtdiff_jax.diffusion import edm
from cqtdiff_jax.inference.traces import _fingerprint, traced_once


def test_a_trace_is_reused_until_its_identity_shape_or_file_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("CQTDIFF_CACHE", str(tmp_path))
    traced = []

    def run(identity, size):
        tree = {"x": np.arange(size, dtype=np.float32)}
        (doubled,) = traced_once(lambda t: traced.append(identity) or 2 * t["x"], identity, tree)(tree)
        np.testing.assert_array_equal(doubled, 2 * np.arange(size))
        return len(traced)

    assert [run("a", 3), run("a", 3), run("b", 3), run("a", 4)] == [1, 1, 2, 3]
    for path in (tmp_path / "traces").iterdir():
        path.write_bytes(path.read_bytes()[:-5])
    assert [run("a", 3), run("a", 3)] == [4, 4]
    with monkeypatch.context() as patch:
        patch.setattr(edm, "denoise", None)
        assert [run("a", 3), run("c", 3)] == [5, 6]
    assert [run("a", 3), run("c", 3)] == [6, 7]
    monkeypatch.setenv("CQTDIFF_CACHE", str(path))  # A file: no folder can be made in it.
    assert run("a", 3) == 8


def test_the_key_covers_source_at_any_depth_and_where_it_lies(tmp_path):
    nested = tmp_path / "network" / "tuned" / "tpu.py"
    nested.parent.mkdir(parents=True)
    keys = []
    for change in (
        lambda: nested.write_text("a = 1"),
        lambda: nested.write_text("a = 2"),
        lambda: nested.rename(tmp_path / "tpu.py"),
    ):
        change()
        keys.append(_fingerprint(tmp_path))
    assert len(set(keys)) == 3
    assert _fingerprint() == _fingerprint(Path(cqtdiff_jax.__file__).parent)
