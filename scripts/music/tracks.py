"""A track of training music: its credit, and how to make its samples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from music.packages import Credit


class CreditedTrack(NamedTuple):
    kind: str
    name: str
    package: str
    credit: Credit
    make: Callable[[], Float[np.ndarray, " frames"]]
