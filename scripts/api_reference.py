"""Print docs/api.md from the code: python scripts/api_reference.py > docs/api.md"""

import importlib
import inspect
import io
import sys
from collections.abc import Iterator
from typing import Any

# A module offers its `__all__`, or else the names given here.
PUBLIC: dict[str, list[str] | None] = {
    "cqtdiff_jax": None,
    "cqtdiff_jax.repair": None,
    "cqtdiff_jax.models": None,
    "cqtdiff_jax.diffusion": None,
    "cqtdiff_jax.cqt": None,
    "cqtdiff_jax.audio": None,
    "cqtdiff_jax.baselines": None,
    "cqtdiff_jax.baselines.autoregressive": None,
    "cqtdiff_jax.evaluation.metrics": None,
    "cqtdiff_jax.evaluation.protocol": ["evaluate"],
    "cqtdiff_jax.evaluation.score": ["score"],
    "cqtdiff_jax.evaluation.mushra.export": ["export_listening_test"],
    "cqtdiff_jax.evaluation.mushra.analysis": ["analyse_listening_test"],
    "cqtdiff_jax.training.config": ["default_config", "load_config"],
    "cqtdiff_jax.training.optimizers": ["register_optimizer", "register_schedule"],
    "cqtdiff_jax.training.tracking": ["weights_and_biases"],
    "cqtdiff_jax.plots": ["save_spectrograms"],
}
# What has no docstring of its own.
VALUES = {
    "BASELINES": "The classical methods by name. Each is `fill(signal, known, sample_rate)`.",
    "Denoiser": "The type of D: a function `(x[batch, length], sigma[batch]) -> x̂`.",
}
# Methods that other modules of the package call, and that we do not promise to keep.
INTERNAL = {"Repairer.settings", "Repairer.locate", "Repairer.run"}
HEADER = """# API reference

These names, with their import paths and arguments, keep working in later releases. `help()` on one gives its
types, array shapes and full description. `scripts/api_reference.py` writes this page; a test checks it.
"""


def signature(value: Any) -> str:
    """Without types, which would bury the arguments."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return ""
    shown = [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"]
    text = str(inspect.Signature(shown))
    return text if len(text) < 400 else f"({', '.join(p.name for p in shown)})"


def summary(value: Any) -> str:
    """The first paragraph, and the list that it leads into."""
    paragraphs = (inspect.getdoc(value) or "").split("\n\n")
    return " ".join(" ".join(paragraphs[: 1 + paragraphs[0].endswith(":")]).split())


def entries(name: str, value: Any) -> Iterator[str]:
    if name in VALUES:
        yield f"- `{name}`: {VALUES[name]}"
        return
    yield f"- `{name}{signature(value)}`: {summary(value)}"
    for member, method in vars(value).items() if isinstance(value, type) else ():
        if member[0] != "_" and inspect.isfunction(method) and f"{name}.{member}" not in INTERNAL:
            yield f"  - `.{member}{signature(method)}`" + (f": {text}" if (text := summary(method)) else "")


def reference() -> str:
    lines = [HEADER]
    for path, names in PUBLIC.items():
        module = importlib.import_module(path)
        lines += [f"## `{path}`", ""]
        lines += [line for name in names or module.__all__ for line in entries(name, getattr(module, name))]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    sys.stdout.write(reference())
