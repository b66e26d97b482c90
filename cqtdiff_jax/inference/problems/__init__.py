"""For each kind of observation, how a window becomes a problem y = A(x) for the sampler."""

from cqtdiff_jax.inference.problems.boxes import BoxPoser
from cqtdiff_jax.inference.problems.clipping import ClippingPoser
from cqtdiff_jax.inference.problems.degraded import DegradedPoser
from cqtdiff_jax.inference.problems.gaps import GapPoser
from cqtdiff_jax.inference.problems.poser import Poser
from cqtdiff_jax.inference.problems.unaided import UnaidedPoser
from cqtdiff_jax.inference.windows import Boxed, Clipped, Degraded, Missing, Unaided

POSERS: dict[type, type[Poser]] = {
    Missing: GapPoser,
    Unaided: UnaidedPoser,
    Boxed: BoxPoser,
    Clipped: ClippingPoser,
    Degraded: DegradedPoser,
}
