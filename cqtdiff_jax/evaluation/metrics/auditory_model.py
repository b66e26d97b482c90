"""The periphery of PEMO, the model of hearing by Dau, Kollmeier and Kohlrausch (1997).

Full scale stands for 100 dB SPL, so the floor of 1e-5 is the threshold of hearing.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from cqtdiff_jax.dsp.kernels import kernel

Excitation = Float[np.ndarray, "steps bands"]

INPUT_RATE = 48_000
OUTPUT_RATE = 4_000  # Thirty times the highest modulation filter.
BLOCK_SECONDS = 10
_DECIMATION = INPUT_RATE // OUTPUT_RATE

# One gammatone filter per ERB with one at 1 kHz (Hohmann 2002), which puts the ends at 236 Hz and 14.5 kHz.
_ERB_AT_0_HZ, _EAR_Q = 24.7, 9.265
_ERBS = (_ERB_AT_0_HZ + 1000 / _EAR_Q) * np.exp(np.arange(-9, 24) / _EAR_Q)
CENTRES = (_ERBS - _ERB_AT_0_HZ) * _EAR_Q
BANDS = len(CENTRES)
_ORDER = 4
_RADII = np.exp(-2 * np.pi * _ERBS / (5 * np.pi / 16) / INPUT_RATE)  # 5π/16 is the ERB of a unit bandwidth.
_POLES_REAL = _RADII * np.cos(2 * np.pi * CENTRES / INPUT_RATE)
_POLES_IMAG = _RADII * np.sin(2 * np.pi * CENTRES / INPUT_RATE)
_GAINS = 2 * (1 - _RADII) ** _ORDER
_NO_DENORMALS = 1e-30

_HAIR_CELL_STEP = 1 - np.exp(-2 * np.pi * 1000 / INPUT_RATE)
_FLOOR = 1e-5

_LOOPS = 5
_LOOP_STEPS = 1 - np.exp(-1 / (np.array([0.005, 0.050, 0.129, 0.253, 0.500]) * INPUT_RATE))
_LOOP_FLOORS = _FLOOR ** (0.5 ** np.arange(1, _LOOPS + 1))  # At rest, each loop takes a square root.

# The state is one flat array of rows of BANDS, at constant offsets, so that the loop over bands becomes SIMD.
_HAIR_CELL = 2 * _ORDER * BANDS
_DIVISORS = _HAIR_CELL + BANDS
_SUM = _DIVISORS + _LOOPS * BANDS


@kernel
def _run(signal: Float[np.ndarray, " n"], state: Float[np.ndarray, " state"]) -> Excitation:
    rest = _LOOP_FLOORS[-1]
    out = np.empty((len(signal) // _DECIMATION, BANDS), np.float32)
    for step in range(len(out)):
        for n in range(step * _DECIMATION, (step + 1) * _DECIMATION):
            sample = signal[n] + _NO_DENORMALS
            for band in range(BANDS):
                real, imag = _GAINS[band] * sample, 0.0
                for stage in range(_ORDER):
                    i = 2 * stage * BANDS + band
                    real += _POLES_REAL[band] * state[i] - _POLES_IMAG[band] * state[i + BANDS]
                    imag += _POLES_IMAG[band] * state[i] + _POLES_REAL[band] * state[i + BANDS]
                    state[i], state[i + BANDS] = real, imag
                i = _HAIR_CELL + band
                state[i] += _HAIR_CELL_STEP * (max(real, 0.0) - state[i])
                value = max(state[i], _FLOOR)
                for loop in range(_LOOPS):
                    i = _DIVISORS + loop * BANDS + band
                    value /= state[i]
                    state[i] = max(state[i] + _LOOP_STEPS[loop] * (value - state[i]), _LOOP_FLOORS[loop])
                state[_SUM + band] += value - rest
        for band in range(BANDS):
            out[step, band] = state[_SUM + band] * (100 / (1 - rest) / _DECIMATION)
            state[_SUM + band] = 0
    return out


def excitation(signal: Float[np.ndarray, " n"]) -> Iterator[Excitation]:
    """Gammatone filters, hair cells and adaptation loops, from INPUT_RATE to OUTPUT_RATE, block by block.

    The result is in model units: steady input gives 0 at the threshold of hearing and 100 at full scale.
    """
    state = np.zeros(_SUM + BANDS)
    state[_DIVISORS:_SUM] = np.repeat(_LOOP_FLOORS, BANDS)
    block = BLOCK_SECONDS * INPUT_RATE
    for start in range(0, len(signal), block):
        yield _run(signal[start : start + block], state)
