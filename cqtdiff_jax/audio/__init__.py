"""Reading and writing audio files. It imports no JAX.

The modules here serve every format. `pcm/`, `flac/` and `ffmpeg/` each read and patch one family of formats,
and `tags/` carries their metadata.
"""

from cqtdiff_jax.audio.formats import output_suffix
from cqtdiff_jax.audio.patches import Patch
from cqtdiff_jax.audio.reading import find_audio, open_audio, read_audio
from cqtdiff_jax.audio.recording import Recording
from cqtdiff_jax.audio.writing import check_output, write_audio, write_patched
from cqtdiff_jax.dsp.resampling import resample

__all__ = [
    "Patch",
    "Recording",
    "check_output",
    "find_audio",
    "open_audio",
    "output_suffix",
    "read_audio",
    "resample",
    "write_audio",
    "write_patched",
]
