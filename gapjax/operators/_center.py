"""The axis of rotation of a parallel-beam scan, from the symmetry of its sinogram.

The view from θ + 180° is that from θ, mirrored in the axis c: p(c + s, θ + 180°) = p(c − s, θ). A
scan over 180° has no such pairs, but its mirror image must join it smoothly at both ends (Vo,
Drakopoulos, Atwood and Reinhard 2014). One test covers both, and angles in any order.

Once each view is blurred, p is smooth in θ, like a Gaussian process with a kernel k. Its part that
is even in s then has the covariance K₊ = k(Δθ) + k(Δθ + 180°), and its odd part K₋, the difference.
What depends on c in their log likelihood is

    Σₛ p(c + s)ᵀ·B·p(c − s),    B = K₋⁻¹ − K₊⁻¹

It is taken of the views' slopes, which a mirror turns over, and made a correlation over the cells
that have a mirror cell. So the sample may be wider than the detector, and the axis near its edge.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core.arrays import as_array
from gapjax.core.numerics import is_complex, is_traced, matmul, namespace, nonzero
from gapjax.operators._radon import as_angles

BLUR, LEAST_BLUR = 1.3, 1.0
"""The blur's width over the step of the outermost point between views; and its least, in cells."""

LEAST_GAP, MOST_GAP = np.deg2rad(1.0), np.deg2rad(20.5)
"""Views closer than the first are averaged against the noise. A wider gap than the second, between
the scan and its mirror image, cannot be bridged."""

MOST_VIEWS = 720
"""Of more, only every few are used, since the time grows with their cube."""

JITTER = 1e-2
"""Added to the diagonals of K₊ and K₋, for the noise."""

LEAST_OVERLAP, EMPTY = 0.1, 0.2
"""A match counts if it spans the first share of the cells. To find it roughly, the second share
of all the power is added to each overlap's, so that empty air matches nothing."""

LEAST_CONTRAST = 4.0
"""The slopes' power over that of their noise. Noise alone has about 1, and may match by chance."""

LEAST_MATCH = 0.3
"""A correlation below this is no symmetry. A perfect scan has 1 over 360°, and 0.7 over 180°."""


class Symmetry(NamedTuple):
    center: Array  # the cell about which the sinogram is most symmetric
    is_clear: Array  # whether it is symmetric at all
    width: Array  # of the blur, in cells
    gap: Array  # the least angle between a view and a mirrored one, in radians

    @classmethod
    def of(cls, sinogram: Any, directions: Any) -> "Symmetry":
        """Of a (cells, views) sinogram, with cos θ and sin θ in a row for each view."""
        xp, (cells, views) = namespace(sinogram), sinogram.shape
        used = np.linspace(0, views - 1, min(views, MOST_VIEWS)).round().astype(int)
        sinogram, directions = sinogram[:, used] / nonzero(abs(sinogram).max()), directions[used]
        cosines = matmul(directions, directions.T)
        gap = xp.arccos(xp.minimum(-cosines.min(), 1))
        width = xp.maximum(BLUR * cells / 2 * xp.maximum(gap, LEAST_GAP), LEAST_BLUR)

        near, far = (xp.exp((cells / width) ** 2 / 8 * (c - 1)) for c in (cosines, -cosines))
        near = near + JITTER * xp.eye(len(used), dtype=near.dtype)
        values, vectors = xp.linalg.eigh(xp.linalg.inv(near + far) - xp.linalg.inv(near - far))
        slopes = _slopes(sinogram, width)
        features = matmul(slopes, vectors * xp.sqrt(abs(values))[None])

        def convolved(a: Array, b: Array) -> Array:
            spectra = xp.fft.rfft(a, 2 * cells, 0) * xp.fft.rfft(b, 2 * cells, 0)
            return xp.fft.irfft(spectra.sum(1))[:-1]

        power = (features**2).sum(1, keepdims=True)
        match = convolved(features * xp.sign(values)[None], features)
        shared = convolved(power, 1 + 0 * power)
        overlap = cells - abs(np.arange(1 - cells, cells))
        is_wide = overlap > max(LEAST_OVERLAP * cells, 2)
        rough = xp.where(is_wide, match / nonzero(shared + EMPTY * power.sum()), -1).argmax()
        scores = match / nonzero(shared)
        is_near = is_wide & (abs(xp.arange(len(scores)) - rough) <= 2 * width)
        best = xp.where(is_near, scores, -np.inf).argmax()
        before, top, after = (scores[best + step] for step in (-1, 0, 1))
        shift = (after - before) / nonzero(2 * (2 * top - before - after))  # to a parabola's top
        is_clear = (slopes**2).sum() > LEAST_CONTRAST * (
            _slopes(_noise(sinogram), width) ** 2
        ).sum()
        is_clear &= (gap < MOST_GAP) & (top > LEAST_MATCH)
        return cls((best.astype(top.dtype) + shift.clip(-1, 1)) / 2, is_clear, width, gap)


def _slopes(sinogram: Array, width: Array) -> Array:
    """Of the blurred views, along the detector. A wrong flat field's offset does not reach them."""
    xp, cells = namespace(sinogram), len(sinogram)
    apart = (np.arange(cells)[:, None] - np.arange(0.5, cells - 1)).astype(sinogram.dtype)
    return matmul(xp.exp(-((apart / width) ** 2) / 2), xp.diff(sinogram, axis=0))


def _noise(sinogram: Array) -> Array:
    """The highest frequencies along the detector, moved to the lowest."""
    signs = (-1.0) ** np.arange(len(sinogram) - 1)[:, None]
    return namespace(sinogram).diff(sinogram, axis=0) * signs.astype(sinogram.dtype) / 2


def find_center(sinogram: Any, angles: Any) -> float:
    """The cell under the axis of rotation of a parallel-beam scan: the `center` for `radon`.

    The scan may cover 180° or 360°, in any order. The sample may be wider than the detector, though
    over 180° that needs closely spaced views.

    Args:
        sinogram: Line integrals, with a row for each detector cell and a column for each angle.
        angles: In degrees.

    Raises:
        ValueError: If the angles cover under 160°, or the sinogram has no axis of symmetry.
    """
    if is_traced(sinogram, angles):
        raise TypeError("find_center needs concrete data: call it outside jit, and pass its result")
    sinogram = np.asarray(as_array(sinogram, "sinogram", narrow=False))
    turns = np.deg2rad(np.asarray(as_angles(angles), np.float64))
    if sinogram.ndim != 2 or sinogram.shape[1] != len(turns) or is_complex(sinogram):
        is_turned = sinogram.ndim == 2 and len(sinogram) == len(turns)
        raise ValueError(
            f"sinogram must be real, of shape (cells, {len(turns)}) with a column for each angle, "
            f"but it is {sinogram.dtype} of shape {sinogram.shape}" + "; transpose it" * is_turned
        )
    if len(sinogram) < 4:
        raise ValueError(f"sinogram needs at least 4 cells, but it has {len(sinogram)}")
    found = Symmetry.of(sinogram.astype(np.float64), np.stack([np.cos(turns), np.sin(turns)], 1))
    if found.gap >= MOST_GAP:
        raise ValueError(
            f"find_center needs views over at least 160°, but the angles cover "
            f"{180 - np.rad2deg(found.gap):.3g}°. They are in degrees, not radians"
        )
    if not found.is_clear:
        raise ValueError(
            "the sinogram is not symmetric about any cell. Check that each column is the view at "
            "its angle, and that the sample stands out from the noise"
        )
    return float(found.center)
