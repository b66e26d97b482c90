"""Fast twins of `network.ops`, with hand-written gradients. With `tuned=False`, each is its plain twin.

`convolution`, `norm` and `resampling` hold the gradients and choose by back end. The formulations that they
choose from are in `cpu` (with `winograd`), `gpu` and `tpu`, and every one of them runs on any device.
"""

from cqtdiff_jax.network.tuned.convolution import convolve, split_gate
from cqtdiff_jax.network.tuned.fusion import computed_once, gradients_in_order, in_own_layout
from cqtdiff_jax.network.tuned.norm import normalise
from cqtdiff_jax.network.tuned.resampling import downsample, upsample
