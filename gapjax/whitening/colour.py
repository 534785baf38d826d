"""Coloured noise as an autoregression: its whitening filter, and Burg's estimate of it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.core import loops
from gapjax.core.numerics import abs2, einsum, half, namespace, nonzero, put, real_dtype

ORDER = 8
"""The most earlier readings that predict the noise in one: enough for a slope and three peaks."""

LEAST_INNOVATION = 1e-6
"""The least share of the noise's power that is taken as unpredictable. It bounds the filter's gain,
and so what the filter makes of rounding and of small errors in A."""

ORDER_PENALTY = 2.0
"""Nats that any colour must gain beyond Schwarz's penalty, so that white noise seldom shows one."""

CACHED = 2**16
"""Entries that NumPy filters at once, so that they stay in the cache from one tap to the next."""


def delayed(v: Array, lag: int) -> Array:
    """v[…, i − lag], with zeros where that lies outside. The lag may be negative."""
    xp, length = namespace(v), v.shape[-1]
    gap = xp.zeros((*v.shape[:-1], min(abs(lag), length)), v.dtype)
    parts = [gap, v[..., : max(length - lag, 0)]] if lag >= 0 else [v[..., -lag:], gap]
    return xp.concatenate(parts, -1)


def filtered(taps: Array, v: Array, stride: int = 1) -> Array:
    """F v: Σₖ taps[k, i]·v[i − k·stride]."""
    if namespace(taps, v) is np and v.ndim == 2 and len(v) > 1 and v.size > CACHED:
        pieces: Any = np.array_split(v, min(v.size // CACHED + 1, len(v)))
        return namespace(v).concatenate([filtered(taps, rows, stride) for rows in pieces])
    total: Any = taps[0] * v
    for k in range(1, len(taps)):
        lag = k * stride
        if isinstance(total, np.ndarray):  # in place, to spare two copies of v
            total[..., lag:] += taps[k, ..., lag:] * v[..., :-lag]
        else:
            total += taps[k] * delayed(v, lag)
    return total


def filtered_adjoint(taps: Array, v: Array, stride: int = 1) -> Array:
    """Fᴴ v."""
    later = (delayed(taps[k].conj() * v, -k * stride) for k in range(1, len(taps)))
    return sum(later, taps[0] * v)


def prediction_taps(reflections: Array, kept: Array, is_short: bool = False) -> Array:
    """The (order + 1, M) taps that turn the autoregression into white noise of the same variance.

    Each reading is predicted from those of the `order` before it that are `kept` (Vecchia 1988).
    That is exact at the start of the record, and close to exact after a gap, where the taps past
    the autoregression's own order help, unless the filter `is_short`.
    """
    xp, order = namespace(reflections, kept), len(reflections)
    if xp is np and (kept.all() or is_short):  # no more taps than are in use
        order = len(np.trim_zeros(reflections, "b"))
    root = _precision_root(xp.asarray(reflections[:order]))
    # For each pattern of gaps, the absent readings are integrated out by projecting their columns
    # of the root out of the present reading's column. The identity pads the rest to full rank.
    bits = np.arange(2**order)[:, None, None] >> np.arange(order)[::-1] & 1
    is_known = np.pad(bits, ((0, 0), (0, 0), (0, 1))).astype(real_dtype(root))
    padding = np.eye(order + 1, dtype=is_known.dtype) * is_known
    q, r = xp.linalg.qr(xp.concatenate([root * (1 - is_known), padding], 1))
    innovation = q[:, : order + 1, -1] * xp.sign(r[:, -1, -1:])
    table = einsum("pi,ij->jp", innovation.conj(), root)[::-1]
    pattern = xp.zeros(len(kept), np.int32)
    for lag in range(1, order + 1):
        pattern += delayed(kept.astype(np.int32), lag) << (lag - 1)
    return table[:, pattern] * kept


def _in_lines(picture: Array, axis: int) -> Array:
    """The rows (axis −1) or the columns (−2) of pictures end to end, with a gap after each."""
    xp, lines = namespace(picture), picture.swapaxes(axis, -1)
    return xp.pad(lines, [(0, 0)] * (lines.ndim - 1) + [(0, ORDER)]).reshape(*lines.shape[:-2], -1)


def picture_taps(reflections: Array, kept: Array) -> tuple[Array, Array]:
    """For a picture whose noise is one autoregression along its rows times one down its columns.

    The `reflections` are (2, order), and `kept` has the picture's shape. Both sets of taps are for
    the flat picture; the second takes a stride of one row.
    """

    def along(axis: int) -> Array:
        taps = prediction_taps(reflections[-1 - axis], _in_lines(kept, axis), is_short=True)
        lines = taps.reshape(len(taps), -1, kept.shape[axis] + ORDER)[..., :-ORDER]
        return lines.swapaxes(axis, -1).reshape(len(taps), -1)

    return along(-1), along(-2)


def picture_burg(noise: Array, kept: Array, signals: int = 1) -> Array:
    """`burg` along the rows of flat pictures, and then down the columns of what that leaves."""
    xp, pictures = namespace(noise, kept), noise.reshape(-1, *kept.shape)
    across = burg(_in_lines(pictures, -1), _in_lines(kept, -1), signals)
    pictures = filtered(picture_taps(xp.stack([across, 0 * across]), kept)[0], noise)
    down = burg(_in_lines(pictures.reshape(-1, *kept.shape), -2), _in_lines(kept, -2), signals)
    return xp.stack([across, down])


def _precision_root(reflections: Array) -> Array:
    """The lower triangle that whitens order + 1 readings in a row, by Levinson's recursion."""
    xp, order = namespace(reflections), len(reflections)

    def next_row(step: Any, root: Array) -> Array:
        """Row i holds the predictor of order i, with the present reading's tap on the diagonal."""
        k, last = reflections[step], root[step]
        mirrored = xp.roll(last[::-1], step - order).conj()
        return put(root, step + 1, (xp.roll(last, 1) - k * mirrored) / xp.sqrt(1 - abs2(k)))

    return loops.repeat(order, next_row, xp.eye(order + 1, dtype=reflections.dtype))


class _Lattice(NamedTuple):
    """Burg's recursion after some orders."""

    forward: Array  # the errors of prediction from earlier readings
    backward: Array  # and from later ones
    unbroken: Array  # the readings that have all their predictors
    unexplained: Array  # the share of the power that is left
    reflections: Array
    gains: Array  # in twice the log-likelihood of real readings, from each order


def burg(noise: Array, kept: Array, signals: int = 1) -> Array:
    """The reflection coefficients of the noise, with zeros past the order that the data support.

    Burg's method, over the unbroken runs of `kept` readings (de Waele and Broersen 2000). The
    powers of the rows of `noise` are added up, and stand for `signals` independent records. The
    order is chosen by Schwarz's criterion.
    """
    xp, real = namespace(noise, kept), real_dtype(noise)

    def next_order(order: Any, last: _Lattice) -> _Lattice:
        unbroken = last.unbroken & delayed(last.unbroken, 1)
        forward, backward = last.forward * unbroken, delayed(last.backward, 1) * unbroken
        k = 2 * (forward * backward.conj()).sum() / nonzero((abs2(forward) + abs2(backward)).sum())
        most = xp.sqrt(xp.maximum(1 - LEAST_INNOVATION / last.unexplained, 0))
        k *= xp.minimum(most / nonzero(abs(k)), 1)
        # Of a few products, some agree by chance; they are no evidence.
        count = xp.maximum(signals * unbroken.sum(dtype=real) - ORDER, 0)
        return _Lattice(
            forward=forward - k * backward,
            backward=backward - k.conj() * forward,
            unbroken=unbroken,
            unexplained=last.unexplained * (1 - abs2(k)),
            reflections=put(last.reflections, order, k),
            gains=put(last.gains, order, -count * xp.log1p(-abs2(k))),
        )

    noise = xp.asarray(noise / nonzero(abs(noise).max()))
    blank = xp.zeros(ORDER, noise.dtype), xp.zeros(ORDER, real)
    last = loops.repeat(ORDER, next_order, _Lattice(noise, noise, kept, xp.ones((), real), *blank))
    penalty = xp.log(signals * xp.maximum(kept.sum(dtype=real), 1))
    evidence = half(noise) * xp.cumsum(last.gains - penalty) - ORDER_PENALTY
    return last.reflections * ((xp.arange(ORDER) <= evidence.argmax()) & (evidence.max() > 0))
