"""What a caller can rely on, as JSON: the arguments and attributes of a name, and the flags of a command."""

import argparse
import dataclasses
import importlib
import inspect
import os
import re
from collections.abc import Mapping

REQUIRED = "required"


def find(dotted):
    """The value of "module:name" in the package, as `from module import name` finds it."""
    module, name = dotted.split(":")
    return getattr(__import__(module, fromlist=[name]), name)


def describe(value):
    if inspect.isclass(value):
        attributes = {name: arguments(getattr(value, name, None)) for name in _attribute_names(value)}
        fields = list(getattr(value, "_fields", ()))
        return {"arguments": arguments(value), "attributes": attributes, "tuple": fields}
    if isinstance(value, Mapping):
        return {"attributes": {key: arguments(item) for key, item in value.items()}}
    return {"arguments": arguments(value)}


def arguments(value):
    """[name, kind, default] of each argument, or None if this is no function or class of ours."""
    ours = getattr(value, "__module__", None) or getattr(getattr(value, "func", None), "__module__", "")
    if not callable(value) or not ours.startswith("cqtdiff_jax"):
        return None
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # An exception's class has no signature.
        return None
    return [[p.name, p.kind.name, REQUIRED if p.default is p.empty else _text(p.default)] for p in parameters]


def flags(command):
    """Each flag and positional argument of a command, by its spelling."""
    parser = argparse.ArgumentParser(add_help=False)
    importlib.import_module(f"cqtdiff_jax.cli.{command.replace('-', '_')}").add_arguments(parser)
    positionals = [action for action in parser._actions if not action.option_strings]
    return {
        spelling: {
            "values": action.nargs,
            "type": getattr(action.type, "__name__", None),
            "choices": action.choices and list(action.choices),
            "repeatable": isinstance(action, argparse._AppendAction),
            "default": REQUIRED if action.required else _text(action.default),
        }
        for action in parser._actions
        for spelling in action.option_strings or [f"argument {positionals.index(action) + 1}"]
    }


def _attribute_names(cls):
    names = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for base in cls.__mro__:
        if base.__module__.startswith("cqtdiff_jax"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            if "__init__" in vars(base) and not dataclasses.is_dataclass(base):
                names |= set(re.findall(r"self\.(\w+)(?=[^=\n(]*=)", inspect.getsource(base.__init__)))
    return sorted(name for name in names if not name.startswith("_") or name in ("__call__", "__enter__"))


def _text(default):
    if isinstance(default, os.PathLike):
        return repr(os.fspath(default))
    if isinstance(default, bool | int | float | str | tuple | list | None):
        return repr(default)
    return getattr(default, "__name__", type(default).__name__)
