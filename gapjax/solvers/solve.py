"""`solve` and `solve_joint`."""

from typing import Any

from gapjax.core.numerics import standard_rules
from gapjax.core.solution import Solution
from gapjax.solvers.arguments import check_request
from gapjax.solvers.ways import solved


@standard_rules()
def solve(
    A: Any,
    y: Any,
    *,
    noise_std: Any = None,
    correlation: Any = None,
    block_size: int | None = None,
    groups: Any = None,
    escalate: bool = True,
    positive: bool = False,
    real: bool = False,
    weights: Any = None,
    noise: Any = None,
    background: Any = None,
    prior: Any = None,
    values: Any = None,
    sparse: bool = False,
) -> Solution:
    """Recovers a sparse x from y = Ax + noise, with nothing to tune.

    It keeps the paper's model, x = value × detector under a falling σ², but takes inference steps
    in place of gradient steps, the cheapest engine first. It looks for a few atoms that reproduce
    y exactly. Failing that, it returns the posterior mean and its standard deviation, under the
    likeliest prior and noise level that it could learn.

    A small problem from outside JAX runs at once on NumPy; any other is compiled. It works under
    `jit` and `vmap`, and `grad` and `jvp` pass through it.

    Args:
        A: An (M, N) array, sparse matrix or operator, real or complex.
        y: The measurements, shape (M,).
        noise_std: The standard deviation of the noise in each measurement; 0 for none. By default
            it is learned.
        correlation: The correlation of the non-zeros: an (N, N) array, or a structure from
            `gapjax.correlation`.
        block_size: The non-zeros come in aligned blocks of this length, whose inner correlation is
            learned. The last block may be shorter.
        groups: A label for each atom, such as `Psi.bands`. A prior is learned for each label.
        escalate: False forbids the exchange, EP and reweighted ℓ1 engines, which coherent or very
            small matrices need. It also keeps a small operator from being made dense.
        positive: x ≥ 0, and so real.
        real: x is real although A or y is complex.
        weights: Measurement i has noise of variance noise_std²/weights[i]. A weight of 0 drops
            it, even if it is NaN.
        noise: A model from `gapjax.noise`, for counts, coloured noise, outliers, saturation,
            rounding or signs.
        background: What lies under the signal, and is returned as `solution.background`:
            "constant", "smooth" for a drift whose stiffness is learned, or an (M, P) array of
            columns that are always in the model and are not shrunk.
        prior: The probability that each atom is present, shape (N,), such as the `detector` of
            the last frame. The data can overrule it, even where it is 0 or 1.
        values: Every entry of x is one of these numbers. Include 0 if x is sparse.
        sparse: x is the best fit on the support and exactly 0 elsewhere, in place of the posterior
            mean. With `values`, each entry is the nearest of them.

    Give at most one of `correlation`, `block_size`, `groups` and `prior`. `block_size`, `escalate`,
    `positive`, `real`, `sparse` and a named `background` are static under `jit`.

    Example:
        >>> solution = solve(A, y)
        >>> solution.x, solution.std, solution.verified
    """
    request = check_request(
        A,
        y,
        noise_std=noise_std,
        correlation=correlation,
        block_size=block_size,
        groups=groups,
        escalate=escalate,
        positive=positive,
        real=real,
        weights=weights,
        noise=noise,
        background=background,
        prior=prior,
        values=values,
        sparse=sparse,
    )
    return solved(request)


@standard_rules()
def solve_joint(
    A: Any,
    Y: Any,
    *,
    noise_std: Any = None,
    block_size: int | None = None,
    groups: Any = None,
    escalate: bool = True,
    positive: bool = False,
    real: bool = False,
    weights: Any = None,
    noise: Any = None,
    background: Any = None,
    prior: Any = None,
    values: Any = None,
    sparse: bool = False,
) -> Solution:
    """Recovers several signals that use the same atoms, such as the snapshots of a sensor array.

    Args:
        Y: The measurements, shape (B, M), with one signal in each row.

    The other arguments are those of `solve`. The signals share one noise level, and the (M,)
    weights. Each has its own amounts of the background's curves.

    Returns:
        One `Solution`, whose `x` and `std` have shape (B, N), and `support` and `detector` (N,).
    """
    request = check_request(
        A,
        Y,
        rows_of="solve_joint",
        noise_std=noise_std,
        block_size=block_size,
        groups=groups,
        escalate=escalate,
        positive=positive,
        real=real,
        weights=weights,
        noise=noise,
        background=background,
        prior=prior,
        values=values,
        sparse=sparse,
    )
    return solved(request)
