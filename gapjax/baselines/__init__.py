"""Published methods to compare against, with the interface of every other solver.

Where the atoms that a method finds reproduce y to rounding error, its answer is replaced by least
squares on them, so that `verified` means the same for all. `iht` only multiplies by A; the others
form the dense matrix of an operator, and refuse one that is too large.
"""

from gapjax.baselines._basis_pursuit import basis_pursuit
from gapjax.baselines._bsbl import bsbl
from gapjax.baselines._iht import iht
from gapjax.baselines._laplace_bcs import laplace_bcs
from gapjax.baselines._omp import omp
from gapjax.baselines._sl0 import sl0

__all__ = ["basis_pursuit", "bsbl", "iht", "laplace_bcs", "omp", "sl0"]
