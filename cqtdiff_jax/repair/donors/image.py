"""Giving a long fill the stereo image of its surroundings, as that changes inside the donors.

A blend of several passages drifts from the true correlation of left and right. In each band, the least
mixing of the two channels that mends this is applied to the whole gap.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.dsp.fades import rise
from cqtdiff_jax.dsp.runs import depths_in
from cqtdiff_jax.dsp.stft import fast_length
from cqtdiff_jax.repair.donors.alignment import Channels, Mask, Passage

_CENTRES_HZ = 62.5 * 2.0 ** np.arange(9)
_FADE_SECONDS = 0.08  # Near its edges a fill continues the known audio, and has its image.
_TAPER_SECONDS = 0.02
_TRUST = 4  # The exponent by which a donor counts more for fitting better.
_UNRELATED = 0.2  # The RMS correlation of the bands. Channels under it share nothing, and are never mixed.
_FLOOR = 1e-3  # Of a band's power, in each direction. It bounds the gain of a weak one.
_TINY = 1e-30

Images = Float[np.ndarray, "bands 2 2"]
"""The covariance of left and right in each band, with a trace of 1."""


def with_image(fill: Channels, known: Mask, gap: Mask, passages: Sequence[Passage], rate: int) -> Channels:
    """`fill`, in stereo, with the image mended in `gap`. Each band keeps its power."""
    size = fast_length(len(gap))
    hertz = np.fft.rfftfreq(size, 1 / rate)
    shares = np.stack([np.interp(hertz, _CENTRES_HZ, row) for row in np.eye(len(_CENTRES_HZ))]).astype(
        np.float32
    )
    around, inside = (rise(depths_in(mask) / (_TAPER_SECONDS * rate)) for mask in (known, gap))

    def image(audio: Channels, weights: np.ndarray) -> Images:
        left, right = np.fft.rfft((audio * weights).astype(np.float32), size, norm="ortho")
        products = np.stack([left * left.conj(), left * right.conj(), right * right.conj()]).real
        sums = (shares @ products.T).astype(float)[:, [[0, 1], [1, 2]]]
        return (sums + _TINY * np.eye(2)) / (np.trace(sums, axis1=1, axis2=2)[:, None, None] + 2 * _TINY)

    centred = (fill - fill[:, known].mean(1, keepdims=True)) * (known | gap)
    context = image(centred, around)
    if np.mean(context[:, 0, 1] ** 2 / (context[:, 0, 0] * context[:, 1, 1])) < _UNRELATED**2:
        return fill
    trust = (1.01 - np.array([passage.fit for passage in passages])) ** -_TRUST
    changes = [image(passage.audio, inside) - image(passage.audio, around) for passage in passages]
    have, wanted = image(centred, inside), context + np.tensordot(trust / trust.sum(), changes, 1)
    root, inverse_root = _power(have, 0.5), _power(have, -0.5)
    mix = inverse_root @ _power(root @ _power(wanted, 1) @ root, 0.5, floor=0) @ inverse_root
    mix /= np.sqrt(np.trace(mix @ have @ mix, axis1=1, axis2=2))[:, None, None]
    spectrum = np.einsum(
        "ijf,jf->if", (mix - np.eye(2)).transpose(1, 2, 0) @ shares, np.fft.rfft(centred, size)
    )
    # Where a donor repeats the waveform, the fill has the true image already.
    doubt = 1 - max(_likeness(centred * around, passage.audio * around) for passage in passages) ** 2
    fade = rise(depths_in(gap) / (_FADE_SECONDS * rate))
    return fill + doubt * np.fft.irfft(spectrum, size)[:, : len(gap)] * fade


def _power(matrices: Images, exponent: float, floor: float = _FLOOR) -> Images:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, floor)[:, None] ** exponent) @ vectors.swapaxes(1, 2)


def _likeness(one: Channels, other: Channels) -> float:
    return max(float(np.vdot(one, other) / (np.linalg.norm(one) * np.linalg.norm(other) + _TINY)), 0.0)
