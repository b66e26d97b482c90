"""Signal processing in NumPy, which knows nothing of files, damage or models. It imports no JAX.

The modules that begin with `ar_` fit autoregressive (AR) models and fill gaps with them. Numba and SciPy are
imported only where they are called, since loading them takes longer than mending a minute of clicks.
"""
