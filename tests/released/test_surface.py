"""Every public name, argument, command and flag of the release still works. Additions are allowed."""

import ast
import importlib
import json
from pathlib import Path

import pytest
from released import surface
from released.scene import STORED

import cqtdiff_jax
from cqtdiff_jax.cli.main import COMMANDS
from cqtdiff_jax.training.config import default_config, flatten

API, FLAGS, MODULES, TRAINING_CONFIG = (
    json.loads((STORED / f"{name}.json").read_text())
    for name in ("api", "flags", "modules", "training_config")
)
# Defaults that were changed on purpose: (the function or command, the argument) → the new default.
NEW_DEFAULTS = {(command, "--dtype"): "'auto'" for command in ("inpaint", "declip", "demo", "generate")}
NEW_TRAINING_DEFAULTS = {"compute.dtype": "auto"}  # A run that resumes keeps the dtype that it had.
# Internal functions and classes that are gone, though something else bears their name today.
NAMESAKES = {"cqtdiff_jax.baselines.kernels:levinson", "cqtdiff_jax.repair.tiles:Piece"}


def argument_faults(name, then, now):
    """How a call that fits the arguments `then` could fail, or mean something else, with those of `now`."""
    if then is None:
        return
    if now is None:
        yield f"{name} can no longer be called"
        return
    today = {argument: (place, kind, default) for place, (argument, kind, default) in enumerate(now)}
    for place, (argument, kind, default) in enumerate(then):
        if argument not in today:
            yield f"{name} has lost {argument}"
            continue
        new_place, new_kind, new_default = today.pop(argument)
        widened = kind.endswith("_ONLY") and new_kind == "POSITIONAL_OR_KEYWORD"
        if (new_kind != kind and not widened) or (kind.startswith("POSITIONAL") and new_place != place):
            yield f"{name} takes {argument} in another place"
        if default != surface.REQUIRED and new_default != NEW_DEFAULTS.get((name, argument), default):
            yield f"{name} has {argument}={new_default}, not {default}"
    for argument, (_, kind, default) in today.items():
        if default == surface.REQUIRED and not kind.startswith("VAR"):
            yield f"{name} now requires {argument}"


def faults(name, then, now):
    yield from argument_faults(name, then.get("arguments"), now.get("arguments"))
    for attribute, arguments in then.get("attributes", {}).items():
        if attribute in now.get("attributes", {}):
            yield from argument_faults(f"{name}.{attribute}", arguments, now["attributes"][attribute])
        else:
            yield f"{name} has lost {attribute}"
    if then.get("tuple") and then["tuple"] != now.get("tuple"):
        yield f"{name} no longer unpacks into {then['tuple']}"


@pytest.mark.parametrize("name", API)
def test_a_public_name_takes_its_released_arguments(name):
    assert list(faults(name, API[name], surface.describe(surface.find(name)))) == []


@pytest.mark.parametrize(
    ("function", "fits"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, c=2, d=3, **more: 0, True),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(function, fits):
    def released(a, b=1, *, c=2): ...

    released.__module__ = function.__module__ = "cqtdiff_jax"
    assert any(faults("f", surface.describe(released), surface.describe(function))) != fits


@pytest.mark.parametrize("command", sorted({flag.split()[0] for flag in FLAGS}))
def test_a_command_takes_its_released_flags(command):
    assert command in COMMANDS
    today = {f"{command} {flag}": use for flag, use in surface.flags(command).items()}
    for flag in (flag for flag in FLAGS if flag.split()[0] == command):
        then, now = FLAGS[flag], today.pop(flag)
        assert (now["values"], now["repeatable"]) == (then["values"], then["repeatable"]), flag
        assert now["type"] == then["type"] or now["type"] not in ("int", "float"), flag
        assert now["choices"] is None or set(now["choices"]) >= set(then["choices"] or ["any"]), flag
        if then["default"] != surface.REQUIRED:
            assert now["default"] == NEW_DEFAULTS.get(tuple(flag.split()), then["default"]), flag
    assert [flag for flag, use in today.items() if use["default"] == surface.REQUIRED] == []


def test_the_training_config_keeps_its_fields_and_defaults():
    today = json.loads(json.dumps(flatten(default_config().to_dict())))
    assert {field: today.get(field) for field in TRAINING_CONFIG} == TRAINING_CONFIG | NEW_TRAINING_DEFAULTS


@pytest.fixture(scope="module")
def defined_today():
    """The names of the package's functions and classes."""
    trees = (ast.parse(path.read_bytes()) for path in Path(cqtdiff_jax.__file__).parent.rglob("*.py"))
    kinds = ast.FunctionDef | ast.ClassDef
    return {node.name for tree in trees for node in tree.body if isinstance(node, kinds)}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_imports_and_has_each_of_its_names_that_still_exists(name, defined_today):
    """If this fails after a move, add the move to cqtdiff_jax/_moved.py."""
    module = importlib.import_module(name)
    lost = {f"{name}:{item}" for item in MODULES[name] if item in defined_today and not hasattr(module, item)}
    assert lost <= NAMESAKES
