# The public names, for type checkers and for `lazy_loader`, which reads only relative imports.

from . import atoms as atoms
from . import baselines as baselines
from . import correlation as correlation
from . import noise as noise
from . import operators as operators
from . import plot as plot
from . import trials as trials
from .components.result import Components as Components
from .core.solution import Solution as Solution
from .core.solution import Status as Status
from .paper.config import GapConfig as GapConfig
from .paper.crosscheck import check_gradients as check_gradients
from .paper.solvers import correlated_gap as correlated_gap
from .paper.solvers import gap as gap
from .solvers.batch import solve_many as solve_many
from .solvers.credible import credible_sets as credible_sets
from .solvers.decompose import decompose as decompose
from .solvers.decompose_many import decompose_many as decompose_many
from .solvers.restore import restore as restore
from .solvers.solve import solve as solve
from .solvers.solve import solve_joint as solve_joint

__version__: str
