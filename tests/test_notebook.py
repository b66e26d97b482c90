"""The notebook is stored without outputs, and runs from top to bottom."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient


@pytest.fixture
def notebook():
    return nbformat.read(Path(__file__).parents[1] / "docs" / "method.ipynb", as_version=4)


def test_it_is_stored_without_outputs(notebook):
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


def test_it_trains_inpaints_draws_and_plays(notebook, tmp_path):
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == 5
    assert sum("<audio" in data.get("text/html", "") for data in shown) == 5

    assert float(re.search(r"round trip: (.*)", text)[1]) < 1e-5
    first, last = map(float, re.search(r"Loss: (\S+) at first, (\S+) at last", text).groups())
    assert last < 0.9 * first
    unguided, *guided = map(float, re.findall(r"gap SDR (\S+) dB", text))
    assert max(guided) > unguided + 1
