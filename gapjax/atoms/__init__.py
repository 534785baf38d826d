"""Families of atoms with continuous parameters, for `gapjax.decompose`.

Each parameter is also a keyword of its family: `(low, high)` is its range, a number fixes it, and
`shared()` fits one value for all components. Families add up, as in `decays(t) + peaks(t)`.
"""

from gapjax.atoms._base import Atoms
from gapjax.atoms._damped_tones import damped_tones
from gapjax.atoms._decays import decays
from gapjax.atoms._echoes import echoes
from gapjax.atoms._function import from_function
from gapjax.atoms._parameter import shared
from gapjax.atoms._peaks import peaks
from gapjax.atoms._plane_waves import plane_waves
from gapjax.atoms._spots import spots
from gapjax.atoms._tones import tones

__all__ = [
    "Atoms",
    "damped_tones",
    "decays",
    "echoes",
    "from_function",
    "peaks",
    "plane_waves",
    "shared",
    "spots",
    "tones",
]
