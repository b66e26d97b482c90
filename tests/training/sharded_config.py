"""Recipe `flow` on a transformer of one block, whose larger weights are split when the state is sharded."""

from cqtdiff_jax.training.config import load_config


def get_config():
    model = ["recipe=flow", "network=transformer", "length=1024", "octaves=1", "sampling.sampler=euler"]
    model += ["network_options.width=128", "network_options.depth=1", "network_options.patch_frames=64"]
    others = ["optimizer.learning_rate=1e-3", "optimizer.eps=1e-5", "evaluate.audio=0", "evaluate.every=4"]
    return load_config("smoke", [*(f"model.{setting}" for setting in model), *others])
