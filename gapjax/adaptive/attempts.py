"""The starting points that `solve` tries with each engine, in order.

A *hunt* assumes no noise and is worth something only if it ends in an exact fit. An *estimate*
learns the noise, or takes the given one, and is ranked by its evidence.
"""

from typing import Literal, NamedTuple


class Attempt(NamedTuple):
    prior: Literal["slab", "signs", "scales"]
    noise: Literal["none", "annealed", "learned"]
    limit: int
    patience: int = 30
    corrects: bool = True  # see `engines.Noise`
    low: float = 0.0  # bounds on a learned noise variance, where ‖y‖² = M
    high: float = 1.0
    decay: float = 0.1  # see `engines.Noise`
    doubt: float = 0.0  # skipped if an estimate is at hand that is surer than this
    optimism: float = 1.0  # below 1, a hunt jumps to conclusions, and so past some dead ends
    generic: bool | None = None  # if set, it runs only where `Spectrum.is_generic` is this


PENALTY = {"slab": 0.0, "signs": 4.0, "scales": 4.0}
"""What a prior's extra parameters gain in log-evidence by fitting chance."""

# On a generic matrix the quick engine has already hunted, so noise is the likelier explanation.
FAST = (
    Attempt("slab", "none", 300, generic=False),
    Attempt("slab", "learned", 300, 60, corrects=False),
    Attempt("slab", "none", 300, doubt=0.004, generic=True),
    Attempt("scales", "learned", 300, 60, corrects=False),
    Attempt("signs", "none", 300, doubt=0.02),
    Attempt("slab", "none", 400, 130, doubt=0.02, optimism=0.75),
    Attempt("signs", "learned", 300, 60, corrects=False, doubt=0.02),
)

# On coherent atoms, a learned noise level can run away and explain everything. So it is also
# learned within brackets, and the evidence picks among them.
CAREFUL = (
    Attempt("slab", "none", 100),
    Attempt("slab", "annealed", 100),
    Attempt("slab", "learned", 100, corrects=False),
    Attempt("slab", "learned", 80, low=1e-3, high=3e-2),
    Attempt("slab", "learned", 80, low=3e-5, high=1e-3),
    Attempt("slab", "learned", 80, low=1e-6, high=3e-5),
    Attempt("slab", "learned", 80, low=3e-2),
    Attempt("scales", "learned", 100),
    Attempt("slab", "none", 100, 60, optimism=0.75),
    Attempt("signs", "none", 100),
    Attempt("signs", "annealed", 100),
)

BLOCKS = (
    Attempt("slab", "none", 400, 120),
    Attempt("slab", "learned", 300, 60, corrects=False),
    Attempt("scales", "learned", 150, 40, corrects=False),
)

CAREFUL_BLOCKS = CAREFUL[:7]

NEIGHBOURS = BLOCKS[:2]

# Operators may be huge, so each attempt counts.
PRODUCTS = (
    Attempt("slab", "none", 300, 10),
    Attempt("slab", "learned", 100, 15, corrects=False),
    Attempt("scales", "learned", 120, 30, corrects=False),
)

GROUPED_PRODUCTS = PRODUCTS[-1:]
