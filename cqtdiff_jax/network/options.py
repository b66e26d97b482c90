"""How the network is computed. A model sets these around its network, so any module built of ours obeys."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax


class Options(NamedTuple):
    """`Model.with_options` explains them. None changes a result by more than rounding."""

    tuned: bool = True
    convolution: str = "auto"
    remat: bool = False


_CURRENT = jax.make_user_context(Options())  # Unlike a global, it is part of `jax.jit`'s key.


def current() -> Options:
    return _CURRENT.value


@contextlib.contextmanager
def using(options: Options) -> Iterator[None]:
    with _CURRENT(options):
        yield
