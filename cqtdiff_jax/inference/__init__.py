"""A model on batches of windows: the Solver, the device runner under it, and the trace cache."""
