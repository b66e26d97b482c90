"""Files in earlier formats keep their meaning. Never write them again: add a file for each new format."""

import numpy as np

from cqtdiff_jax import load_model
from cqtdiff_jax.models.hinted.hints import PHASES, gap_hints


def test_a_hinted_model_of_format_1_denoises_as_it_did_when_it_was_saved(reference, error):
    model = load_model(reference / "hinted_format_1.safetensors")
    then = np.load(reference / "hinted_format_1.npz")
    fill, equaliser, hints = gap_hints(then["window"].astype(np.float64), then["known"], model.config)
    # Rounding then decided a part of this hint: a change of 1e-13 in the window's gain moved it by 5%.
    phases = np.load(reference / "hinted_format_1_phases.npy")
    assert error(hints["fills"][PHASES], phases) < 0.05
    hints["fills"][PHASES] = phases
    pair = {name: np.stack([hint, hint]) for name, hint in hints.items()}
    denoised = model.denoise(then["sigma"][:, None] * then["noise"], then["sigma"], pair)
    for now, wanted in zip(np.asarray(denoised), then["change"], strict=True):
        assert error(equaliser.undo(now), wanted) < 1e-3
    assert error(fill[~then["known"]], then["fill"]) < 1e-3
