"""Writes stored/ with the released commit, 4a925b2. From a checkout of that commit:

    PYTHONPATH=. python PATH/TO/tests/released/record.py

The files stand for what users have on their disks. Never write them with later code to make a test pass.
"""

import ast
import contextlib
import importlib
import json
import os
import re
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import scene
import surface
from scene import STORED

from cqtdiff_jax.cli.main import COMMANDS, main
from cqtdiff_jax.models import ModelConfig, init_model, save_model
from cqtdiff_jax.training.config import default_config, flatten

CHECKOUT = Path.cwd()
# What the docs name in prose, and what the public functions return.
MENTIONED = {
    "evaluation.protocol": "evaluate Evaluation",
    "evaluation.score": "score Scores",
    "evaluation.mushra.export": "export_listening_test ListeningTest",
    "evaluation.mushra.analysis": "analyse_listening_test Analysis",
    "evaluation.metrics.embeddings": "Embedding",
    "diffusion.variant": "Sampling PRESETS",
    "diffusion.samplers": "SAMPLERS",
    "diffusion.conditioning": "CONDITIONINGS",
}


def write_json(name, content):
    """One line for each entry."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(content.items())]
    (STORED / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def defined_names(path):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in getattr(node, "targets", None) or [node.target]:
                yield from (name.id for name in ast.walk(target) if isinstance(name, ast.Name))


def record_surface():
    paths = [path for path in Path("cqtdiff_jax").rglob("*.py") if path.stem != "__main__"]
    modules = {".".join(path.with_suffix("").parts).removesuffix(".__init__"): path for path in paths}
    names = {module: [n for n in defined_names(path) if n[0] != "_"] for module, path in modules.items()}
    write_json("modules.json", names)

    public = {f"cqtdiff_jax.{module}:{name}" for module, text in MENTIONED.items() for name in text.split()}
    for module in modules:
        public |= {f"{module}:{name}" for name in getattr(importlib.import_module(module), "__all__", ())}
    for pattern in ("README.md", "docs/*.md", "scripts/examples/*.py", "configs/*.py", "*.py"):
        for path in CHECKOUT.glob(pattern):
            for module, listed in re.findall(r"from (cqtdiff_jax\S*) import (.+)", path.read_text()):
                public |= {f"{module}:{name}" for name in listed.split(", ")}
    write_json("api.json", {name: surface.describe(surface.find(name)) for name in public})
    flags = {f"{name} {flag}": use for name in COMMANDS for flag, use in surface.flags(name).items()}
    write_json("flags.json", flags)
    write_json("training_config.json", flatten(default_config().to_dict()))


def run(command):
    assert main(command.split()) == 0, command


def record_model():
    """Random weights throughout: in a new model the gates are shut, and most weights have no effect."""
    sizes = {"sample_rate": 8000, "length": 1024, "octaves": 2, "bins_per_octave": 8, "embedding_size": 8}
    network = {"widths": [8, 8], "layers": [1, 2], "attention": [False, True, True], "heads": 2}
    model = init_model(ModelConfig.from_dict(sizes | network), jax.random.key(0))
    random = np.random.RandomState(0)
    params = jax.tree.map(lambda w: random.randint(-4, 5, w.shape).astype(np.float32) / 32, model.params)
    model = model.replace(params=params)
    save_model(model, "model.safetensors")
    shutil.copy("model.safetensors", STORED)
    np.save(STORED / "denoised.npy", model.denoise(*scene.noisy_signals(model.length)))


def record_repairs():
    """A record holds only its recipe's hash, and a recipe has the input's absolute path: keep the recipes."""
    ledger, recipes = importlib.import_module("cqtdiff_jax.repair.ledger").Ledger, {}
    writing = ledger.writing

    def noting(self, path, recipe, notes):
        recipes[str(path)] = json.loads(json.dumps(recipe).replace(os.getcwd(), scene.FOLDER))
        return writing(self, path, recipe, notes)

    ledger.writing = noting
    for name, command in scene.REPAIRS.items():
        run(command)
        shutil.copytree(name, STORED / "repairs" / name)
    (record,) = Path("cache/repairs").iterdir()
    shutil.copy(record, STORED / "repairs" / "cached_record.json")
    write_json("repairs/recipes.json", recipes)


def record_training():
    run(f"{scene.TRAIN} 4")
    shutil.copytree("workdir", STORED / "workdir", ignore=shutil.ignore_patterns("*tfevents*", "tensorboard"))
    for note in STORED.rglob("commit_success.txt"):
        note.write_text(note.read_text().replace(os.getcwd(), scene.FOLDER))
    run("export workdir -o step4.safetensors")
    run(f"{scene.TRAIN} 8")
    run("export workdir -o step8.safetensors")
    for name in ("step4.safetensors", "step8.safetensors", "workdir/metrics.jsonl"):
        shutil.copy(name, STORED)


def record_evaluations():
    for name, command in scene.EVALUATIONS.items():
        run(command)
        shutil.copytree(name, STORED / "evaluations" / name, ignore=shutil.ignore_patterns("*.png", "*.html"))
    for fill in STORED.glob("evaluations/clipping/store/*/*/*.npz"):
        fill.write_bytes(b"")  # Each is a whole excerpt, of 600 kB, which nothing reads once it is scored.


if __name__ == "__main__":
    STORED.mkdir()
    record_surface()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["CQTDIFF_CACHE"] = os.path.abspath("cache")
        record_model()
        scene.write_inputs(Path())
        record_repairs()
        record_training()
        record_evaluations()
