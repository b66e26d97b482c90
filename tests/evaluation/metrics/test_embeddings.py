import huggingface_hub
import numpy as np
import pytest

from cqtdiff_jax.errors import InputError
from cqtdiff_jax.evaluation.metrics import load_embedding, vggish


def chirp(seconds, rate=16000):
    t = np.arange(seconds * rate) / rate
    noise = np.random.RandomState(0).standard_normal(len(t))
    return 0.3 * np.sin(2 * np.pi * (200 * t + 3000 / seconds * t * t)) + 0.01 * noise


@pytest.fixture(scope="module")
def whisper():
    try:
        return load_embedding()
    except InputError as error:
        if "cannot download" not in str(error):
            raise
        pytest.skip(str(error))


def test_whisper_agrees_with_transformers(whisper):
    # WhisperModel.encoder's last_hidden_state[0, [0, 25, 49], ::96] in transformers 5.27.
    expected = [
        [0.1508, 0.0292, 0.2172, 0.1183],
        [0.5825, 0.9304, 0.0867, -0.4959],
        [0.4002, 1.2974, -1.0679, 0.5959],
    ]
    frames = whisper(chirp(1), 16000)
    assert (whisper.name, frames.shape) == ("whisper-tiny", (50, 384))
    np.testing.assert_allclose(frames[[0, 25, 49], ::96], expected, atol=3e-4)


def test_whisper_embeds_long_audio_30_seconds_at_a_time(whisper):
    frames = whisper(np.r_[np.zeros(30 * 16000), chirp(1)], 16000)
    assert frames.shape == (1550, 384)
    np.testing.assert_array_equal(frames[1500:], whisper(chirp(1), 16000))
    assert whisper(np.zeros(100), 44100).shape == (0, 384)


def test_a_failed_download_is_one_line(monkeypatch):
    def fail(*_):
        raise ConnectionError("no route")

    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", fail)
    with pytest.raises(InputError, match="cannot download openai/whisper-tiny"):
        load_embedding()


@pytest.fixture
def narrow_vggish(tmp_path, monkeypatch):
    """A file name, and the seeded tensors that reading it gives."""
    shapes = {f"features.{k}": (4, 4 if k else 1, 3, 3) for k in (0, 3, 6, 8, 11, 13)}
    shapes |= {"embeddings.0": (16, 96), "embeddings.2": (16, 16), "embeddings.4": (4, 16)}
    random, tensors = np.random.RandomState(0), {}
    for layer, shape in shapes.items():
        tensors[f"{layer}.weight"] = random.standard_normal(shape) * np.sqrt(2 / np.prod(shape[1:]))
        tensors[f"{layer}.bias"] = 0.1 * random.standard_normal(shape[0])
    monkeypatch.setattr(vggish, "read_tensors", lambda _: tensors)
    (tmp_path / "narrow.pth").touch()
    return tmp_path / "narrow.pth", tensors


def test_vggish_agrees_with_torchvggish_on_seeded_weights(narrow_vggish):
    expected = [[-0.333, 0.9022, -0.1582, 0.3382], [-0.5945, 1.0426, -0.5788, 0.4929]]
    embed = load_embedding(narrow_vggish[0])
    assert embed.name == "vggish:narrow.pth"
    np.testing.assert_allclose(embed(chirp(2), 16000), expected, atol=2e-4)
    assert embed(chirp(2)[:8000], 16000).shape == (0, 4)


def test_vggish_with_a_misshapen_layer_is_refused(narrow_vggish):
    path, tensors = narrow_vggish
    tensors["embeddings.0.weight"] = np.zeros((16, 95))
    with pytest.raises(InputError, match=r"embeddings\.0"):
        load_embedding(path)


def test_other_files_are_refused(reference, tmp_path):
    with pytest.raises(InputError, match="not VGGish"):
        load_embedding(reference / "tiny.pt")
    with pytest.raises(InputError):
        load_embedding(reference / "cqt.npz")
    with pytest.raises(InputError, match="give whisper-tiny"):
        load_embedding(tmp_path / "absent.pth")


def test_any_function_is_an_embedding_with_a_name():
    def blocks(signal, sample_rate):
        return signal.reshape(-1, sample_rate // 1000)

    embed = load_embedding(blocks)
    assert embed.name == "blocks"
    np.testing.assert_array_equal(embed(np.tile([1.0, 0.0], (16, 1)), 8000), np.full((2, 8), 0.5))
    with pytest.raises(InputError, match=r"\[frames, dim\]"):
        load_embedding(lambda signal, _: signal)(np.zeros(16), 8000)
