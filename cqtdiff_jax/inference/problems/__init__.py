"""From a window to a problem y = A(x) for the sampler, and back.

Each kind of damage has one function, `prepare(model, variant, window) -> (problem, finish)`.
`finish(sample)` turns the sampler's result into the restored window.
"""
