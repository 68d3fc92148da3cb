"""A decomposition for people to read: a factor as a CSV table, the top labels as text, and the fit as a plot."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from const.decompositions.holdout import Score
from const.decompositions.results import CP, Tucker
from const.files import rows
from const.storage.arrays import Array

_VALUES_AT_ONCE = 1 << 15
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
# Leading apostrophes count, so that a label with one of its own stays apart from the label without it.
_FORMULA = re.compile(r"'*([\t\r\n]|\s*[-=+@－＝＋＠])")


def table(mode: str, labels: Array, factor: Array) -> Iterator[bytes]:
    """The lines of a CSV file, in blocks. The numbers read back exactly."""
    labels, step = _spelt(labels), max(1, _VALUES_AT_ONCE // factor.shape[1])

    def block(start: int) -> bytes:
        part = slice(start, start + step)
        numbers = rows.render(np.empty(0, np.int64), factor[part]).replace(b" ", b",").splitlines()
        return b"".join(b"%s,%s\n" % (_cell(str(label)), line) for label, line in zip(labels[part], numbers))

    yield b",".join([_cell(mode), *(b"component_%d" % (n + 1) for n in range(factor.shape[1]))]) + b"\n"
    yield from rows.in_parallel(block, range(0, len(factor), step))


def _spelt(labels: Array) -> Array:
    """Times without the digits that are zero in all of them, since pandas holds a date to the microsecond."""
    if labels.dtype.kind != "M":
        return labels
    coarse = (labels.astype(f"datetime64[{unit}]") for unit in ("D", "s", "ms", "us"))
    return next((times for times in coarse if (times == labels).all()), labels)


def place(labels: Mapping[str, Array], coordinates: Sequence[int]) -> tuple[str, ...]:
    """An entry by the labels that its file gives it."""
    return tuple(_printable(f"{mode}={_spelt(keys)[n]}") for (mode, keys), n in zip(labels.items(), coordinates))


def _cell(text: str) -> bytes:
    """An apostrophe keeps a spreadsheet from running a formula, and quotes from splitting the text at any separator."""
    if not _NUMBER.fullmatch(text):
        text = "'" + text if _FORMULA.match(text) else text
        text = text if re.fullmatch(r"[\w.:-]+", text) else '"' + text.replace('"', '""') + '"'
    return text.encode(errors="backslashreplace")


def summary(result: CP | Tucker, labels: Mapping[str, Array], top: int) -> Iterator[str]:
    """For each component, a line for each mode with the labels whose entries are largest in magnitude."""
    names, spelt = list(map(_printable, labels)), list(map(_spelt, labels.values()))
    for n in range(max(factor.shape[1] for factor in result.factors) if top else 0):
        yield f"component {n + 1}" + (f", weight {result.weights[n]:.6g}" if isinstance(result, CP) else "")
        for name, keys, factor in zip(names, spelt, result.factors):
            if n < factor.shape[1]:
                found = (f"{_printable(str(keys[row]))} {factor[row, n]:.2g}" for row in _largest(factor[:, n], top))
                yield f"  {name:{max(map(len, names))}}  {', '.join(found)}".rstrip()


def held_out(score: Score) -> Iterator[str]:
    errors = f"RMSE {score.error:.6g} on {score.entries} entries, and for a constant {score.baseline:.6g}"
    yield f"held-out error: {errors}"
    if score.unseen:
        yield f"  with a label that no fitted entry has, and so predicted as 0: {score.unseen}"


def _largest(column: Array, count: int) -> Array:
    sizes = np.abs(column)
    least = np.partition(sizes, -count)[-count] if count < len(sizes) else 0
    found = np.flatnonzero((sizes >= least) & (sizes > 1e-6 * sizes.max()))
    return found[np.argsort(-sizes[found], kind="stable")[:count]]


def _printable(text: str) -> str:
    """A label must not break its line, or steer the terminal."""
    return text if text.isprintable() else repr(text)


def plot(title: str, fits: Sequence[float]) -> str:
    """An SVG image of the fit after each iteration."""
    from jinja2 import Template

    step = _round_step(max(max(fits) - min(fits), 1e-6))
    low = math.floor(min(fits) / step)
    high = max(math.ceil(max(fits) / step), low + 1)
    decimals, stride = max(0, -math.floor(math.log10(step))), math.ceil(_round_step(len(fits)))

    def x(iteration: int) -> float:
        return round(90 + 520 * iteration / len(fits), 1)

    def y(fit: float) -> float:
        return round(345 - 300 * (fit / step - low) / (high - low), 1)

    text = (Path(__file__).parent / "templates" / "fit.svg.j2").read_text()
    template: Template = Template(text, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return template.render(
        title=title,
        rules=[(f"{n * step:.{decimals}f}", y(n * step)) for n in range(low, high + 1)],
        marks=[(n, x(n)) for n in range(0, len(fits) + 1, stride)],
        points=[(x(n), y(fit)) for n, fit in enumerate(fits, 1)],
    )


def _round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, such that at most six steps cover the span."""
    power = 10.0 ** math.floor(math.log10(span / 6))
    return next(power * digit for digit in (1, 2, 5, 10, 20) if power * digit >= span / 6)
