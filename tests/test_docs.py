"""The docs name only what the code has."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "cqtdiff_jax"
PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]


def text(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def dotted_names(markdown):
    names = re.findall(r"`(\w+(?:\.\w+){2,})`", markdown)
    return [name for name in names if (PACKAGE / name.split(".")[0]).is_dir()]


def test_the_api_reference_is_that_of_the_code():
    script = [sys.executable, ROOT / "scripts" / "api_reference.py"]
    written = subprocess.run(script, check=True, capture_output=True, encoding="utf-8").stdout
    assert text("api.md") == written, "run: python scripts/api_reference.py > docs/api.md"
    assert not re.findall(r"(?m)^- .*: $", written), "a public name has no docstring"


def test_every_module_with_public_names_is_in_the_reference():
    for source in PACKAGE.rglob("*.py"):
        if re.search(r"(?m)^__all__", source.read_text("utf-8")):
            module = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
            assert f"## `{module}`" in text("api.md")


@pytest.mark.parametrize("page", ["architecture.md", "paper.md"])
def test_the_functions_named_exist(page):
    names = dotted_names(text(page))
    assert len(names) > 10
    for name in names:
        pkgutil.resolve_name(f"cqtdiff_jax.{name}")


def test_each_function_cites_its_equations():
    rows = re.findall(r"(?m)^\| (\d+) \|.*\|(.*)\|$", text("paper.md"))
    assert len(rows) > 10
    for number, functions in rows:
        for name in dotted_names(functions):
            doc = pkgutil.resolve_name(f"cqtdiff_jax.{name}").__doc__ or ""
            assert re.search(rf"[Ee]q\. (\d+(, | and ))*{number}\b", doc), f"{name} lacks eq. {number}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^) ]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], link
