"""The progress bar of a long run."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(title: str, total: float, unit: str, patience: float) -> Iterator[Callable[..., None]]:
    """A function to call with each amount that is done, which is 1 by default, and perhaps a note to show.

    It draws on a terminal or in a notebook, once the run has taken `patience` seconds. The unit "B" gets prefixes.
    """
    if not (sys.stderr and sys.stderr.isatty()) and "ipykernel" not in sys.modules:
        yield lambda done=1, note="": None
        return
    from tqdm import tqdm

    with tqdm(desc=title, total=total, unit=unit, unit_scale=unit == "B", delay=patience, leave=False) as bar:

        def advance(done: float = 1, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(done)

        yield advance
