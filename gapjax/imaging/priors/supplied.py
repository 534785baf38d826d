"""The caller's own denoiser, f(image, sigma), as a prior."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.core.numerics import all_finite, is_complex, namespace
from gapjax.core.structs import pytree, static
from gapjax.imaging.problem import Units
from gapjax.imaging.view import Layout
from gapjax.operators._compiled import Leased, jit
from gapjax.operators._program import Program, trace


@pytree
class Denoiser(Leased):
    """f, for real images of one shape."""

    program: Program | None  # of the flat image and then σ, if f can be traced
    function: Callable[[Any, Any], Any] | None = static()  # or else f itself

    @classmethod
    def of(cls, function: Any, shape: tuple[int, ...], dtype: Any) -> "Denoiser":
        """Functions that differ only in their numbers, such as weights, share compiled code."""
        if not callable(function):
            raise TypeError(f"denoiser must be a function f(image, sigma), not {function!r}")
        precision = jax.config.values["jax_default_matmul_precision"]

        def of_vector(vector: Array) -> Array:
            image = vector[:-1].reshape(shape)
            with jax.default_matmul_precision(precision):  # the caller's, and not `trace`'s
                return _checked(function(image, vector[-1]), image)

        try:
            return cls(trace(of_vector, jax.ShapeDtypeStruct((math.prod(shape) + 1,), dtype)), None)
        except Exception:  # whatever is really wrong will be raised again by the first call
            return cls(None, function)

    def __call__(self, image: Array, sigma: Array) -> Array:
        if namespace(image) is np:
            call = self._in_python if self.program is None else functools.partial(_run, self)
            found: Any = np.asarray(call(image, sigma))
            if all_finite(image, sigma) and not all_finite(found):
                raise ValueError(f"denoiser returned NaN or inf, at a sigma of {sigma:.3g}")
            return found
        if self.program is not None:
            return _run(self, image, sigma)
        # In float32, because a callback may run on a thread where x64 is switched off.
        narrow = image.astype(np.float32), sigma.astype(np.float32)
        result = jax.ShapeDtypeStruct(image.shape, np.float32)
        found = jax.pure_callback(self._in_python, result, *narrow, vmap_method="sequential")
        return found.astype(image.dtype)

    def _in_python(self, image: Any, sigma: Any) -> Any:
        assert self.function is not None
        image = np.array(image)  # a copy, which f may overwrite
        return _checked(np.asarray(self.function(image, float(sigma))), image)


@jit
def _run(denoiser: Denoiser, image: Array, sigma: Array) -> Array:
    assert denoiser.program is not None
    return denoiser.program(jnp.append(image, sigma).astype(image.dtype))


def _checked(result: Any, image: Any) -> Any:
    if np.shape(result) != image.shape or is_complex(result):
        raise ValueError(
            f"denoiser must return a real array of shape {image.shape}, like the image that it "
            f"was given, but it returned {result.dtype} of shape {result.shape}"
        )
    return result.astype(image.dtype)


@dataclasses.dataclass(frozen=True)
class Supplied:
    """Shows f each real part of x in the caller's shape and units, and σ in those units."""

    denoiser: Denoiser
    layout: Layout
    units: Units
    peak: Array  # what the caller's y was divided by

    def start(self, x: Array) -> None:
        return None

    def denoise(self, state: None, variance: Array, r: Array) -> tuple[Array, None]:
        sigma = variance**0.5 * self.units.spread / self.units.gain * self.peak
        images = (self.layout.signal(part[None]) for part in self.units.of_data(r) * self.peak)
        real = dataclasses.replace(self.layout, parts=1)
        parts = [real.split(self.denoiser(image, sigma)) for image in images]
        return self.units.working(namespace(r).concatenate(parts) / self.peak), None
