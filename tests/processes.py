"""Runs Python in a process of its own, for tests that change limits, signals or the environment."""

import os
import subprocess
import sys
import textwrap


def script(text, **settings):
    """What the program prints. It must end well and quietly. Of OpenMP's variables it sees only `settings`."""
    env = {key: value for key, value in os.environ.items() if not key.startswith("OMP_")} | settings
    command = [sys.executable, "-c", textwrap.dedent(text)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=env)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout
