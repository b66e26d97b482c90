"""The Flax U-Net on CQT octaves, F′ in eq. 4 of docs/paper.md.

Tensors are [batch, frequency, time, channel]. `unet`, `blocks` and `ops` are the whole network. `tuned` holds
faster ways to compute the same `ops`.
"""
