"""The two ways to run a request: at once on NumPy, or compiled. The arguments alone decide."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from gapjax.core.arrays import as_array, cast
from gapjax.core.numerics import adjoint, epsilon, is_complex, is_traced, nonzero, norm
from gapjax.core.solution import Solution, Status, updated
from gapjax.core.threads import blas_threads_for
from gapjax.inference.request import Request
from gapjax.operators._base import Matrix
from gapjax.operators._foreign import is_operator
from gapjax.operators._host import Eager, Host, calls_python
from gapjax.problem import digits
from gapjax.problem.covariance import Dense
from gapjax.solvers.diagnosis import diagnosed
from gapjax.solvers.routes import routed
from gapjax.whitening.background import check_background

AT_ONCE = 2**22
"""A matrix with up to this many entries is solved sooner than it would be compiled."""

NEAR_ROUNDING = 100
"""In rounding units. Learned noise below this share of y may be signal that rounding has hidden."""

EXACT_IN_DOUBLE = 1e3
"""In rounding units of float64. A residual below this share of y holds no further atom."""


def runs_at_once(request: Request) -> bool:
    """Whether NumPy will solve it, with nothing compiled."""
    A, y = request.A, request.y
    if isinstance(A, Matrix):
        is_small = isinstance(A.entries, np.ndarray) and A.entries.size <= AT_ONCE
        at_once = is_small and isinstance(y, np.ndarray)
    else:  # compiled code would have to call back for each product
        at_once = isinstance(A, Host) or (calls_python(A) and not is_traced(jnp.zeros(())))
    return at_once and not is_traced(request.replace(originals=None))


def solved(request: Request) -> Solution:
    """The solution, as JAX arrays in JAX's precision."""
    if runs_at_once(request):
        return jax.device_put(diagnosed(request, on_numpy(request)))
    return diagnosed(request, _compiled(request))


def _compiled(request: Request) -> Solution:
    """The solution in JAX's precision, marked if that precision has lost what y says."""
    (given, y, _), arrays = request.originals, (request.A, request.y, request.weights)
    if any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(arrays)):
        arrays = jax.device_put(arrays)
    placed = request.replace(A=arrays[0], y=arrays[1], weights=arrays[2], originals=None)
    solution = routed(placed)
    if not digits.has_more_digits(y):
        return solution
    y, column = as_array(y, "y", narrow=False), None
    A: Any = request.A
    on_host = isinstance(A, Matrix) and isinstance(A.entries, np.ndarray)
    if on_host and not is_traced(solution) and solution.x.ndim == 1:
        largest = np.argmax(np.abs(np.asarray(solution.x)))
        column = _widened(given, A.entries, (slice(None), largest))
    lost = digits.is_rounded_away(y) or (column is not None and digits.is_rounded_away(y, column))
    return digits.distrusted(solution) if lost else solution


def _widened(given: Any, narrow: Any, part: Any = ...) -> Any:
    """A checked array again, in double precision and with all the digits that it came with."""
    source = narrow
    if scipy.sparse.issparse(given) or not is_operator(given):
        source = as_array(given, "A", finite=False, narrow=False).reshape(narrow.shape)
        source = source if is_complex(narrow) else source.real
    return cast(np.asarray(source[part]), np.promote_types(narrow.dtype, np.float64))


def on_numpy(request: Request) -> Solution:
    """The solution as NumPy arrays in JAX's precision, computed in double precision.

    What counts as exact is still the rounding of JAX's precision, unless y has more digits and
    they hold something.
    """
    with blas_threads_for(request.A.shape):
        wide = _in_double_precision(request)
        found, is_whole = _with_all_digits(routed(wide), wide)
        if not is_whole and digits.has_more_digits(request.originals.y):
            closer = routed(wide.replace(rounding=epsilon(wide.y)))
            # If the further digits show no further atom, they held only the rounding of the data.
            stands = found.verified and np.array_equal(found.support, closer.support)
            found = found if stands and not digits.is_rounded_away(wide.y) else closer
    kinds = {"f": request.dtype, "c": np.promote_types(request.dtype, np.complex64)}
    return jax.tree.map(lambda a: np.asarray(a, kinds.get(a.dtype.kind, a.dtype)), found)


def _in_double_precision(request: Request) -> Request:
    given, A, C = request.originals, request.A, request.correlation
    y = _widened(given.y, request.y)
    names = "weights", "noise_std", "prior", "values", "labels", "blocks"
    known = {name: jax.tree.map(_double, getattr(request, name)) for name in names}
    return request.replace(
        A=Matrix(_widened(given.A, A.entries)) if isinstance(A, Matrix) else Eager(A),
        y=y,
        background=check_background(given.background, y, known["weights"]),
        **known,
        correlation=None if C is None else Dense(_double(C._dense())),
        originals=None,
    )


def _double(leaf: Any) -> Any:
    leaf = np.asarray(leaf)
    return leaf.astype(np.promote_types(leaf.dtype, float)) if leaf.dtype.kind in "fc" else leaf


def _with_all_digits(found: Solution, request: Request) -> tuple[Solution, bool]:
    """An exact fit refined in double precision; and whether the digits of y can hold no more."""
    A, y, weights = request.A, request.y, request.weights
    is_discrete = request.values is not None or (request.noise and request.noise.is_coarse)
    if found.status == Status.INVALID_INPUT or is_discrete:
        return found, True
    gains = np.ones(A.shape[0]) if weights is None else weights**0.5
    size = norm((y if request.noise else y - found.background) * gains)
    is_plain = request.noise is None and request.background is None
    if found.std.any() or not found.support.any() or not is_plain:
        noise = found.noise_std * y.size**0.5
        return found, not 0 < noise < NEAR_ROUNDING * request.rounding * size
    if not isinstance(A, Matrix):
        return found, not digits.is_rounded_away(y)
    found = _refined(found, request, A.entries[:, found.support] * gains[:, None], y * gains)
    return found, bool(found.residual_norm <= EXACT_IN_DOUBLE * epsilon(y) * size)


def _refined(found: Solution, request: Request, atoms: Any, y: Any) -> Solution:
    """After a step of iterative refinement on the `atoms` of the support, if that fits y better."""
    norms = nonzero(abs(atoms).max(0))
    atoms, values = atoms / norms, (found.x[..., found.support] * norms).T
    gram, gradient = adjoint(atoms) @ atoms, adjoint(atoms) @ (y.T - atoms @ values)
    if request.real:
        gram, gradient = gram.real, gradient.real
    try:
        values = values + np.linalg.solve(gram, gradient)
    except np.linalg.LinAlgError:
        return found
    residual = norm(y.T - atoms @ values)
    if not residual <= found.residual_norm or (request.positive and (values < 0).any()):
        return found
    x = np.zeros_like(found.x)
    x[..., found.support] = values.T / norms
    return updated(found, x=x, residual_norm=residual)
