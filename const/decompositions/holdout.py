"""Keeps some of the known entries from a model, and measures how well it predicts them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from const.decompositions.results import CP, Tucker
from const.dialects.diagnostics import Error
from const.storage.arrays import Array
from const.storage.formats import Coo


class Holdout(NamedTuple):
    fitted: Coo
    held: Coo


class Score(NamedTuple):
    entries: int
    error: float  # the root mean square
    baseline: float  # that of predicting the mean of the fitted entries everywhere
    unseen: int  # entries in a slice of which none was fitted


def split(known: Coo, share: float, seed: int) -> Holdout:
    """Each coordinate must occur once, or a held entry could have a twin in the fit."""
    total = len(known.values)
    if not 0 < (count := round(share * total)) < total:
        cause = "leaves none to fit" if count else "comes to none"
        raise Error(f"a holdout of {share} {cause}: the number of known entries is {total:,}")
    # A stream of its own, so that the split tells nothing of the random start.
    is_held = np.random.default_rng(seed).spawn(1)[0].permutation(total) < count
    return Holdout(known.selected(~is_held), known.selected(is_held))


def score(model: CP | Tucker, parts: Holdout) -> Score:
    fitted, held = parts
    values = held.values.astype(float)
    unseen = np.any([~np.isin(theirs, ours) for theirs, ours in zip(held.coords, fitted.coords)], axis=0)
    errors = (
        _root_mean_square(guess - values) for guess in (model.predict(held.coords), fitted.values.mean(dtype=float))
    )
    return Score(len(values), next(errors), next(errors), int(unseen.sum()))


def _root_mean_square(values: Array) -> float:
    """No square is formed, since a value that the model never saw may be large enough to overflow."""
    return float(np.hypot.reduce(values, initial=0)) / math.sqrt(len(values))
