"""What every section's tables are made of: figures, their spread over repeats, and paired comparisons."""

from collections.abc import Callable, Sequence

import numpy as np

FEWEST_DRAWS = 30
"""Solvers end at different local optima, so fewer draws support no claim about the objective."""


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def digits(value: float) -> str:
    """Three significant digits, and at most two decimals."""
    return f"{float(f'{value:.3g}'):,.{0 if value >= 99.95 else 1 if value >= 9.995 else 2}f}"


def short(value: float) -> str:
    """Three significant digits, however small."""
    return digits(value) if value >= 1 else f"{value:.3g}"


def spread(values: Sequence[float], form: Callable[[float], str] = digits) -> str:
    """The median, then the least and the greatest."""
    if len(values) == 1:
        return f"{form(values[0])} (one run)"
    return f"{form(np.median(values))} ({form(min(values))} to {form(max(values))})"


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """The spread of the ratios, taken repeat by repeat."""
    return spread(np.divide(above, below))


def paired(mine: Sequence[float], theirs: Sequence[float], maximize: bool = True) -> dict[str, float]:
    """How much better my mean is on the same draws, as a share of theirs, and its standard error.

    A draw on which either value is not finite is left out.
    """
    lead = np.subtract(mine, theirs) * (1 if maximize else -1)
    kept = np.isfinite(lead)
    if kept.sum() < 2:
        return {"draws": int(kept.sum())}
    lead = lead[kept] / abs(np.mean(np.asarray(theirs)[kept]))
    return {
        "draws": len(lead),
        "mean": float(lead.mean()),
        "error": float(lead.std(ddof=1) / len(lead) ** 0.5),
    }


def claim(gap: dict[str, float]) -> str:
    """A result of `paired` in words."""
    if gap["draws"] < FEWEST_DRAWS:
        return "too few draws"
    return f"{gap['mean']:+z.3%} ± {gap['error']:.3%}"
