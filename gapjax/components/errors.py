"""What is reported of each component, and how its errors go together.

The joint covariance is kept as a square root: how far each quantity moves with each of some
independent, real, standard normal errors. R of them are common to all snapshots. C more are drawn
anew in each snapshot, and move only its amplitudes. To first order, a function f then has
var f = Σ_r (∇f·joint_r)² + Σ_s Σ_c (∇_s f·own_c)².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gapjax.atoms._base import Family
from gapjax.atoms._parameter import Role
from gapjax.core.numerics import einsum, is_complex, namespace, nonzero, norm

AREA = "the area"
"""Its key beside the parameters. A user's function may have a parameter called "area"."""


class Reported(NamedTuple):
    """By name, with a row for each component."""

    values: dict[str, Array]  # (K,); amplitudes and the area are (K, S)
    joint: dict[str, Array]  # the same with a last axis of R
    own: dict[str, Array]  # (K, C), for amplitudes and the area

    def scaled(self, unit: Any) -> "Reported":
        """For a y that is `unit` times as large."""
        return Reported(
            *({n: a * unit if n in self.own else a for n, a in d.items()} for d in self)
        )


def reported(
    family: Family,
    p: list[Array],
    amplitudes: Array,
    dp: list[Array],
    da: Array,
    own: Array,
    extra_area: Any = 0.0,
) -> Reported:
    """One term's components, as the caller counts them.

    Args:
        family: The term's.
        p: A (K, 1) column for each of its parameters.
        amplitudes: (K·H, S), of `family._atoms(p)`.
        dp: (K, R) for each parameter: how it moves with the joint errors.
        da: (K·H, S, R): how the amplitudes do.
        own: (K·H, C): how they move with each snapshot's own errors.
        extra_area: (K, S): that of each line's distortions.
    """
    found, harmonics = Reported({}, {}, {}), family._traits.harmonics
    for q, value, moves in zip(family._parameters, p, dp, strict=True):
        if q.role is not Role.CORRECTION:
            found.values[q.name], found.joint[q.name] = value[:, 0] + q.origin, moves

    def times(name: str, rows: slice, factor: Array, moves: Any) -> None:
        found.values[name] = factor * amplitudes[rows]
        found.joint[name] = (
            factor[..., None] * da[rows] + amplitudes[rows, :, None] * moves[:, None]
        )
        found.own[name] = factor * own[rows]

    factor, each = family._amplitude_factor(p), zip(family._exponents_at(p), dp, strict=True)
    moves = factor * sum(exponent * moves.repeat(harmonics, 0) for exponent, moves in each)
    for h, name in enumerate(family._traits.amplitudes):
        rows = slice(h, None, harmonics)
        times(name, rows, factor[rows], moves[rows])
    area, slopes = family._area(p)
    xp, has_area = namespace(area), area == area  # a NaN factor would spoil every derivative
    by_area = sum(slope * moves for slope, moves in zip(slopes, dp, strict=True))
    times(AREA, slice(0, None, harmonics), xp.where(has_area, area, 0), by_area)
    found.values[AREA] = xp.where(has_area, found.values[AREA] + extra_area, np.nan)
    if family._traits.has_phase:
        for part in found:
            part[AREA] = part[AREA].real
    return found


def joined(terms: list[Reported], names: tuple[str, ...]) -> Reported:
    """One term after another, with NaN for what a term lacks."""
    xp = namespace(*jax.tree.leaves(terms))

    def column(parts: tuple[dict[str, Array], ...], name: str) -> Array:
        like = next(part[name] for part in parts if name in part)
        blanks = (xp.full((len(part[AREA]), *like.shape[1:]), np.nan, like.dtype) for part in parts)
        return xp.concatenate([part.get(name, b) for part, b in zip(parts, blanks, strict=True)])

    return Reported(
        *(
            {n: column(parts, n) for n in (*names, AREA) if any(n in part for part in parts)}
            for parts in zip(*terms, strict=True)
        )
    )


def fields(found: Reported) -> dict[str, Any]:
    """Those of `Components` that follow from this."""
    errors = {"joint": found.joint, "own": found.own}
    std = {name: deviations(value, errors, name)[0] for name, value in found.values.items()}
    return {
        "parameters": {name: value for name, value in found.values.items() if name != AREA},
        "std": {name: value for name, value in std.items() if name != AREA},
        "phase_std": deviations(found.values["amplitude"], errors, "amplitude")[1],
        "area": found.values[AREA],
        "area_std": std[AREA],
        "errors": errors,
    }


def deviations(value: Any, errors: dict[str, Any], name: str) -> tuple[Array, Array]:
    """The standard errors of a value's size and of its phase."""
    xp, moves = namespace(value), [errors["joint"][name]]
    if name in errors["own"]:
        own = errors["own"][name]
        moves.append(own[..., None, :] if own.ndim == value.ndim else own)
    is_known, size = value == value, nonzero(xp.nan_to_num(abs(value)))
    turn = xp.where(is_known & (value != 0), value.conj(), 1)[..., None] / size[..., None]

    def spread(part: Callable[[Array], Array]) -> Array:
        lengths = [norm(part(m * turn), -1) for m in moves if m.shape[-1]] or [0 * size]
        return xp.where(is_known, norm(xp.stack(lengths), 0), np.nan)

    return spread(xp.real), spread(xp.imag) / size if is_complex(value) else 0 * abs(value)


def propagated(
    f: Callable[[dict[str, Array]], Any], values: dict[str, Array], errors: dict[str, Any]
) -> tuple[Array, Array]:
    """f(values), and its standard error; for a complex one, that of its size."""
    # NaN stands for what is not there. It must not reach the derivatives of what is.
    parts = {name: (v.real, v.imag) if is_complex(v) else (v,) for name, v in values.items()}

    def size(parts: dict[str, Any]) -> tuple[Array, Array]:
        given = {n: jax.lax.complex(*v) if len(v) == 2 else v[0] for n, v in parts.items()}
        value = jnp.asarray(f({"area": given.pop(AREA)} | given))
        return (abs(value) if is_complex(value) else 1.0 * value).ravel(), value

    slopes, value = jax.jacrev(size, has_aux=True)(parts)
    joint: Any = 0.0
    own: Any = 0.0
    for name, by_part in slopes.items():
        for slope, part in zip(by_part, (jnp.real, jnp.imag), strict=False):
            slope = jnp.where(jnp.isnan(values[name]), 0, slope)
            slope = slope if slope.ndim == 3 else slope[..., None]
            moves = jnp.nan_to_num(part(errors["joint"][name]))
            moves = moves if moves.ndim == 3 else moves[:, None]
            joint += einsum("oks,ksr->or", slope, moves)
            if name in errors["own"]:
                own += einsum("oks,kc->osc", slope, jnp.nan_to_num(part(errors["own"][name])))
    columns = [
        joint,
        own.reshape(value.size, own.shape[1] * own.shape[2]),
        jnp.zeros((value.size, 1)),
    ]
    std = norm(jnp.concatenate(columns, 1), 1).reshape(value.shape)
    return value, jnp.where(jnp.isnan(value), np.nan, std)
