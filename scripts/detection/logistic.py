"""The regression that `fit_clicks.py` and `fit_dips.py` share."""

import numpy as np
from jaxtyping import Bool, Float

RIDGE = 1e-5


def logistic_regression(
    traits: Float[np.ndarray, "examples traits"],
    labels: Bool[np.ndarray, " examples"],
    weights: Float[np.ndarray, " examples"],
) -> tuple[float, ...]:
    """The log-odds for each trait, and then a constant, by Newton's method on weighted examples."""
    x = np.pad(traits, ((0, 0), (0, 1)), constant_values=1)
    weights, fitted = weights / weights.sum(), np.zeros(x.shape[1])
    for _ in range(20):
        chances = (1 + np.tanh(x @ fitted / 2)) / 2
        hessian = (x.T * weights * chances * (1 - chances)) @ x + RIDGE * np.eye(len(fitted))
        fitted -= np.linalg.solve(hessian, x.T @ (weights * (chances - labels)) + RIDGE * fitted)
    return tuple(fitted.round(2).tolist())
