import os
import shutil
import sys
import tempfile
from pathlib import Path

sys.setrecursionlimit(20_000)  # as the pass manager will; Hypothesis warns if that happens during a test

# Subprocesses import this checkout too. One that starts in tests/ would otherwise take tests/const for the package.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))


def pytest_configure(config):
    """Keeps the tests' kernels out of the user's cache. Workers and subprocesses inherit the folder."""
    if not os.environ.get("CONST_CACHE_DIR"):
        folder = os.environ["CONST_CACHE_DIR"] = tempfile.mkdtemp(prefix="const-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
