"""The Flax U-Net on CQT octaves, F′ in the paper's eq. 11.

Tensors are [batch, frequency, time, channel]. `unet`, `blocks` and `ops` are the whole network. `tuned` holds
faster ways to compute the same `ops`.
"""
