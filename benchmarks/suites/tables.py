"""`const.from_table` against `pandas.factorize` and `coo_array`, on a DataFrame with three columns of keys.

Neither side adds up repeated keys yet. Only `from_table` sorts the labels and looks for missing cells.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

import const
from benchmarks.harness import report, timing

MODES = {"user": 200_000, "item": 20_000, "day": 365}
# Each makes this many distinct keys.
KEYS: dict[str, Callable[[int], Any]] = {
    "integers": lambda n: pd.Series(np.arange(n) + 1),
    "sparse integers": lambda n: pd.Series(np.random.default_rng(n).integers(1 << 60, size=n)),
    "strings": lambda n: pd.Series([f"key{k}" for k in range(n)]),
    "categories": lambda n: pd.Series([f"key{k}" for k in range(n)], dtype="category"),
    "dates": lambda n: pd.Series(pd.date_range("2000", periods=n, freq="h")),
}


def by_hand(frame: Any) -> Any:
    codes: Any
    codes, labels = zip(*(pd.factorize(frame[mode]) for mode in MODES))
    return scipy.sparse.coo_array((frame["value"].to_numpy(), codes), shape=tuple(map(len, labels)))


def row(name: str, rows: int) -> list[str]:
    rng = np.random.default_rng(0)
    columns = {mode: KEYS[name](n).array.take(rng.integers(n, size=rows)) for mode, n in MODES.items()}
    frame = pd.DataFrame(columns | {"value": rng.random(rows)})
    theirs, ours = timing.interleaved([lambda: by_hand(frame), lambda: const.from_table(frame, MODES, "value")], 3)
    return [name, report.ms(theirs), report.ms(ours), report.times(theirs / ours)]


def main(argv: Sequence[str]) -> None:
    options = report.parser(__doc__).parse_args(argv)
    rows = 10_000 if options.quick else 10_000_000
    header = ["keys", "factorize and coo_array, ms", "from_table, ms", "speed-up"]
    report.table(f"{rows:,} rows", header, (row(name, rows) for name in report.selected(KEYS, options.patterns)))
