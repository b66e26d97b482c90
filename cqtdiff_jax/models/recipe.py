"""The recipe: all that differs between kinds of model. A config names it, and nothing else asks which."""

import abc
import dataclasses
import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from cqtdiff_jax import cqt
from cqtdiff_jax.cqt.transform import h_post_on_host
from cqtdiff_jax.diffusion.edm import Sigmas, Signals, warp
from cqtdiff_jax.diffusion.variant import Defaults, Sampling
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.models.config import ModelConfig

Samples = Float[np.ndarray, " length"]
Known = Bool[np.ndarray, " length"]
Hints = dict[str, Any]
"""What a denoiser is told besides x and σ: arrays by name."""

Windows = Float[Any, "*batch length"]
"""NumPy's arrays are worked on in NumPy, which keeps float64 and compiles nothing, and JAX's in JAX."""
Masks = Bool[Any, "*batch length"]
Estimate = Callable[[Any, Any], Any]
"""`(windows, known) -> windows`, with a first estimate where they are not known."""
Intact = tuple[Known, Bool[np.ndarray, " spectrum"]]
"""The times and the frequencies at which a window has lost nothing."""


class OctaveNetwork(Protocol):
    """A model's network with its weights, as its recipe gets it."""

    @property
    def weights(self) -> dict[str, Any]:
        """The recipe's own weights: those of `Recipe.initial_weights`, as trained so far."""

    def __call__(self, octaves: Sequence[Array], c_noise: Sigmas, /, **extra: Array) -> list[Array]:
        """From each level's features, low to high, to each level's outputs."""


class Recipe(abc.ABC):
    """How a network is trained, and how it then becomes a denoiser. See docs/recipes.md.

    A subclass defines `denoise` and `loss`. Whatever else it leaves alone is as in the paper.
    """

    options: Mapping[str, Any] = {}
    """The recipe's settings and their defaults. `model.recipe_options` changes them."""
    sampling: ClassVar[Mapping[str, Any]] = {}
    """The default for each field of `model.sampling` that a config leaves as it is in the paper."""
    inputs: ClassVar[int] = 2
    outputs: ClassVar[int] = 2
    """The network's channels for each cell. A signal takes two, its real and imaginary parts."""
    longest_gap: ClassVar[float] = 0.4
    """As a share of the window. The paper goes to 1.5 s of 4.17 s."""
    trains_at_the_recorded_level: ClassVar[bool] = True
    """If so, `sigma_data` has to be that of the training audio."""
    joins_top_octaves: ClassVar[bool] = False
    """Whether the top octaves share a level of the U-Net if the config lists fewer widths than octaves."""
    refining: ClassVar[Mapping[str, Any]] = {}
    """What changes in the sampling settings when a good estimate of the whole window is at hand."""

    def __init__(self, config: ModelConfig) -> None:
        for name, value in config.recipe_options.items():
            _check_option(config.recipe, name, value, self.options)
        self.config, self.options = config, {**self.options, **config.recipe_options}

    @abc.abstractmethod
    def denoise(self, network: OctaveNetwork, x: Signals, sigma: Sigmas, hints: Hints | None) -> Signals:
        """D(x, σ): the expected clean signal, after H_post, given that x holds noise of this σ."""

    @abc.abstractmethod
    def loss(
        self, network: OctaveNetwork, batch: Mapping[str, Array], sigma: Sigmas, noise: Signals
    ) -> Sigmas:
        """Each example's training loss. `batch` stacks what `example` returns, and `noise` is normal."""

    def example(
        self, window: Samples, shares: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """What `loss` takes for one window of clean audio, in NumPy. `shares` is the config's `augment`."""
        return {"audio": np.asarray(window, np.float32)}

    def sigma(self, u: Sigmas, noise: Any) -> Sigmas:
        """The σ to train at, for a uniform u. `noise` is that part of the training config."""
        return warp(u, noise.sigma_max, noise.sigma_min, noise.rho)

    def hints(self, audio: Windows, known: Masks) -> Hints | None:
        """What `denoise` is told of windows with gaps. `audio` is the signal of `encode`, with 0 in them."""
        return None

    def initial_weights(self, key: Array) -> dict[str, Any]:
        """Weights of the recipe's own, which are trained with the network's. They are `network.weights`."""
        return {}

    def extra_inputs(self) -> dict[str, Array]:
        """The network's further arguments by name, for a batch of one. They serve to initialise it."""
        return {}

    def on_signals(
        self,
        network: Callable[..., list[Array]],
        x: Signals | Sequence[Signals],
        c_noise: Sigmas,
        **extra: Array,
    ) -> Signals:
        """Eq. 11: F = ICQT ∘ F′ ∘ CQT. Several signals become the network's channels, two for each."""
        bank, signals = self.config.frame, x if isinstance(x, Sequence) else [x]
        by_octave = zip(*(cqt.forward(bank, signal) for signal in signals), strict=True)
        octaves = [jnp.stack([part for c in cs for part in (c.real, c.imag)], -1) for cs in by_octave]
        results = network(octaves, c_noise, **extra)
        return cqt.inverse(bank, [lax.complex(y[..., 0], y[..., 1]) for y in results])

    def h_post(self, x: Windows) -> Windows:
        """Eq. 13: x without what the CQT cannot hold, which the network can neither see nor give."""
        return (cqt.h_post if isinstance(x, Array) else h_post_on_host)(self.config.frame, x)

    def levels(self) -> list[tuple[int, int]]:
        """The rows and frames that the network gets for each level, low to high."""
        return [(self.config.bins_per_octave, frames) for frames in self.config.frame.frames]

    @property
    def defaults(self) -> Defaults:
        """How the model is sampled unless a variant says otherwise."""
        stored = self.config.sampling
        replaced = {
            name: value
            for name in self.sampling
            if (value := getattr(stored, name)) == getattr(Sampling, name)
        }
        own = dataclasses.replace(stored, **{name: self.sampling[name] for name in replaced})
        takes_hints = type(self).hints is not Recipe.hints
        return Defaults(own, self.config.sigma_data, replaced if takes_hints else None)

    def level(self, x: Windows, known: Masks | None = None) -> Any:
        """What x is divided by to have an RMS of σ_data on its known samples. It is 0 for silence."""
        xp = _namespace(x, known)
        known = xp.ones(x.shape, bool) if known is None else known
        x = xp.where(known, x, 0)
        # Scaled by the peak, the squares stay within float32's range at any level.
        peak = xp.max(xp.abs(x), -1, initial=0)
        squares = xp.sum((x / (peak + (peak == 0))[..., None]) ** 2, -1) + (peak == 0)
        return peak * xp.sqrt(squares / xp.maximum(known.sum(-1), 1).astype(x.dtype)) / self.config.sigma_data

    def encode(
        self,
        audio: Windows,
        known: Masks,
        estimate: Estimate | None = None,
        hints: bool = False,
        intact: Intact | None = None,
    ) -> tuple[Windows, Masks, Hints | None, Callable[..., Any]]:
        """Audio in the model's domain, the samples of that which are fixed, the hints, and the way back.

        The way back is `decode(sample, fade=1)`. It adds `fade` times what the sampler changed to the first
        estimate, and so keeps the bass under the lowest band. Without `estimate`, that estimate is silence.
        `intact` comes with audio that lacks some bands for some time, and says where to measure its spectrum.
        """
        audio = _namespace(audio, known).where(known, audio, 0)
        first = audio if estimate is None else estimate(audio, known)
        in_band = self.h_post(first)
        level = self.level(in_band, known)[..., None]
        signal = in_band / (level + (level == 0))

        def decode(sample: Any, fade: Any = 1.0) -> Any:
            return first + (sample - signal) * level * fade

        return signal, known, self.hints(signal * known, known) if hints else None, decode


def _namespace(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def _check_option(recipe: str, name: str, value: Any, defaults: Mapping[str, Any]) -> None:
    if name not in defaults:
        close = difflib.get_close_matches(name, defaults, 1) or list(defaults)
        fix = f"expected {', '.join(close)}" if close else "it takes none"
        raise InputError(f"the recipe {recipe!r} has no option {name!r}; {fix}")
    like = defaults[name]
    kinds: Any = {float: (int, float), list: tuple, dict: dict}.get(type(like), type(like))
    if like is not None and not isinstance(value, kinds):
        raise InputError(f"model.recipe_options.{name} takes a value like {like!r}, not {value!r}")
