import pytest

from cqtdiff_jax.tables import Table, write_csv


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "  =1"])
def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path, read_csv, name):
    write_csv(tmp_path / "a.csv", ["name", "score"], [[name, -1.5]])
    assert read_csv(tmp_path / "a.csv") == [{"name": f"'{name}", "score": "-1.5"}]


def test_names_that_are_not_text_can_be_written(tmp_path, read_csv):
    write_csv(tmp_path / "a.csv", ["name"], [["caf\udce9\n\t=1"]])
    assert read_csv(tmp_path / "a.csv") == [{"name": "caf\ufffd\ufffd\ufffd=1"}]


def test_markup_stays_text():
    table = Table("T", ["<b>", "n"], [["a|*b*", "1"]])
    assert table.markdown().splitlines()[2:] == [
        r"| \<b\>    |   n |",
        r"| -------- | --: |",
        r"| a\|\*b\* |   1 |",
    ]
    assert "&lt;b&gt;" in table.html()
    assert "<b>" not in table.html()
