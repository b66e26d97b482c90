"""The bundled model's ablation (docs/results.md): learnt constants take the U-Net's place.

ABLATION=scripts/ablations/without_network.py
python train.py --config $ABLATION --data music/train --workdir runs/constants
cqtdiff evaluate CLIPS -o ablation --no-search --model runs/constants --variant $ABLATION
"""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from ml_collections import ConfigDict

from cqtdiff_jax.models import hinted, register_network
from cqtdiff_jax.training.config import load_config


class Constants(nn.Module):
    @nn.compact
    def __call__(
        self, levels: Sequence[Float[Array, "batch bins _cells inputs"]], _: Float[Array, " batch"]
    ) -> list[Float[Array, "batch bins _cells outputs"]]:
        outputs = self.param("outputs", nn.initializers.zeros, (hinted.OUTPUTS,))
        return [jnp.broadcast_to(outputs, (*level.shape[:-1], hinted.OUTPUTS)) for level in levels]


register_network("constants", lambda config: Constants())


def get_config() -> ConfigDict:
    config = load_config("small")
    config.model.network = "constants"
    config.steps, config.optimizer.learning_rate, config.optimizer.warmup_steps = 600, 0.02, 10
    config.augment.equalised_prior = config.augment.plain_prior = 0.0
    config.ema.rate = 0.95
    return config
