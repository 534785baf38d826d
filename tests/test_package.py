"""The package's lazy imports, and the names of its modules."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gapjax

ROOT = Path(__file__).resolve().parent.parent
PUBLIC_SUBPACKAGES = {"atoms", "baselines", "noise", "operators", "plot", "trials"}

FIRST_USE = """
import pickle, signal, sys
import gapjax

assert "jax" not in sys.modules and {"solve", "operators"} <= set(dir(gapjax))
handler = signal.getsignal(signal.SIGINT)

import jax

with jax.checking_leaks():  # a module that made an array on import would keep a tracer
    jax.make_jaxpr(lambda: [getattr(gapjax, name) for name in gapjax.__all__] and None)()
assert signal.getsignal(signal.SIGINT) is handler
"""


def python(code, given=None):
    done = subprocess.run([sys.executable, "-c", code], input=given, capture_output=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().strip()


def test_names_are_imported_on_first_use_even_under_jit():
    python(FIRST_USE)


def test_a_pickle_opens_before_anything_is_imported():
    stored = pickle.dumps(gapjax.solve(np.eye(3), np.array([0, 2.0, 0]), noise_std=0))
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).x.round(3).tolist())"
    assert python(code, stored) == "[0.0, 2.0, 0.0]"


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="slove"):
        gapjax.slove  # noqa: B018


def test_modules_start_with_an_underscore_in_the_public_subpackages_and_nowhere_else():
    paths = [path for top in ("gapjax", "experiments") for path in (ROOT / top).rglob("*.py")]
    public = [ROOT / "gapjax" / name for name in PUBLIC_SUBPACKAGES]
    assert not [
        path
        for path in paths
        if not path.name.startswith("__") and path.name.startswith("_") != (path.parent in public)
    ]
