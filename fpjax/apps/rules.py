"""What the values of an input must meet. A rule works on Python numbers, NumPy and JAX alike."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

FROM_DECIBELS = "If the values are in dB or dBm, convert them with 10 ** (value / 10)."


class Rule(NamedTuple):
    """A test of each entry, and the words that ask for it. Complex entries need only be finite."""

    holds: Callable[[Any], Any]
    demand: str


FINITE = Rule(lambda value: abs(value) < math.inf, "must be finite.")
# LLVM would merge two tests of one number into a test that it cannot vectorise.
NONNEGATIVE = Rule(lambda value: (value >= 0) & (0.5 * value < math.inf), "must be finite and at least 0.")
POSITIVE = Rule(lambda value: (value > 0) & (value < math.inf), "must be finite and above 0.")
LOWER_LIMIT = Rule(lambda value: value < math.inf, "must be finite, or -inf for no limit.")
GAIN = Rule(
    NONNEGATIVE.holds, f"must hold finite power gains of at least 0, or complex channels. {FROM_DECIBELS}"
)
POWER = Rule(NONNEGATIVE.holds, f"must be a finite linear power of at least 0. {FROM_DECIBELS}")
POSITIVE_POWER = Rule(POSITIVE.holds, f"must be a finite linear power above 0. {FROM_DECIBELS}")
NOISE = Rule(
    POSITIVE.holds,
    f"must be a finite linear power above 0; for a noiseless link use a tiny one. {FROM_DECIBELS}",
)


@cache
def index(count: int, of: str) -> Rule:
    """The rule for the number of one of `count` things. It is cached, being part of a compilation key."""
    return Rule(
        lambda value: (value >= 0) & (value < count) & (value // 1 == value),
        f"must hold whole numbers from 0 to {count - 1}, each naming a {of}; from MATLAB, subtract 1.",
    )
