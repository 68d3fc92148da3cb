"""The operators on values. `base` says what each must answer, and every other module defines a few."""

from __future__ import annotations

from functools import cache

from const.dialects.catalogue import catalogue
from const.dialects.operators.arithmetic import PLUS, TIMES
from const.dialects.operators.base import Constant, Operator
from const.dialects.operators.conjugate import CONJUGATE
from const.dialects.operators.quotient import QUOTIENT

__all__ = ["CONJUGATE", "PLUS", "QUOTIENT", "TIMES", "Constant", "Operator", "called", "every", "functions"]


@cache
def every() -> dict[str, Operator]:
    return catalogue(__name__, Operator)


def functions() -> dict[str, Operator]:
    """Those that a network may call by name."""
    return {name: operator for name, operator in every().items() if operator.is_function}


@cache
def called(function: str) -> Operator | None:
    """The operator that a call in the imp dialect applies, to scalars or to vectors."""
    return next((each for each in every().values() if function in (each.routine, each.vector_routine)), None)
