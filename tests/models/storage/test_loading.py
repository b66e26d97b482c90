"""Model files: the authors' checkpoints, the hub, and our own format."""

import io
import json
import os
import pickle
import sys
import zipfile

import huggingface_hub
import jax
import numpy as np
import pytest
import safetensors.numpy

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.models import save_model
from cqtdiff_jax.models.storage.loading import BUNDLED
from cqtdiff_jax.models.storage.native import flatten, read_native
from cqtdiff_jax.models.storage.release import infer_config
from cqtdiff_jax.models.storage.torch_file import open_torch_file, plain, read_tensors


def assert_same_model(model, other):
    assert model.config == other.config
    jax.tree.map(np.testing.assert_array_equal, model.params, other.params)


def rewritten(source, target, change):
    """A copy of a checkpoint with `change` applied to its pickle."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("data.pkl") else old.read(name))
    return target


def test_only_the_ema_is_read_and_nothing_is_imported(reference, monkeypatch):
    read, original = [], zipfile.ZipFile.open
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda self, e: read.append(e.filename) or original(self, e))
    model = load_model(reference / "tiny.pt")
    assert len([name for name in read if "/data/" in name]) == len(jax.tree.leaves(model))
    assert not {"torch", "omegaconf"} & sys.modules.keys()
    assert (model.length, model.config.octaves) == (4096, 4)


def test_a_checkpoint_saved_from_cuda_loads(tiny, reference, tmp_path):
    def to_cuda(pickled):
        assert b"X\x03\x00\x00\x00cpu" in pickled
        return pickled.replace(b"X\x03\x00\x00\x00cpu", b"X\x06\x00\x00\x00cuda:0")

    assert_same_model(load_model(rewritten(reference / "tiny.pt", tmp_path / "cuda.pt", to_cuda)), tiny)


def test_code_in_a_checkpoint_does_not_run(reference, tmp_path):
    class Planted:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    def plant(pickled):  # Build the object, drop it from the stack, and go on with the real checkpoint.
        return pickle.dumps(Planted(), 2)[:-1] + pickle.POP + pickled[2:]

    assert load_model(rewritten(reference / "tiny.pt", tmp_path / "planted.pt", plant)).length == 4096
    assert not (tmp_path / "ran").exists()


def test_the_shape_comes_from_the_tensors_where_args_lacks_it(tiny, reference, tmp_path):
    with open_torch_file(reference / "tiny.pt") as saved:
        shapes, args = {key: tensor.shape for key, tensor in saved["ema"].items()}, plain(saved["args"])
    del args["network"]
    assert infer_config(shapes, args, tmp_path) == tiny.config
    args["dset"], args["exp"]["sample_rate"] = {"rate": 8000}, "${dset.rate}"
    assert infer_config(shapes, args, tmp_path).sample_rate == 8000
    with pytest.raises(InputError, match=r"lacks exp\.sample_rate and exp\.audio_len"):
        infer_config(shapes, None, tmp_path)


def test_the_legacy_format_with_a_strided_view(tmp_path):
    rebuild = b"ctorch._utils\n_rebuild_tensor_v2\n((Vstorage\nctorch\nFloatStorage\nVk\nVcpu\nI7\nNtQ"
    state = b"(dVweight\n" + rebuild + b"I1\n(I3\nI2\nt(I1\nI3\nttRs."
    file = io.BytesIO()
    for part in (0x1950A86A20F9469CFC6C, 1001, {}):
        pickle.dump(part, file, 2)
    file.write(state + pickle.dumps(["k"], 2) + np.int64(7).tobytes() + np.arange(7, dtype="<f4").tobytes())
    (tmp_path / "old.pt").write_bytes(file.getvalue())
    np.testing.assert_array_equal(read_tensors(tmp_path / "old.pt")["weight"], [[1, 4], [2, 5], [3, 6]])
    (tmp_path / "old.pt").write_bytes(file.getvalue()[:-4])
    with pytest.raises(InputError, match="truncated"):
        read_tensors(tmp_path / "old.pt")


def test_our_format_round_trips_and_holds_its_version(tiny, tmp_path):
    path = tmp_path / "model.anything"
    save_model(tiny, path)
    assert_same_model(load_model(path), tiny)
    with safetensors.safe_open(path, "numpy") as file:
        header = json.loads(file.metadata()["cqtdiff"])
    assert header["format_version"] == 1

    def write(tensors, version=1):
        safetensors.numpy.save_file(
            tensors, path, {"cqtdiff": json.dumps(header | {"format_version": version})}
        )

    tensors = {name: np.array(weight, order="C") for name, weight in flatten(tiny.params).items()}
    bias = "embedding/linear_0/bias"
    for changed, version, message in [
        (tensors, 99, "upgrade"),
        (tensors | {bias: np.zeros(3, np.float32)}, 1, r"has shape \(3,\), expected \(128,\)"),
        (tensors | {bias: np.full(128, np.nan, np.float32)}, 1, "NaN"),
    ]:
        write(changed, version)
        with pytest.raises(InputError, match=message):
            load_model(path)


@pytest.mark.parametrize("kept", [0, 0.0001, 0.5, 0.999])
@pytest.mark.parametrize("kind", ["pt", "ours"])
def test_a_truncated_file_is_refused_in_one_line(kind, kept, reference, tmp_path):
    content = (reference / "tiny.pt" if kind == "pt" else BUNDLED).read_bytes()
    (tmp_path / "cut").write_bytes(content[: int(len(content) * kept)])
    with pytest.raises(InputError, match=r"truncated|not a model") as refusal:
        load_model(tmp_path / "cut")
    assert "\n" not in str(refusal.value)


def test_a_missing_model_lists_the_names(tmp_path):
    with pytest.raises(InputError, match="small, musicnet or maestro"):
        load_model(tmp_path / "none.pt")


def test_a_published_name_downloads_and_converts_once(tiny, reference, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setenv("CQTDIFF_CACHE", str(tmp_path))
    monkeypatch.setattr(
        huggingface_hub, "hf_hub_download", lambda *a: asked.append(a) or reference / "tiny.pt"
    )
    for _ in range(2):
        assert_same_model(load_model("musicnet"), tiny)
    assert asked == [("Eloimoliner/audio-inpainting-diffusion", "musicnet_44k_4s-560000.pt")]

    def offline(*_):
        raise ConnectionError("no route\nand a long story")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    with pytest.raises(
        InputError, match=r"could not download maestro_22k_8s-750000\.pt \(no route\); fetch it"
    ):
        load_model("maestro")


def test_the_bundled_model_is_small_and_fits_its_config():
    assert BUNDLED.stat().st_size < 10_000_000
    assert_same_model(load_model("small"), read_native(BUNDLED, check_shapes=True))
