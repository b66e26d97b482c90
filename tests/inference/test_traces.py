import numpy as np

from cqtdiff_jax.inference.traces import traced_once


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
    monkeypatch.setenv("CQTDIFF_CACHE", str(path))  # A file: no folder can be made in it.
    assert run("a", 3) == 5
