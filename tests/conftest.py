import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Under 'make test-checked', passing on the ordinary kernels would show nothing."""
    if os.environ.get("RIOD_CHECKED") == "1":
        importlib.import_module("riod.estimator")
        files = [m.__file__ for name, m in sys.modules.items() if name.startswith("riod._fast.")]
        kernels = [Path(file) for file in files if file and file.endswith(".so")]
        assert kernels and all(b"__asan_init" in path.read_bytes() for path in kernels), kernels


@pytest.fixture(scope="session")
def shared_data():
    """The recordings that are kept beside the checkout, as several carry no licence."""
    path = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the test recordings are not in ../shared/data")
    return path


@pytest.fixture(scope="session")
def riod():
    """Runs the `riod` command as a process, and checks its exit code."""

    def run(*args, code=0, **options):
        command = [sys.executable, "-m", "riod", *map(str, args)]
        result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert result.returncode == code, result.stdout + result.stderr
        assert "Traceback" not in result.stderr
        return result

    return run
