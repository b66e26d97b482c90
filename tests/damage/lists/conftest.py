import pytest

from cqtdiff_jax.damage.lists.reading import read_gap_list


@pytest.fixture
def read(tmp_path):
    def run(content):
        (tmp_path / "gaps.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_gap_list(tmp_path / "gaps.csv")

    return run
