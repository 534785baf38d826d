import gc
import os
import subprocess
import sys
from pathlib import Path

# OpenBLAS's spinning threads starve XLA's when several test processes share the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest
from hypothesis import HealthCheck, settings

# Most of the suite's time is compilation, which these make four times quicker. XLA aborts on a flag
# that it does not know, so they are tried in another process first. Set XLA_FLAGS to override.
QUICK = {"XLA_FLAGS": "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"}
if "XLA_FLAGS" not in os.environ:
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(2) + 1"]
    if subprocess.run(probe, env=os.environ | QUICK, capture_output=True).returncode == 0:
        os.environ.update(QUICK)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

pytest_plugins = ["commands"]  # for its fixtures


@pytest.fixture(autouse=True)
def _room_for_compiled_code():
    """Each compiled kernel takes memory mappings, and XLA aborts at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def without_groups(monkeypatch):
    """`restore` without its slowest prior, for tests of something else."""
    monkeypatch.setattr("gapjax.imaging.priors.groups.LEAST_SIDE", 2**31)


@pytest.fixture
def strict_ranks():
    with jax.numpy_rank_promotion("raise"):
        yield
