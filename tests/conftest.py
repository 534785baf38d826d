import os
import subprocess
import sys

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


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
