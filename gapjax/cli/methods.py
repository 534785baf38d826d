"""The solvers by name, and which options each one takes."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import gapjax
from gapjax import baselines
from gapjax.cli.files.table import InputError


class Method(NamedTuple):
    solver: Callable[..., gapjax.Solution]
    required: tuple[str, ...] = ()  # in the order of the solver's arguments after A and y
    optional: tuple[str, ...] = ()

    def takes(self, option: str) -> bool:
        return option in self.required + self.optional

    def call(self, A: Any, y: Any, /, **options: Any) -> gapjax.Solution:
        """Solves with those of the options that this method takes."""
        keywords = {name: options[name] for name in self.optional if name in options}
        return self.solver(A, y, *(options[name] for name in self.required), **keywords)


_OF_SOLVE = (
    "noise_std correlation block_size groups positive real weights background noise joint "
    "prior values sparse"
)

METHODS = {
    "solve": Method(gapjax.solve, (), tuple(_OF_SOLVE.split())),
    "gap": Method(gapjax.gap),
    "correlated_gap": Method(gapjax.correlated_gap, ("correlation",)),
    "basis_pursuit": Method(baselines.basis_pursuit, (), ("noise_std",)),
    "bsbl": Method(baselines.bsbl, ("block_size",), ("noise_std",)),
    "iht": Method(baselines.iht, ("k",)),
    "laplace_bcs": Method(baselines.laplace_bcs, (), ("noise_std",)),
    "omp": Method(baselines.omp, ("k",)),
    "sl0": Method(baselines.sl0, (), ("noise_std",)),
}

_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _OF_SOLVE.split() if name != "groups"}
_FLAGS |= {"noise_std": "--noise", "k": "--sparsity"}
_FLAGS["noise"] = "--outliers, --clipped, --quantised, --signs, --poisson or --coloured"


def method_name(text: str) -> str:
    """An argparse type."""
    name = text.strip().lower().replace("-", "_")
    if name not in METHODS:
        raise argparse.ArgumentTypeError(f"no method {text!r}; choose from {', '.join(METHODS)}")
    return name


def with_flags(message: str) -> str:
    """A complaint or advice of the library's, with its keywords spelled as flags."""
    message = re.sub(r"noise=(?:gapjax\.)?noise\.(\w+)\(\)", r"--\1", message)
    message = re.sub(r'(?:background=|(?<=or ))"(smooth|constant)"', r"--background \1", message)
    message = re.sub(r"radon center=operators\.find_center\(.*?\)", "--center auto", message)
    message = message.replace("gapjax.decompose", "gapjax decompose")
    return re.sub(rf"^({'|'.join(_FLAGS)})[= ]", lambda found: f"{_FLAGS[found[1]]} ", message)


def check_options(name: str, options: dict[str, Any]) -> None:
    """Refuses a missing option, and one that the method would ignore."""
    for option in options:
        if not METHODS[name].takes(option):
            others = ", ".join(other for other, method in METHODS.items() if method.takes(option))
            raise InputError(f"--method {name} takes no {_FLAGS[option]}; these do: {others}")
    for option in METHODS[name].required:
        if option not in options:
            raise InputError(f"--method {name} needs {_FLAGS[option]}")
