"""The functions of the C library, which a GPU does not have, from arithmetic, `exp` and `log`.

Each is right to a few units in the last place, and has the C library's values at zeros, infinities and NaN.
The one exception is the sine, cosine or tangent of an angle above `LARGEST_ANGLE`, which is NaN.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from fpjax.runtime.backends.kernel import arrays, flow
from fpjax.runtime.backends.kernel.arithmetic import (
    LOG_2,
    REAL,
    binary_parts,
    bits_of,
    convert,
    like,
    polynomial,
)
from fpjax.runtime.backends.kernel.arrays import View, apply, where

LARGEST_ANGLE = 2.0**48
"""Beyond it, neighbouring float64 numbers are over three degrees apart."""
_QUARTER_TURN = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
"""π/2 as a sum."""
_ERFC_CENTRE = 3.75

_exp, _expm1, _log, _log1p = (REAL[name] for name in ("exp", "expm1", "log", "log1p"))
_negative, _size = REAL["neg"], REAL["abs"]
_sqrt, _fma, _signed_as, _equal = (partial(apply, name) for name in ("sqrt", "fma", "copysign", "eq"))


def _series(x: View, term: Callable[[int], float], single: int, double: int) -> View:
    """Σ term(n)·xⁿ from n = 0, with so many terms in float32 and in float64."""
    return polynomial(x, [term(n) for n in reversed(range(double if x.dtype.itemsize == 8 else single))])


def _half_exp(size: View) -> View:
    """eˣ/2, which is finite a little longer than eˣ."""
    root = _exp(size * 0.5)
    return root * 0.5 * root


def _sinh(x: View) -> View:
    excess = _expm1(size := _size(x))
    return _signed_as(where(size < 40, (excess + excess / (excess + 1)) * 0.5, _half_exp(size)), x)


def _cosh(x: View) -> View:
    half = _half_exp(_size(x))
    return half + 0.25 / half


def _tanh(x: View) -> View:
    lack = _expm1(_size(x) * -2)
    return _signed_as(lack / (lack + 2), x)


def _asinh(x: View) -> View:
    size = _size(x)
    found = _log1p(where(size > 1e9, size, size + size * size / (1 + _sqrt(size * size + 1))))
    return _signed_as(where(size > 1e9, _log(size) + math.log(2), found), x)


def _acosh(x: View) -> View:
    excess = where(x < 1, np.nan, x - 1)
    return where(x > 1e9, _log(x) + math.log(2), _log1p(excess + _sqrt(excess * (excess + 2))))


def _atanh(x: View) -> View:
    size = _size(x)
    return _signed_as(where(size > 1, np.nan, _log1p(size * 2 / (1 - size)) * 0.5), x)


def _atan2(y: View, x: View) -> View:
    """The angle is first brought within 22.5° of zero."""
    rise, run = _size(y), _size(x)
    steep = rise > run
    slope = where(steep, run, rise) / where(steep, rise, run)
    slope = where(_equal(rise, run), convert(rise > 0, x.dtype), slope)
    turned = slope > math.tan(math.pi / 8)
    slope = where(turned, (slope - 1) / (slope + 1), slope)
    angle = slope * _series(slope * slope, lambda n: (-1) ** n / (2 * n + 1), 9, 21)
    angle = where(turned, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    return _signed_as(where(bits_of(x) < 0, math.pi - angle, angle), y)


def _other_side(x: View) -> View:
    return _sqrt((1 - x) * (1 + x))


def _wave(quarters: int, x: View) -> View:
    """sin(x + quarters·π/2). Whole quarter turns are taken off in float64, with exact products."""
    rest, rounder = convert(x, np.float64), 1.5 * 2.0**52
    rounded = _fma(rest, 2 / math.pi, rounder)
    for part in _QUARTER_TURN:
        rest = _fma(rounded - rounder, -part, rest)
    rest, quadrant = convert(rest, x.dtype), bits_of(rounded) + quarters
    sine = rest * _series(rest * rest, lambda n: (-1) ** n / math.factorial(2 * n + 1), 5, 9)
    cosine = _series(rest * rest, lambda n: (-1) ** n / math.factorial(2 * n), 6, 9)
    found = where((quadrant & 1) > 0, cosine, where(_equal(x, 0), x, sine))
    return where(_size(x) <= LARGEST_ANGLE, where((quadrant & 2) > 0, _negative(found), found), np.nan)


def _long_log(x: View) -> tuple[View, View]:
    """The logarithm of a positive, finite number as a sum of two, since a power magnifies its error."""
    exponent, excess = binary_parts(x)
    exponent, divisor = convert(convert(exponent, np.int32), x.dtype), excess + 2
    argument = excess / divisor
    missed = (_fma(_negative(argument), divisor, excess) - argument * (2 - divisor + excess)) / divisor
    square = argument * argument
    tail = missed * 2 / (1 - square) + argument * square * _series(square, lambda n: 2 / (2 * n + 3), 5, 11)
    whole, tail = exponent * LOG_2[0], tail + exponent * LOG_2[1]
    first = whole + argument * 2
    tail += whole - first + argument * 2
    return (total := first + tail), first - total + tail


def _pow(x: View, y: View) -> View:
    size = _size(x)
    high, low = _long_log(size)
    high = where((size > 0) & (size < np.inf), high, where(_equal(size, 0), -np.inf, size))
    power = y * high * (1 - 2 * float(np.finfo(x.dtype).eps))  # Rounded up, it could overflow.
    found = _exp(power)
    corrected = _fma(found, _fma(y, high, _negative(power)) + y * low, found)
    found = where((found > 0) & (found < np.inf), corrected, found)
    found = where(_equal(size, 1) & _equal(y, y), 1, found)
    whole = _equal(apply("floor", y), y)
    odd = whole & (apply("floor", y * 0.5) < y * 0.5)
    found = where(whole | (x >= 0) | _equal(size, np.inf), where(odd, _signed_as(found, x), found), np.nan)
    return where(_equal(y, 0) | _equal(x, 1), 1, found)


def _cbrt(x: View) -> View:
    """One Newton step removes the error that the logarithm brings."""
    rough = _exp(_log(size := _size(x)) / 3)
    root = rough + (size / (rough * rough) - rough) / 3
    return where((size > 0) & (size < np.inf), _signed_as(root, x), x)


@cache
def _erfc_fit(degree: int) -> list[float]:
    """(1 + 2x)·exp(x²)·erfc(x) as a polynomial in (x − c)/(x + c), after Shepherd and Laframboise."""
    from scipy.special import erfcx

    def smooth(t: np.ndarray) -> np.ndarray:
        x = _ERFC_CENTRE * (1 + t) / (1 - t)
        return (1 + 2 * x) * erfcx(x)

    chebyshev, points = np.polynomial.chebyshev, np.polynomial.chebyshev.chebpts1(20 * degree)
    fit = chebyshev.chebfit(points, smooth(points), degree)
    fit += chebyshev.chebfit(points, smooth(points) - chebyshev.chebval(points, fit), degree)
    return chebyshev.cheb2poly(fit)[::-1].tolist()


def _erfc(x: View) -> View:
    size = apply("min", _size(x), 30)
    fit = _erfc_fit(24 if x.dtype.itemsize == 8 else 11)
    scaled = polynomial((size - _ERFC_CENTRE) / (size + _ERFC_CENTRE), fit) / (size * 2 + 1)
    square = size * size
    found = scaled * (1 - _fma(size, size, _negative(square))) * _exp(_negative(square))
    return where(x < 0, 2 - found, found)


def _erf(x: View) -> View:
    near = _series(x * x, lambda n: 2 / math.pi**0.5 * (-1) ** n / math.factorial(n) / (2 * n + 1), 11, 19)
    return where(_size(x) < 1, x * near, _signed_as(1 - _erfc(_size(x)), x))


def _remainder(x: View, y: View) -> View:
    """Exact, which LLVM's is not on a GPU. What is left by a rounded quotient is always a floating number."""
    size, leap = _size(y), 2.0 ** (np.finfo(x.dtype).maxexp - 1)

    def goes_on(left: list[View]) -> View:
        return arrays.reduce("or", _size(left[0]) >= size, range(len(x.shape)))

    def reduced(left: list[View]) -> list[View]:
        (rest,), step = left, size
        for _ in range(2):
            step = where(_size(rest / step) < np.inf, step, step * leap)
        return [where(_size(rest) >= size, _fma(apply("trunc", rest / step), _negative(step), rest), rest)]

    (rest,) = flow.repeat(goes_on, reduced, [where((_size(x) < np.inf) & (size > 0), _size(x), np.nan)])
    return _signed_as(where(rest < 0, rest + size, rest), x)


FUNCTIONS: dict[str, Callable[..., View]] = {
    "acos": lambda x: _atan2(_other_side(x), x),
    "acosh": _acosh,
    "asin": lambda x: _atan2(x, _other_side(x)),
    "asinh": _asinh,
    "atan": lambda x: _atan2(x, like(x, 1)),
    "atan2": _atan2,
    "atanh": _atanh,
    "cbrt": _cbrt,
    "cos": partial(_wave, 1),
    "cosh": _cosh,
    "erf": _erf,
    "erfc": _erfc,
    "pow": _pow,
    "rem": _remainder,
    "sin": partial(_wave, 0),
    "sinh": _sinh,
    "tan": lambda x: _wave(0, x) / _wave(1, x),
    "tanh": _tanh,
}
