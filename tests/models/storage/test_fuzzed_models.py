"""A damaged model file is read or refused, within the caps of tests/fuzzing.py."""

import io
import json
import pickle
import re
import struct
import zipfile
from pathlib import Path

import fuzzing
import jax
import numpy as np
import pytest
import safetensors.numpy

from cqtdiff_jax import InputError, load_model
from cqtdiff_jax.models import Model, ModelConfig, init_model, save_model
from cqtdiff_jax.models.storage.torch_file import plain, read_tensors

VALUES = [0, -1, 3, 16, 0.5, 10**4, 10**9, 2**63, 10**400, 1e308, float("nan"), float("inf")]
VALUES += [None, True, "", "x" * 5000, [], [10**9], [[1]], [8] * 5000, {}, {"a": 1}]
JSON_WORDS = [b"[", b"9", b"/", b"/a", b'"', b"-", b"BF16", b"F64", b"I32", b"F8_E4M3", b"null", b"\xff"]
HUGE = b"\xff\xff\xff\x7f"
OPCODES = [*(bytes([code]) for code in b"(.02)]}abehqstuRQK\x81\x85\x86\x8f\x91\x94"), b"2\x86", b"K\0"]
OPCODES += [code + HUGE for code in (b"r", b"J", b"X", b"B", b"\x8b")]
OPCODES += [code + HUGE + bytes(4) for code in (b"\x8e", b"\x95", b"\x96")]
TENSOR = b"ctorch._utils\n_rebuild_tensor_v2\n((Vstorage\nctorch\nFloatStorage\nVk\nVcpu\nK\7NtQ"
STATE = b"\x80\2}Vweight\n" + TENSOR + b"K\1K\3K\2\x86K\1K\3\x86tRs."
STORAGE = np.arange(7, dtype="<f4").tobytes()


def zipped(entries, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as archive:
        for name, content in entries.items():
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return file.getvalue()


def samples(folder):
    sizes = {"sample_rate": 8000, "length": 256, "octaves": 1, "bins_per_octave": 4, "embedding_size": 8}
    config = ModelConfig.from_dict(sizes | {"widths": [8], "layers": [1], "attention": [False, False]})
    save_model(init_model(config, jax.random.key(0)), folder / "unet")
    own = ModelConfig.from_dict(sizes | {"network": "own"})
    save_model(Model({"a": {"a": np.ones(3)}, "b": np.ones((2, 2))}, own), folder / "own")
    head = b"".join(pickle.dumps(part, 2) for part in (0x1950A86A20F9469CFC6C, 1001, {}))
    small = [
        (folder / "own").read_bytes(),
        head + STATE + pickle.dumps(["k"], 2) + struct.pack("<q", 7) + STORAGE,
        zipped({"a/data.pkl": STATE, "a/data/k": STORAGE}, zipfile.ZIP_DEFLATED),
    ]
    checkpoint = Path(__file__).parents[2] / "reference/tiny.pt"
    return [*small * 10, *[(folder / "unet").read_bytes()] * 3, checkpoint.read_bytes()]


def mutate(data, random):
    """Mostly inside the checksums and lengths, which would catch the damage before our code saw it."""
    if random.random() < 0.2:
        return fuzzing.mutate_bytes(data, random)
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = {name: archive.read(name) for name in archive.namelist()}
        name = next(name for name in entries if name.endswith("data.pkl"))
        return zipped(entries | {name: mutate_pickle(entries[name], random)})
    if data[8:9] != b"{":
        return mutate_pickle(data, random)
    end = 8 + struct.unpack_from("<Q", data)[0]
    header = json.loads(data[8:end])
    if random.random() < 0.6:
        ours = json.loads(header["__metadata__"]["cqtdiff"])
        part = random.choice([ours, ours["config"]["sampling"], *[ours["config"]] * 6])
        key, value = random.choice(sorted(part)), random.choice(VALUES)
        part[key] = [value] * len(part[key]) if isinstance(part[key], list) else value
        header["__metadata__"]["cqtdiff"] = json.dumps(ours)
        text = json.dumps(header, sort_keys=True).encode()
    else:
        text = fuzzing.mutate_bytes(json.dumps(header, sort_keys=True).encode(), random, JSON_WORDS, 9000)
    return struct.pack("<Q", len(text)) + text + data[end:]


def mutate_pickle(data, random):
    if random.random() < 0.5:
        return fuzzing.mutate_bytes(data, random, OPCODES, random.choice([8, 200, 9000]))
    for _ in range(random.randint(1, 3)):  # Small numbers: sizes, strides, offsets and settings.
        at = random.choice([match.start() for match in re.finditer(b"K[\0-\x40]", data)])
        number = random.choice([0, 0, 1, 2, -1, 10**4, 10**9])
        data = data[:at] + b"J" + struct.pack("<i", number) + data[at + 2 :]
    return data


def parse(path):
    data = path.read_bytes()
    if data[8:9] != b"{" and len(data) < 100_000:
        read_tensors(path)
        return
    model = load_model(path)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))
    assert np.isfinite(model.config.frame.response).all() and np.isfinite(model.config.sigma_data)


@pytest.mark.parametrize(
    ("pickled", "cause"),
    [
        (b"})" + b"\x85" * 500_000 + b"Ns.", "nested too deeply"),  # Hashing it overflows the stack.
        (b"})" + b"2\x86" * 25 + b"Ns.", "nested too deeply"),  # Each level doubles the time to hash it.
        (b"".join(b"ca\nb%d\n" % n for n in range(2000)) + b".", "over 1000 classes"),
        (b"N0" * 2_000_001 + b"}.", "the limit is 4,000,000"),
        (STATE.replace(b"K\3K\2\x86K\1K\3", b"M\0\x20M\0\x20\x86K\0K\0"), "far larger than the file"),
    ],
    ids=["deep", "doubling", "classes", "long", "stride 0"],
)
def test_a_checkpoint_that_would_cost_far_more_than_its_size_is_refused(tmp_path, pickled, cause):
    (tmp_path / "a.pt").write_bytes(
        zipped({"a/data.pkl": pickled, "a/data/k": STORAGE}, zipfile.ZIP_DEFLATED)
    )
    with pytest.raises(InputError, match=cause):
        read_tensors(tmp_path / "a.pt")


def test_an_object_in_many_places_is_converted_once():
    shared = [1]
    first, second = plain([shared, shared])
    assert first == [1] and first is second


@pytest.mark.parametrize(
    ("config", "tensors", "cause"),
    [
        ({"length": 10**9}, {}, "length must be from 0 to 4,194,304"),
        ({"kaiser_beta": float("nan")}, {}, "kaiser_beta must be from"),
        ({"sampling": {"steps": 10**9}}, {}, "steps must be from"),
        ({"sampling": {"xi": float("nan")}}, {}, "xi is not a number"),
        ({"network": "unet", "widths": [8], "layers": [60], "attention": [False] * 2}, {}, "60 layers"),
        ({}, {"a": np.ones(1), "a/b": np.ones(1)}, "no place for weight a"),
        ({}, {"a/" * 2000: np.ones(1)}, "no place for weight"),
        ({}, {"a": np.ones(1, np.int32)}, "int32 in weight a"),
        ({}, {"a": np.full(1, 1e300)}, "infinity in weight a"),
    ],
)
def test_a_senseless_model_file_is_refused_by_name(tmp_path, config, tensors, cause):
    header = {"format_version": 1, "config": {"network": "own", "length": 256, "octaves": 1} | config}
    safetensors.numpy.save_file(tensors, tmp_path / "odd.safetensors", {"cqtdiff": json.dumps(header)})
    with pytest.raises(InputError, match=rf"odd\.safetensors .*{cause}"):
        load_model(tmp_path / "odd.safetensors")


def test_damaged_models():
    fuzzing.assert_survives(__file__, 300)
