"""The bundled model (docs/models.md). Its data comes from scripts/prepare_music.py."""

from ml_collections import ConfigDict

from cqtdiff_jax.training.config import default_config


def get_config() -> ConfigDict:
    config = default_config()
    config.model.length = 32768
    config.model.bins_per_octave = 24
    config.model.kaiser_beta = 4.0  # The paper's nearly square windows smear a gap's edges in time.
    config.model.widths = (32, 48, 64, 64)  # The top five octaves share the first level.
    config.model.layers = (2, 2, 3, 3)
    config.model.attention = (False,) * 5
    config.model.embedding_size = 32
    config.model.recipe = "hinted"

    sampling = config.model.sampling
    sampling.sampler, sampling.conditioning, sampling.churn = "dpmpp_2m", "consistency", 0.0
    sampling.steps, sampling.sigma_max, sampling.sigma_min = 2, 80.0, 1.0

    config.steps = 7000
    config.batch_size = 2
    # For examples with a gap. `hinted.loss` divides σ by 50 for the others.
    config.noise.sigma_min, config.noise.sigma_max, config.noise.rho = 0.15, 80.0, float("inf")
    config.optimizer.learning_rate = 2e-3
    config.optimizer.warmup_steps = 100
    config.optimizer.decay = "linear"
    config.optimizer.b2 = 0.99
    config.optimizer.clip_norm = 0.5
    config.ema.rate = 0.998
    config.ema.rampup_examples = 2000

    config.augment.reverb, config.augment.colour, config.augment.noise_floor = 0.3, 0.5, 0.7
    config.data.speed_range = (0.8, 1.25)
    config.data.weights = (
        ("games", 4.0),
        ("bands", 1.5),
        ("piano", 1.5),
        ("solo", 2.0),
        ("chamber", 1.5),
        ("voice", 0.5),
        ("speech", 0.6),
        ("samples", 0.1),
    )
    config.data.echo = 2
    config.data.threads = 1
    config.log_every = 50
    config.checkpoint.every = 250
    config.evaluate.every = 0
    return config
