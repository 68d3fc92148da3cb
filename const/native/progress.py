"""The progress bar of a long run."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(title: str, total: float, unit: str, patience: float) -> Iterator[Callable[..., object]]:
    """A function to call with each amount that is done, or with nothing for one.

    It draws on a terminal or in a notebook, once the run has taken `patience` seconds. The unit "B" gets prefixes.
    """
    if not (sys.stderr and sys.stderr.isatty()) and "ipykernel" not in sys.modules:
        yield lambda done=1: None
        return
    from tqdm import tqdm

    with tqdm(desc=title, total=total, unit=unit, unit_scale=unit == "B", delay=patience, leave=False) as bar:
        yield bar.update
