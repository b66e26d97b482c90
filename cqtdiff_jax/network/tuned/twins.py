"""What all twins share: the switch to the plain operation, the error for forward mode, and the precision."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cqtdiff_jax.network import options
from cqtdiff_jax.sharding import varying_together

Function = TypeVar("Function", bound=Callable[..., Any])


def twin_of(plain: Callable[..., Any]) -> Callable[[Function], Function]:
    """The decorated function computes what `plain` does, and gives way to it when tuning is off."""

    def decorate(tuned: Function) -> Function:
        @functools.wraps(tuned)
        def either(*arguments: Any, **named: Any) -> Any:
            if not options.current().tuned:
                return plain(*arguments, **named)
            return tuned(*map(_without_forward_mode, varying_together(arguments)), **named)

        return cast(Function, either)

    return decorate


def precision_of(x: Array) -> contextlib.AbstractContextManager[Any]:
    """Products as exact as x is. Left alone, accelerators round float32 operands to bfloat16 or TF32.

    A hand-written gradient must ask again: JAX traces it later, outside the model's own context.
    """
    return jax.default_matmul_precision("default" if x.dtype == jnp.bfloat16 else "highest")


def _without_forward_mode(value: Any) -> Any:
    """The value itself. Its tangent can be transposed into a gradient, but never computed."""
    return _IDENTITY.bind(value, tangent=False) if isinstance(value, jax.core.Tracer) else value


def _unless_tangent(value: Any, *, tangent: bool) -> Any:
    if tangent:
        raise TypeError(
            "the tuned network has hand-written gradients and no forward mode; for jax.jvp, jacfwd or "
            "hessian, use model.with_options(tuned=False)"
        )
    return value


# A primitive, since under `jax.jit` JAX's own error would come only when the caller's function is lowered.
_IDENTITY = Primitive("reverse_mode_only")
_IDENTITY.def_impl(_unless_tangent)
_IDENTITY.def_abstract_eval(lambda value, tangent: value)
mlir.register_lowering(_IDENTITY, lambda _, value, tangent: [_unless_tangent(value, tangent=tangent)])
ad.defjvp(_IDENTITY, lambda dx, _, tangent: _IDENTITY.bind(dx, tangent=True))
ad.primitive_transposes[_IDENTITY] = lambda dy, _, tangent: [dy]
batching.defvectorized(_IDENTITY)
