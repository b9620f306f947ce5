"""JAX's element-wise operations, from the few that a processor has. Edge cases come out as they do in XLA."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from fpjax.runtime.backends.kernel import dialect
from fpjax.runtime.backends.kernel.arrays import BOOL, View, apply, constant, where
from fpjax.runtime.backends.kernel.code import LIBRARY
from fpjax.runtime.backends.kernel.folding import COMPARISONS

Parts = tuple[View, ...]
"""A real array, or the real and the imaginary part of a complex one."""
LOG_2 = 0.693145751953125, 1.4286068203094173e-06
"""As a sum. The first part has so few digits that its multiples are exact."""


def like(view: View, number: Any) -> View:
    return constant(number, view.dtype).spread(view.shape)


def convert(x: View, dtype: Any) -> View:
    """Floats saturate on their way to integers, and NaN becomes zero."""
    dtype = np.dtype(dtype)
    if dtype == x.dtype:
        return x
    if dtype == BOOL:
        return apply("ne", x, 0)
    plain = apply("convert", x, dtype=dtype)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return plain
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    if dtype.itemsize < x.dtype.itemsize:  # The float holds both ends exactly.
        return apply("convert", where(apply("eq", x, x), clip(x, least, most), 0), dtype=dtype)
    below = where(x <= least, like(plain, least), 0)
    return where(x >= most, most, where(x > least, plain, below))


def clip(x: View, least: Any, most: Any) -> View:
    return apply("min", apply("max", x, least), most)


def _function(name: str, *operands: View) -> View:
    """A real function that the processor or its library has, unless the back end brings its own."""
    own = dialect.current.get().functions.get(name)
    return own(*operands) if own else apply(name, *operands)


def _negative(x: View) -> View:
    return apply("fneg", x) if x.dtype.kind == "f" else 0 - x


def _absolute(x: View) -> View:
    return apply("fabs", x) if x.dtype.kind == "f" else apply("max", x, 0 - x)


def _divide(name: str, x: View, y: View) -> View:
    """The quotient or the remainder. No integer division traps."""
    if x.dtype.kind == "f":
        return _function(name, x, y)
    by_zero, odd = apply("eq", y, 0), apply("eq", y, -1) & constant(x.dtype.kind == "i", BOOL)
    found = apply(name, x, where(by_zero | odd, 1, y))
    return where(by_zero, x, found) if name == "rem" else where(by_zero, -1, where(odd, 0 - x, found))


def _shift(name: str, x: View, by: View) -> View:
    bits = 8 * x.dtype.itemsize
    beyond = apply("ashr", x, bits - 1) if name == "ashr" else 0
    return where((by >= 0) & (by < bits), apply(name, x, by), beyond)


def polynomial(x: View, coefficients: list[float]) -> View:
    """The highest comes first. The even and the odd powers are two chains, which run side by side."""

    def chain(own: list[float]) -> View:
        return reduce(lambda total, each: total * (x * x) + each, own[1:], like(x, own[0]))

    *higher, lowest = coefficients
    return (chain(higher[::-2][::-1]) + x * chain(higher[-2::-2][::-1])) * x + lowest


def bits_of(x: View) -> View:
    return apply("bitcast", x, dtype=f"i{x.dtype.itemsize}")


def total_order(x: View) -> View:
    """Integers in the order −NaN, −∞, …, −0, 0, …, ∞, NaN."""
    if x.dtype.kind != "f":
        return x
    return apply("xor", bits_of(x), apply("lshr", apply("ashr", bits_of(x), 8 * x.dtype.itemsize - 1), 1))


def binary_parts(x: View) -> tuple[View, View]:
    """e and m − 1, where a positive, finite x is 2ᵉ·m with m in [√½, √2)."""
    info, lifted = np.finfo(x.dtype), None
    if dialect.current.get().has_subnormals:
        x = where(lifted := x < info.tiny, x * 2.0**info.nmant, x)
    bits = bits_of(x)
    above = bits - x.dtype.type(0.5**0.5).view(bits.dtype)
    exponent = apply("ashr", above, info.nmant)
    excess = apply("bitcast", bits - (above & -(2**info.nmant)), dtype=x.dtype) - 1
    return exponent if lifted is None else where(lifted, exponent - info.nmant, exponent), excess


def _log(whole: View, less_one: View | None = None, unit: float = 1.0) -> View:
    """The logarithm over `unit`, from log m = 2·atanh((m − 1)/(m + 1))."""
    info, (exponent, excess) = np.finfo(whole.dtype), binary_parts(whole)
    least = info.smallest_subnormal if dialect.current.get().has_subnormals else info.tiny
    if less_one is not None:
        excess = where(apply("eq", exponent, 0), less_one, excess)
    argument = excess / (excess + 2)
    series = polynomial(
        argument * argument, [2 / odd / unit for odd in range(21 if info.bits == 64 else 9, 0, -2)]
    )
    found = convert(convert(exponent, np.int32), whole.dtype) * (math.log(2) / unit) + argument * series
    edge = where(whole < 0, np.nan, where(whole < least, -np.inf, whole))
    return where((whole >= least) & (whole < np.inf), found, edge)


def _exp(x: View, binary: bool = False, less_one: bool = False) -> View:
    """eˣ, or 2ˣ if `binary`, as 2ᵏ·exp(rest). The power comes in two halves, so that each is a normal
    number."""
    info = np.finfo(x.dtype)
    ends = info.minexp - info.nmant - 3, info.maxexp + 1  # Beyond these, even subnormal numbers give out.
    lowest, highest = (end * (1 if binary else math.log(2)) for end in ends)
    x, rounder = clip(x, lowest, highest), 1.5 * 2.0**info.nmant
    rounded = x * (1 if binary else math.log2(math.e)) + rounder
    power, halvings = bits_of(rounded) - bits_of(like(x, rounder)), rounded - rounder
    rest = (x - halvings) * math.log(2) if binary else x - halvings * LOG_2[0] - halvings * LOG_2[1]
    near = rest * polynomial(
        rest, [1 / math.factorial(n) for n in range(13 if info.bits == 64 else 7, 0, -1)]
    )
    found = near + 1
    for part in (half := apply("ashr", power, 1), power - half):
        found *= apply("bitcast", apply("shl", part + (info.maxexp - 1), info.nmant), dtype=x.dtype)
    return where(apply("eq", halvings, 0), near, found - 1) if less_one else found


REAL: dict[str, Callable[..., View]] = {
    **{name: partial(apply, name) for name in (*COMPARISONS, "and", "or", "xor", "max", "min")},
    **{name: partial(_function, name) for name in LIBRARY},
    **{name: partial(apply, name) for name in ("add", "sub", "mul", "sqrt", "floor", "ceil")},
    "abs": _absolute,
    "add_any": partial(apply, "add"),
    "clamp": lambda least, x, most: clip(x, least, most),
    "div": partial(_divide, "div"),
    "exp": _exp,
    "exp2": partial(_exp, binary=True),
    "expm1": partial(_exp, less_one=True),
    "fmuladd": lambda x, y, z: x * y + z,
    "is_finite": lambda x: _absolute(x) < np.inf,
    "log": _log,
    "log1p": lambda x: _log(x + 1, x),
    "log2": partial(_log, unit=math.log(2)),
    "logistic": lambda x: 1 / (1 + _exp(_negative(x))),
    "neg": _negative,
    "not": lambda x: apply("xor", x, -1),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": lambda x, *rising: reduce(lambda total, each: total * x + each, rising[::-1]),
    "population_count": partial(apply, "ctpop"),
    "rem": partial(_divide, "rem"),
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, x)),
    "square": lambda x: x * x,
}


def times(left: Parts, right: Parts) -> Parts:
    for scale, other in ((left, right), (right, left)):
        if len(scale) == 1 or scale[1].literal == 0:
            return tuple(scale[0] * part for part in other)
    return left[0] * right[0] - left[1] * right[1], left[0] * right[1] + left[1] * right[0]


def conjugate(z: Parts) -> Parts:
    return (z[0], *map(_negative, z[1:]))


def over(left: Parts, right: Parts) -> Parts:
    """By Smith's method, which never squares the divisor."""
    if len(right) == 1 or right[1].literal == 0:
        return tuple(part / right[0] for part in left)
    upright = _absolute(right[0]) < _absolute(right[1])
    lesser, greater = where(upright, *right), where(upright, *right[::-1])
    slope = where(apply("eq", lesser, 0), 0, lesser / greater)
    real, imaginary = where(upright, slope, 1), where(upright, 1, slope)
    size = right[0] * real + right[1] * imaginary
    return tuple(part / size for part in times(left, (real, _negative(imaginary))))


def integer_power(base: Parts, power: int) -> Parts:
    one = tuple(like(part, 1 - index) for index, part in enumerate(base))
    if power <= 0:
        return over(one, integer_power(base, -power)) if power else one
    if power == 1:
        return base
    half = integer_power(times(base, base), power // 2)
    return times(half, base) if power % 2 else half


def _polar(z: Parts) -> tuple[View, View]:
    """The larger part's size, and the square of the other over that."""
    real, imaginary = map(_absolute, z)
    large, small = where(real > imaginary, real, imaginary), where(real > imaginary, imaginary, real)
    share = where(apply("eq", small, large), 1, small / large)
    infinite = apply("eq", real, np.inf) | apply("eq", imaginary, np.inf)
    return where(infinite, np.inf, large), where(infinite, 0, share * share)


def _modulus(z: Parts) -> View:
    large, rest = _polar(z)
    return large * apply("sqrt", rest + 1)


def _complex_log(z: Parts) -> Parts:
    large, rest = _polar(z)
    return _log(large) + _log(rest + 1, rest) * 0.5, _function("atan2", z[1], z[0])


def _complex_exp(z: Parts) -> Parts:
    """The modulus is applied in two halves, since it may overflow where the parts do not."""
    root = _exp(z[0] * 0.5)
    real, imaginary = (root * _function(name, z[1]) * root for name in ("cos", "sin"))
    return real, where(apply("eq", z[1], 0), z[1], imaginary)


def _direction(z: Parts) -> Parts:
    return tuple(where(apply("eq", _modulus(z), 0), 0, part / _modulus(z)) for part in z)


COMPLEX: dict[str, Callable[..., Parts]] = {
    "abs": lambda z: (_modulus(z),),
    "conj": lambda z: (*conjugate(z), like(z[0], 0))[:2],
    "complex": lambda real, imaginary: (*real, *imaginary),
    "div": over,
    "eq": lambda y, z: (apply("eq", y[0], z[0]) & apply("eq", y[1], z[1]),),
    "exp": _complex_exp,
    "imag": lambda z: z[1:],
    "log": _complex_log,
    "mul": times,
    "ne": lambda y, z: (apply("ne", y[0], z[0]) | apply("ne", y[1], z[1]),),
    "real": lambda z: z[:1],
    "sign": _direction,
    "square": lambda z: times(z, z),
}
LINEAR = frozenset({"add", "add_any", "neg", "sub"})
"""Those of `REAL` that act on each part of a complex number."""
