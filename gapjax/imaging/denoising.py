"""x where AᴴA = I, so that Aᴴy is x plus noise, and the priors need no ADMM around them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from gapjax.core.loops import repeat, when
from gapjax.core.numerics import namespace, nonzero
from gapjax.imaging.blocks import block_size, blocks
from gapjax.imaging.brightness import Law, learned_law
from gapjax.imaging.grids import decorrelated, filtered, resampled, signs
from gapjax.imaging.held_out import best_share
from gapjax.imaging.priors import Prior
from gapjax.imaging.priors.contours import Contours
from gapjax.imaging.priors.differences import Differences
from gapjax.imaging.priors.groups import Groups, has_room_for_groups
from gapjax.imaging.priors.patches import Patches
from gapjax.imaging.spectrum import noise_spectrum
from gapjax.noise._coloured import Coloured
from gapjax.noise._model import NoiseModel
from gapjax.noise._poisson import Poisson

NOISELESS = 1e-12
"""Fixed. A variance that is rounding, beside a spread of 1."""

LIT, LIT_SHARE = 2.0, 0.2
"""Ours. Blocks that expect fewer counts in a pixel than the first show little of the spectrum, and
are left out; but the second share of the blocks is always kept."""

SPLIT = 0.35
"""Ours. The noise that is added to split r in two, as a share of its own."""

PILOT_VARIANCE = 0.72
"""Ours. The share of the noise's variance that the first priors are told. It keeps more detail."""

PATCH_CALLS, CONTOUR_CALLS, DIFFERENCE_CALLS = 4, 4, 24
"""Ours. After which more tilings, or more steps of the priors' own solvers, gain under 0.02 dB."""

CONTOUR_SHARE, DIFFERENCE_SHARE, GROUP_SHARE = 0.35, 0.0, 0.9
"""Ours. Each prior's usual share in a blend with those before it."""

DIFFERENCE_STRENGTH = 1.5
"""Ours. Less than in ADMM, where the noise that reaches a prior has been amplified by A."""

GROUPS = Groups(side=11, members=60, reach=18, stride=6, freshness=0, caution=1.7)
"""Ours. Denoising has the time for larger patches and groups than ADMM, which gain 0.4 dB in strong
noise; and it has a cleaner pilot."""

TEST_STRIDE = 9
"""Ours. The pass that only finds the groups' share in the blend can do with under half of them."""

NOISE_KEPT = (0.6, 0.6, 0.45, 0.4)
"""Ours. Each pass of the groups denoises the last answer plus this share of what it took away. That
is iterative regularisation (Osher et al. 2005), and gains 0.3 dB on one pass."""


class PictureNoise(NamedTuple):
    law: Law
    variance: Array  # once the law has made it even
    spectrum: Array  # over that variance: (decorrelated channels, *block)
    in_readings: Array  # its mean variance before that

    @property
    def is_plain(self) -> Array:
        """Even, and white in each channel."""
        flat = self.spectrum.reshape(len(self.spectrum), -1)
        return (self.law.gain == 0) & (flat == flat[:, :1]).all()


def no_noise(x: Array) -> PictureNoise:
    xp = namespace(x)
    zero, white = xp.zeros((), x.dtype), xp.ones((x.shape[1], *block_size(x.shape[2:])), x.dtype)
    return PictureNoise(Law(zero, zero, zero, zero), zero, white, zero)


def picture_noise(
    r: Array, known: Array | None, given: Array | None, model: NoiseModel | None
) -> PictureNoise:
    """How the noise in a picture changes with brightness, and then its spectrum.

    Args:
        r: The picture, with a spread of about 1.
        known: Where it was measured, if some of it was filled in.
        given: The noise's mean variance. It is then white and even, unless the model says not.
        model: The caller's.
    """
    if given is not None and not isinstance(model, Coloured):
        return no_noise(r)._replace(variance=given, in_readings=given)
    xp, raw = namespace(r), blocks(r, known)
    law = learned_law(raw, expected=isinstance(model, Poisson))
    variances = law.variance(raw.means[0]).mean(0)

    even = law.stabilised(r)
    pieces = blocks(even, known)
    is_lit = variances >= xp.minimum(xp.quantile(variances, 1 - LIT_SHARE), LIT * law.gain**2)
    lit = pieces.usable & is_lit
    pieces = pieces._replace(usable=xp.where(lit.any(), lit, pieces.usable))
    # Where counts are few the flattest blocks are those with fewest, so the law sets the level.
    least = law.stabilised_variance * (law.gain > 0)
    spectrum = noise_spectrum(even, pieces, least, expected=isinstance(model, Coloured))

    growth = xp.where(law.gain == 0, 1, variances.mean() / law.stabilised_variance)
    variance = spectrum.mean() if given is None else given / growth
    spectrum = xp.where(spectrum.min() > 0, spectrum / nonzero(spectrum.mean()), 1)
    return PictureNoise(law, variance, spectrum, variance * growth)


def denoised(
    r: Array, noise: PictureNoise, supplied: Prior | None, tick: Callable[[], Any]
) -> Array:
    """Makes the noise even, removes it, and undoes the first step."""

    def remove() -> Array:
        even = noise.law.stabilised(r)
        if supplied is None:
            x = _blended(even, noise.variance, noise.spectrum, tick)
        else:
            x, _ = supplied.denoise(supplied.start(even), noise.variance, even)
        return noise.law.unstabilised(x, noise.variance)

    return when(noise.variance > NOISELESS, remove, r)


def calls(grid: tuple[int, ...]) -> int:
    """The most calls of a prior that denoising takes."""
    local = PATCH_CALLS + CONTOUR_CALLS * (len(grid) > 1) + DIFFERENCE_CALLS
    return 2 * local + (1 + len(NOISE_KEPT)) * has_room_for_groups(grid)


def _blended(r: Array, variance: Array, spectrum: Array, tick: Callable[[], Any]) -> Array:
    """Blends the priors by how well each, given r plus more noise, predicts r less that noise.

    Those two have independent noise (Pang, Zheng, Quan and Ji 2021). Holding pixels out would test
    the wrong skill, that of filling gaps.
    """
    xp, grid = namespace(r), r.shape[2:]
    added = decorrelated(
        filtered(resampled(variance * spectrum, grid) ** 0.5, signs(r, 4)), undo=True
    )
    shown, hidden = r + SPLIT * added, r - added / SPLIT
    more = 1 + SPLIT**2

    def mean_of_calls(prior: Prior, count: int, first: int, variance: Array, r: Array) -> Array:
        """The mean of the answers from call `first` on."""

        def call(index: Any, last: tuple[Array, Any]) -> tuple[Array, Any]:
            x, state = prior.denoise(last[1], PILOT_VARIANCE * variance, r)
            tick()
            return last[0] + x * xp.asarray(index >= first, r.dtype) / (count - first), state

        return repeat(count, call, (0 * r, prior.start(r)))[0]

    def share_of(new: Array, old: Array, usual: float) -> Array:
        errors = hidden - old, hidden - new
        return best_share(*errors, (errors[0] ** 2 + errors[1] ** 2).mean(), usual)

    patches = Patches(spectrum)
    tested = mean_of_calls(patches, PATCH_CALLS, 0, more * variance, shown)
    x = mean_of_calls(patches, PATCH_CALLS, 0, variance, r)
    differences = Differences(DIFFERENCE_STRENGTH)
    others: list[tuple[Prior, int, float]] = [(differences, DIFFERENCE_CALLS, DIFFERENCE_SHARE)]
    if len(grid) > 1:
        others.insert(0, (Contours(), CONTOUR_CALLS, CONTOUR_SHARE))
    for prior, count, usual in others:
        new = mean_of_calls(prior, count, count - 1, more * variance, shown)
        share = share_of(new, tested, usual)
        tested += share * (new - tested)
        x += share * (mean_of_calls(prior, count, count - 1, variance, r) - x)
    if not has_room_for_groups(grid):
        return x

    def regrouped(passes: int, stride: int, pilot: Array, variance: Array, r: Array) -> Array:
        groups = dataclasses.replace(GROUPS, spectrum=spectrum, stride=stride)

        def one_pass(index: Any, state: Any) -> Any:
            kept = xp.asarray(NOISE_KEPT, r.dtype)[index]
            tick()
            return groups.denoise(
                state, kept**2 * variance, state.pilot + kept * (r - state.pilot)
            )[1]

        return repeat(passes, one_pass, groups.start(pilot)).pilot

    def with_groups() -> Array:
        return x + share * (regrouped(len(NOISE_KEPT), GROUPS.stride, x, variance, r) - x)

    new = regrouped(1, TEST_STRIDE, tested, more * variance, shown)
    share = share_of(new, tested, GROUP_SHARE)
    return when(share > 0, with_groups, x)
