"""Where a recording is hurt: the types, detection and lists. Nothing here imports JAX."""
