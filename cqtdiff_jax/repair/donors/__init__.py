"""Filling a gap from donors: passages of the recording, or of a reference, whose surroundings match its own.

`search` finds them with `index` and `matching`, and `alignment` reads them. `blend` then joins them with the
model's fill, as `weigher` decides from the `evidence`. Nothing here imports JAX.
"""
