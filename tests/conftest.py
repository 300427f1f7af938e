"""Settings and fixtures for the whole suite."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# These are read when NumPy and matplotlib load, which is after this file.
os.environ["MPLBACKEND"] = "Agg"
for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and of data that cannot be redistributed."""
    folder = os.environ.get("CFST_SHARED")
    if not folder:
        pytest.skip("needs the reference data: set CFST_SHARED to its folder")
    if not Path(folder).is_dir():
        pytest.skip(f"needs the reference data: CFST_SHARED={folder} is not a folder")
    return Path(folder)
