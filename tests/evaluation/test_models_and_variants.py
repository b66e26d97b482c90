import subprocess
import sys

import jax
import numpy as np
import pytest

from cqtdiff_jax import InputError
from cqtdiff_jax.evaluation.fingerprints import fingerprint
from cqtdiff_jax.evaluation.mushra.export import export_listening_test
from cqtdiff_jax.evaluation.protocol import evaluate
from cqtdiff_jax.evaluation.systems import choose_systems
from cqtdiff_jax.models import ModelConfig, init_model, load_model, save_model

QUICK = {"metrics": ["sdr"], "excerpts": 1, "examples": 0, "batch_size": 1}

# These conditionings ignore the network, which keeps compiles short and makes the right result known.
VARIANT = """
from cqtdiff_jax.diffusion.degradations import clipping, low_pass

def observation(denoiser, degradation, y, xi):
    return lambda x, sigma: {gain} * y

def get_config():
    return {{"sampler": "euler", "churn": 0, "conditioning": observation, "degradation": {degradation}}}
"""


def write_variant(path, gain=1, degradation=None):
    path.write_text(VARIANT.format(gain=gain, degradation=degradation))
    return path


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    sizes = {"length": 4096, "octaves": 2, "bins_per_octave": 8, "embedding_size": 8, "sample_rate": 8000}
    network = {"widths": (8, 8), "layers": (0, 0), "attention": (False,) * 3, "sampling": {"steps": 2}}
    config = ModelConfig.from_dict(sizes | network)
    path = tmp_path_factory.mktemp("model") / "tiny.safetensors"
    save_model(init_model(config, jax.random.key(0)), path)
    return path


@pytest.fixture(autouse=True)
def no_curves(monkeypatch):
    monkeypatch.setattr("cqtdiff_jax.evaluation.protocol.draw_curves", lambda *_: None)


def other_weights(model_file, path):
    model = load_model(model_file)
    save_model(model.replace(params=jax.tree.map(lambda w: np.asarray(w) + 1, model.params)), path)
    return path


def test_every_model_runs_with_every_variant_under_a_name_of_its_own(model_file, tmp_path):
    twin = other_weights(model_file, tmp_path / "tiny.safetensors")
    systems = choose_systems(["lpc"], [model_file, twin], ["default", "fast"], 3, None)
    names = [f"{path} ({note}3 steps)" for path in (model_file, twin) for note in ("", "fast, ")]
    assert [system.name for system in systems] == ["silence", "lpc", *names]


def test_a_variant_file_joins_the_baselines_and_is_never_mixed(model_file, recordings, tmp_path, read_csv):
    output, variant = tmp_path / "out", write_variant(tmp_path / "mine.py")
    options = QUICK | {"gaps_ms": [50], "models": [model_file], "variants": [variant], "search": False}
    evaluate(recordings, output, **QUICK, gaps_ms=[50], methods=["lpc"])
    assert evaluate(recordings, output, **options).items_filled == 1
    silence, lpc, mine = read_csv(output / "scores.csv")
    assert (silence["system"], lpc["system"], mine["system"]) == ("silence", "lpc", "tiny (mine)")
    # It repeats the observation, so the gaps stay empty within the model's two octaves.
    assert float(mine["gap_sdr_db"]) < 10 < 30 < float(lpc["gap_sdr_db"])

    renamed = tmp_path / "renamed.safetensors"
    renamed.write_bytes(model_file.read_bytes())
    assert evaluate(recordings, output, **options | {"models": [renamed]})[1:] == (3, 0)

    options["models"] = [other_weights(model_file, renamed)]
    with pytest.raises(InputError, match=r"renamed \(mine\) with other weights"):
        evaluate(recordings, output, **options)
    assert evaluate(recordings, output, **options, overwrite=True)[1:] == (3, 1)
    write_variant(variant, gain=2)
    with pytest.raises(InputError, match="another variant"):
        evaluate(recordings, output, **options)


def test_a_variants_degradation_takes_the_place_of_gaps(model_file, recordings, tmp_path, read_csv):
    variant = write_variant(tmp_path / "louder.py", gain=2, degradation="lambda x: x / 2")
    evaluate(recordings, tmp_path / "out", **QUICK, models=[model_file], variants=[variant])
    degraded, restored = read_csv(tmp_path / "out" / "scores.csv")
    assert (degraded["system"], float(degraded["sdr_db"])) == ("degraded", pytest.approx(6.02, abs=0.01))
    assert float(restored["sdr_db"]) > 35  # All but the faint noise above the model's band.

    with pytest.raises(InputError, match="another kind of damage"):
        evaluate(recordings, tmp_path / "out", **QUICK, methods=["lpc"])


def test_what_does_not_go_with_a_degradation_is_refused(model_file, recordings, tmp_path):
    def options(degradation):
        return {"models": [model_file], "variants": [write_variant(tmp_path / "v.py", 1, degradation)]}

    output, clipping = tmp_path / "out", options("clipping(0.1)")
    with pytest.raises(InputError, match="different damage"):
        evaluate(recordings, output, **QUICK, **clipping, methods=["lpc"])
    with pytest.raises(InputError, match="leave out --gap-ms"):
        evaluate(recordings, output, **QUICK, **clipping, gaps_ms=[50])
    with pytest.raises(InputError, match="is for gaps"):
        export_listening_test(recordings, output, excerpts=2, **clipping)
    with pytest.raises(InputError, match="batch first"):
        evaluate(recordings, output, **QUICK, **options("lambda x: x[0]"))
    assert not output.exists()


def test_a_system_named_twice_runs_once(model_file):
    copy = model_file.with_name("copy.safetensors")
    copy.write_bytes(model_file.read_bytes())
    with pytest.warns(UserWarning, match="copy is the same as tiny"):
        systems = choose_systems(["lpc", "lpc"], [model_file, copy], [], None, None)
    assert [system.name for system in systems] == ["silence", "lpc", "tiny"]


def test_fingerprints_tell_values_apart_and_hold_in_another_process():
    def scale(factor):
        return lambda x: factor * x

    values = [scale(1), scale(2), np.zeros(2), np.zeros((2, 1)), {"a": 1}, {"a": "1"}, [[1], 2], [[1, 2]]]
    assert len(set(map(fingerprint, values))) == len(values)
    value = "[{'x', 'y', 'z'}, functools.partial(textwrap.fill, width=3), object()]"
    code = f"import functools, textwrap; from {fingerprint.__module__} import *; print(fingerprint({value}))"
    first, second = (subprocess.check_output([sys.executable, "-c", code]) for _ in range(2))
    assert first == second
