"""Holds the present commit to every release: programs keep working, and what users stored keeps opening.

Each release has a folder. Its samples.py says what the release was given, and the rest is what record.py made the
release write. The tests use public entry points only.
"""

from pathlib import Path

HERE = Path(__file__).parent
COMMITS = {
    "first": "f456ce11abbb1b4858fd5eddf35d01715513c259",
    "second": "89fa0dacd8f115f5bffb0a24abe0e1ea0844bc37",
}


def since(release):
    """It and every later one."""
    return [*COMMITS][[*COMMITS].index(release) :]
