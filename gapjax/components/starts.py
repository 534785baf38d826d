"""The places from which the local search sets out.

Adding one component at a time fails where no single one pays, or where the first ones have settled
between the true ones. So most starts have too many components, which are then pruned. The others
undo an excuse that the noise or the background has made for a missing component.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gapjax.components import grid, spectrum
from gapjax.components.climb import Start, Summit
from gapjax.components.fit import Effort, fit
from gapjax.components.maxima import at_maxima
from gapjax.components.model import Model, look_up
from gapjax.components.named import with_scales
from gapjax.components.noise import Noise, is_learned, noise_of
from gapjax.components.pencil import MOST_READINGS, at_poles
from gapjax.components.problem import Problem
from gapjax.core import loops
from gapjax.core.numerics import is_complex, namespace
from gapjax.noise._coloured import Coloured
from gapjax.noise._outliers import Outliers
from gapjax.whitening.learning import STIFFEST

HELD = np.int32(4)
"""Rounds for which a start holds the noise as it has set it. The first of them makes no move."""

STIFFENING = 1e-3
"""A spline with this much of the looseness follows features six times as broad."""

CROWDED = 1024
"""Real readings. With more, a few components cannot hide in what they add to the noise."""

BLIND = 24
"""Components that are added to a short record whose spectrum cannot show what it holds."""

ROUGHLY = Effort(tolerance=1.0, steps=8)


class Context(NamedTuple):
    """What the starts are made from."""

    problem: Problem
    named: Model  # the components that the caller has named
    noise: Noise  # before any fit
    norms: dict[int, Array]  # of the grid's atoms under that noise


def empty(context: Context, best: Summit) -> Start:
    """No components but those that were named."""
    return _fresh(context, context.named)


def maxima(context: Context, best: Summit) -> Start:
    """A peak at each maximum of y, so that none settles in the valley between two.

    In a sum with other families, their components in the best model are first taken off y.
    """
    problem, named, noise, _ = context
    layout = problem.layout
    kind = next(kind for kind in layout.searched if layout.is_bump[kind])
    if layout.is_bump.all():
        return _fresh(context, _beside(problem, named, at_maxima(problem, noise, kind, named)))
    is_other = best.model.on & ~look_up(layout.is_bump, best.model.kind)
    left = problem.y - problem.signal(best.model._replace(on=is_other), distorted=False)
    new = at_maxima(dataclasses.replace(problem, y=left), noise, kind, best.model)
    is_kept = is_other | (best.model.on & look_up(layout.is_named, best.model.kind))
    return Start(_beside(problem, best.model._replace(on=is_kept), new), _exact(best.noise))


def corrected(context: Context, best: Summit) -> Start:
    """With the family's corrections free, such as the shift of a measured response."""
    model = context.named._replace(is_fitted=context.named.is_fitted | True)
    return _fresh(context, model)


def pencil(context: Context, best: Summit) -> Start:
    """At the poles of a matrix pencil, which finds overlapping modes all at once."""
    problem, named, noise, _ = context
    kind = next(k for k in problem.layout.searched if _is_exponential(problem, k))
    model = _beside(problem, named, at_poles(problem, noise, kind, best.model))
    is_first = best.evidence == -np.inf
    is_worthwhile = is_first | (model.count > named.count)
    return Start(model, _exact(best.noise), is_worthwhile, is_fresh=is_first)


class _Path(NamedTuple):
    model: Model
    left: Array
    best: Model
    evidence: Array  # of the best
    is_going: Any


def overfilled(context: Context, best: Summit) -> Start:
    """The best point of a path that adds half as many components again, whatever they gain.

    Of many equal tones no single one pays, as the others pass for noise. The path goes on for as
    long as the evidence rises, or the spectrum of what is left shows that it is no white noise.
    """
    problem, xp, noise = (
        context.problem,
        namespace(best.evidence),
        _exact(best.noise),
    )
    axis, is_short = problem.atoms._axis, noise.readings <= CROWDED
    is_even = len(problem.atoms._shape) > 1 or (axis is not None and axis.direction != 0)
    blind = xp.where(is_short & (not is_even), best.model.count + BLIND, 0)
    most = xp.minimum(problem.max_count, noise.readings // (1.5 * problem.freedom.max()))

    def holds_more(left: Array) -> Any:
        share = spectrum.white_share(noise.whitening.apply(left), problem.atoms._shape)
        return share < min(spectrum.least_white_share(left.size, 2), 0.5)

    def step(path: _Path) -> _Path:
        new, scores = grid.shortlist(problem, noise, context.norms, path.model, path.left)
        room = xp.minimum(xp.maximum(path.model.count // 2, 2), most - path.model.count)
        new = new.taken(xp.argsort(-scores))._replace(on=xp.arange(len(scores)) < room)
        model = path.model._replace(shared=new.shared).joined(new, problem.max_count)
        found = fit(problem, noise, problem.y, model, effort=ROUGHLY)
        model, is_best = found.point.model, found.evidence > path.evidence
        left = problem.y - problem.signal(model)
        is_going = is_best | holds_more(left) | (model.count < blind)
        best = loops.select(is_best, (model, found.evidence), (path.best, path.evidence))
        return _Path(model, left, *best, is_going & (model.count < most))

    left = problem.y - problem.signal(best.model, distorted=False)
    is_worthwhile = best.could_hide & (is_short | holds_more(left)) | (problem.count is not None)
    is_worthwhile &= best.model.count < most
    start = _Path(best.model, left, best.model, -np.inf + 0 * best.variance, is_worthwhile)
    return Start(
        loops.while_loop(lambda path: path.is_going, step, start).best, noise, is_worthwhile
    )


def stiffer(context: Context, best: Summit) -> Start:
    """Under a stiffer background, in case it has taken a broad line for itself."""
    old = best.noise.whitening
    looseness = namespace(best.evidence).maximum(old.looseness * STIFFENING, STIFFEST)
    return Start(
        best.model, _under(context, best, old.loosened(looseness)), old.looseness > 1, HELD
    )


def flatter(context: Context, best: Summit) -> Start:
    """With no peaks in the spectrum of the noise, in case they are tones."""
    problem, old = context.problem, best.noise.whitening
    assert old.reflections is not None
    is_slope = np.arange(len(old.reflections)) < (not is_complex(problem.y))
    flat = problem.nuisance.coloured(old.reflections * is_slope, old.looseness)
    has_peaks = (old.reflections * ~is_slope).any()
    return Start(best.model, _under(context, best, flat), has_peaks, np.int32(2))


def exact(context: Context, best: Summit) -> Start:
    """With exact shapes, in case a distorted line is really two.

    Enough exact atoms can imitate any shape, so it may do little more than double the count.
    """
    noise = best.noise._replace(shape_ratio=0 * best.noise.shape_ratio)
    return Start(best.model, noise, best.noise.shape_ratio > 0, HELD, 2 * best.model.count + 2)


def resumed(context: Context, best: Summit) -> Start:
    """The model as it is. Outliers are now told by its residual, and not by their neighbours."""
    return Start(best.model, best.noise)


class Planned(NamedTuple):
    make: Callable[[Context, Summit], Start]
    is_repeated: bool  # it is made from the best model, so it is worth another try after a better


def plan(problem: Problem) -> list[Planned]:
    """The starts that apply to a problem, in order. It depends only on its structure."""
    layout, nuisance = problem.layout, problem.nuisance
    traits = [layout.family(kind)._traits for kind in layout.searched]
    is_bump = any(each.is_bump for each in traits) and "maxima" not in problem.left_out
    is_mixed = len(traits) > 1 or (is_bump and not layout.is_bump.all())
    is_along_an_axis = len(problem.atoms._shape) == 1
    has_poles = any(_is_exponential(problem, kind) for kind in layout.searched)
    # A pencil sees all of a short record of tones in white noise.
    is_plain = problem.y.shape[1] <= MOST_READINGS and not is_learned(problem)
    is_pencilled = (
        has_poles and is_plain and traits[0].has_phase and "pencil" not in problem.left_out
    )
    once = {
        empty: not (is_bump or is_pencilled) or is_mixed,
        maxima: is_bump,
        corrected: layout.is_correction.any(),
        pencil: has_poles,
        resumed: isinstance(nuisance.noise, Outliers),
    }
    repeated = {
        overfilled: bool(traits) and (problem.count is not None or not is_bump or is_mixed),
        stiffer: nuisance.is_smooth,
        flatter: isinstance(nuisance.noise, Coloured) and is_along_an_axis and bool(traits),
        exact: layout.distortion_count > 0 and bool(traits),
    }
    return [
        Planned(start, start in repeated)
        for start, applies in (once | repeated).items()
        if applies and start.__name__ not in problem.left_out
    ]


def _is_exponential(problem: Problem, kind: int) -> bool:
    family = problem.layout.family(kind)
    is_even = family._axis is not None and family._axis.direction != 0
    return family._traits.is_exponential and is_even and namespace(problem.y) is np


def _fresh(context: Context, model: Model) -> Start:
    """A term with no place, such as decays, gets a component, or lines would widen to be it."""
    problem, layout, xp = context.problem, context.problem.layout, namespace(model.u)
    if layout.has_place.any() and not layout.has_place[layout.searched].all():
        new, _ = grid.shortlist(problem, context.noise, context.norms, model, problem.y)
        is_wanted = (xp.diff(new.kind, prepend=-1) != 0) & ~look_up(layout.has_place, new.kind)
        model = model._replace(shared=new.shared).joined(
            new._replace(on=is_wanted), problem.max_count
        )
    return Start(with_scales(problem, context.noise, model), context.noise, is_fresh=np.True_)


def _beside(problem: Problem, named: Model, new: Model) -> Model:
    """The named components, and the first of the new ones that are not among them."""
    layout, xp = problem.layout, namespace(new.u)
    if layout.is_named.any():
        new = new._replace(resolution=problem.with_slopes(new)[1].resolution)
        places = look_up(layout.places, new.kind)[:, None] == look_up(layout.places, named.kind)
        is_same = (layout.distances(new, named) < 1) & places.all(-1) & named.on
        new = new._replace(on=new.on & ~is_same.any(1))
    shared = xp.where(problem.is_in_use(named) & ~layout.is_correction, named.shared, new.shared)
    return named._replace(shared=shared, is_fitted=new.is_fitted).joined(new, problem.max_count)


def _exact(noise: Noise) -> Noise:
    return noise._replace(shape_ratio=0 * noise.shape_ratio)


def _under(context: Context, best: Summit, whitening: Any) -> Noise:
    """The best model's noise, with another whitening."""
    noise = noise_of(context.problem, whitening)
    return noise._replace(shape_ratio=best.noise.shape_ratio, floor=best.noise.floor)
