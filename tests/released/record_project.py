"""Writes stored/project/ with the editor of the second release, ebafdd7. From a checkout of that commit:

    PYTHONPATH=. python PATH/TO/tests/released/record_project.py

It sends the real command what its page would, and keeps those requests too. Never run it with later code.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import scene

COMMANDS = [
    {"do": "repair", "id": 0, "method": "lpc"},
    {"do": "repair", "id": 0, "method": "janssen"},
    {"do": "keep", "id": 0, "take": 1},
    # A finding that is made wider, and then repaired by the model with no choice after that.
    {"do": "put", "id": 1, "start": 5990, "stop": 6250, "channel": 1, "label": "silence", "band": None},
    {"do": "repair", "id": 3, "method": "diffusion"},
    # A finding that is moved off its damage keeps its label.
    {"do": "put", "id": 2, "start": 10_000, "stop": 10_160, "channel": None, "label": "silence"},
    {"do": "put", "start": 4000, "stop": 4200, "channel": 0, "band": [300, 900]},
    {"do": "put", "start": 4100, "stop": 4300},
    {"do": "put", "start": 500, "stop": 600},
    {"do": "delete", "id": 7},
    {"do": "undo"},
    {"do": "redo"},
    {"do": "repair", "id": None, "method": "lpc"},
    {"do": "keep", "id": 4, "take": "original"},
    {"do": "detect", "find": ""},
    {"do": "cancel"},
    {"do": "save", "replace": False},
]


def ask(address, path, body=None):
    with urllib.request.urlopen(f"{address}api/{path}", body and json.dumps(body).encode()) as response:
        return json.load(response)


def settled(address):
    while (state := ask(address, "state?revision=0&said=0"))["errands"]:
        time.sleep(0.05)
    return state


if __name__ == "__main__":
    stored = scene.STORED / "project"
    stored.mkdir()
    with tempfile.TemporaryDirectory() as folder:
        scene.write_edited(take := Path(folder, "take.wav"))
        command = [sys.executable, "-m", "cqtdiff_jax", "edit", str(take), "--no-browser"]
        environment = os.environ | {"CQTDIFF_CACHE": f"{folder}/cache"}
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as editor:
            try:
                address = next(line.strip() for line in editor.stdout if "http://" in line)
                state, rows = settled(address), []
                for body in COMMANDS:
                    answer = ask(address, "do", body)
                    state = settled(address)
                    rows.append({"command": body, "answer": answer})
                rows.append({"recording": sorted(ask(address, "recording")), "project": state["project"]})
            finally:
                editor.terminate()
        (stored / "requests.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        shutil.copy(f"{take}.cqtdiff.json", stored)
        shutil.copy(take.with_stem("take.repaired"), stored)
        shutil.copytree(f"{folder}/cache/takes", stored / "takes")
