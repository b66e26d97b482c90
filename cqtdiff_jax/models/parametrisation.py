"""All that differs between the paper's kind of model and a hinted one. A model's config chooses once."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from cqtdiff_jax.diffusion.edm import Sigmas, Signals
from cqtdiff_jax.diffusion.variant import Defaults
from cqtdiff_jax.models.config import ModelConfig

OctaveNetwork = Callable[[Sequence[Array], Sigmas], list[Array]]
"""From each level's features, low to high, and c_noise, to each level's outputs."""

Samples = Float[np.ndarray, " length"]
Known = Bool[np.ndarray, " length"]
Hints = dict[str, np.ndarray]


class View(NamedTuple):
    """A window of audio as the model sees it."""

    signal: Samples
    """In the model's domain, with a first estimate in the damage."""
    back: Callable[[Samples], Samples]
    """From a sample of the model to the restored window."""
    hints: Hints | None = None


@dataclasses.dataclass(frozen=True)
class Parametrisation(abc.ABC):
    """How a network is made a denoiser, and how audio is brought to that denoiser and back."""

    config: ModelConfig

    inputs: ClassVar[int]
    outputs: ClassVar[int]
    """The network's channels for each cell."""
    longest_gap: ClassVar[float]
    """As a share of the window."""
    trains_at_the_recorded_level: ClassVar[bool]
    """If so, `sigma_data` has to be that of the training audio."""
    declipping: ClassVar[Mapping[str, Any]] = {}
    """What declipping changes in the model's sampling settings."""

    @property
    @abc.abstractmethod
    def defaults(self) -> Defaults:
        """How the model is sampled unless a variant says otherwise."""

    @abc.abstractmethod
    def levels(self) -> list[tuple[int, int]]:
        """The rows and frames that the network gets for each level, low to high."""

    @abc.abstractmethod
    def denoise(
        self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Mapping[str, Array] | None
    ) -> Signals:
        """D(x, σ), H_post included."""

    @abc.abstractmethod
    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        """Each example's training loss."""

    @abc.abstractmethod
    def example(
        self, window: Samples, shares: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """What `loss` takes for one window of clean audio. `shares` is the config's `augment`."""

    @abc.abstractmethod
    def view_of_gaps(self, window: Samples, known: Known, hints: bool) -> tuple[View, Known]:
        """The view of a window with gaps, and the samples of it that the sampler must keep."""

    @abc.abstractmethod
    def view_of_boxes(self, rest: Samples, intact: Known, heard: Bool[np.ndarray, " spectrum"]) -> View:
        """The view of a window without its boxes, given the times and the frequencies that they spare."""

    def level(self, x: Float[np.ndarray, " _"]) -> float:
        """What x is divided by to have an RMS of σ_data."""
        return float(np.sqrt(np.sum(x**2) / max(len(x), 1)) / self.config.sigma_data)
