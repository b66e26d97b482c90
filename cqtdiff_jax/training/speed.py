"""How fast a run goes, and why no faster: its share of the devices' arithmetic, and its wait for data."""

import math
import re
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core
from ml_collections import ConfigDict

from cqtdiff_jax.models import Model
from cqtdiff_jax.training import hosts
from cqtdiff_jax.training.loader import Example

# Dense bfloat16 TFLOP/s of what JAX counts as one device, by words of its kind. The first that fits is used.
# The TPUs' are from JAX's `tpu_info`, and the GPUs' are nominal; `compute.peak_tflops` overrides.
_PEAK_TFLOPS = {
    "TPU v2": 23,
    "TPU v3": 70,
    "TPU v4 lite": 137,
    "TPU v4": 275,
    "TPU v5 lite": 197,
    "TPU v5e": 197,
    "TPU v5": 459,
    "TPU v5p": 459,
    "TPU v6": 920,
    "TPU v6e": 920,
    "TPU7": 1155,
    "TPU7x": 1155,
    "TPU8i": 550,
    "A100": 312,
    "H100 PCIe": 756,
    "H100 NVL": 835,
    "H200 NVL": 835,
    "H100": 989,
    "H200": 989,
    "GH200": 989,
    "B200": 2250,
    "GB200": 2500,
}
_PASSES = 3  # The gradients of a product's two operands each cost what the product does.


def peak_flops(device: Any) -> float | None:
    """In bfloat16, a second. None for a kind of device that the table lacks."""
    kinds = (kind for kind in _PEAK_TFLOPS if re.search(rf"\b{kind}\b", device.device_kind))
    return next((1e12 * _PEAK_TFLOPS[kind] for kind in kinds), None)


def example_flops(model: Model, batch: Example) -> float:
    """The products and convolutions that training on one example needs, however they are carried out.

    So recomputation, padding and a back end's own formulation of the convolution count for nothing.
    """
    one = {key: jax.ShapeDtypeStruct((1, *x.shape[3:]), x.dtype) for key, x in batch.items()}
    sigma, noise = np.ones(1, np.float32), jax.ShapeDtypeStruct((1, model.length), np.float32)
    plain = model.with_options(remat=False, tuned=False)
    return _PASSES * _flops(jax.make_jaxpr(Model.loss)(plain, one, sigma, noise).jaxpr)


def _flops(jaxpr: core.Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        shapes: list[Any] = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            total += 2 * math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in contracted)
        elif equation.primitive.name == "conv_general_dilated":
            outputs = shapes[1][equation.params["dimension_numbers"].rhs_spec[0]]
            total += 2 * math.prod(shapes[-1]) * math.prod(shapes[1]) / outputs
        else:  # a call, a scan, or the branches of which one is taken
            inner = map(_flops, core.jaxprs_in_params(equation.params))
            total += equation.params.get("length", 1) * max(inner, default=0)
    return total


class Meter:
    """Times the steps between two lines of the log. Every host reads it at the same steps."""

    def __init__(self, config: ConfigDict, flops: float) -> None:
        self._batch_size, self._flops = config.batch_size, flops
        self._peak = 1e12 * config.compute.peak_tflops or peak_flops(jax.local_devices()[0])
        self.restart()

    def restart(self) -> None:
        self._started, self._waited, self._steps = time.perf_counter(), 0.0, 0

    def timed(self, batches: Iterator[Example]) -> Iterator[Example]:
        asked = time.perf_counter()
        for batch in batches:
            self._waited += time.perf_counter() - asked
            self._steps += 1
            yield batch
            asked = time.perf_counter()

    def read(self) -> dict[str, float | None]:
        seconds = time.perf_counter() - self._started
        speed = self._steps * self._batch_size / seconds
        flops = speed * self._flops / jax.device_count()
        return {
            "examples_per_second": round(speed, 3),
            "tflops_per_device": flops / 1e12,
            "share_of_peak": flops / self._peak if self._peak else None,
            "waiting_for_data": round(max(hosts.gather(self._waited / seconds)), 4),
        }
