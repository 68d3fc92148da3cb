"""Fails with the passes and dialects that have no folder of tests."""

import sys
from pathlib import Path

from const.dialects.modules import DIALECTS
from const.passes import manager

root = Path(__file__).parent.parent
missing = [
    name
    for name in manager.registry()
    if not any(f"--{name}" in p.read_text("utf-8") for p in root.glob(f"{name}/*.*"))
]
missing += [
    f"{name}/{kind}"
    for name in DIALECTS
    for kind in ("round-trip", "invalid")
    if not (root / "dialects" / name / f"{kind}.{name}").exists()
]
sys.exit(f"no tests for {', '.join(missing)}" if missing else 0)
