"""Powers, ratios and angles written with a unit, in a value or in a name."""

import math
import re
import unicodedata

# Each linear unit as a power of ten of a milliwatt.
_LINEAR = {"kW": 6, "W": 3, "mW": 0, "uW": -3, "nW": -6, "pW": -9, "fW": -12}
_EXPONENTS = {unit.lower(): exponent for unit, exponent in _LINEAR.items()}
# What each logarithmic unit reads at one milliwatt.
_ONE_MILLIWATT = {"dbm": 0.0, "dbmw": 0.0, "dbw": -30.0}
_UNITS = ", ".join(["dBm", "dBW", *_LINEAR])
_POWER = re.compile(r"([+-]?)\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([A-Za-z][A-Za-z/]*)?")

ASCII_MINUS = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d", "-"))

VALUES = ("amplitude", "power", "db", "gain-db", "loss-db", "loss-linear")
"""What a channel's real numbers may be said to be."""

_END = r"(?![a-z])"
# The first that a name matches is its unit. W and its multiples must stand apart: Psum_W, but not PsumW.
_IN_NAMES = {
    "a density": r"(?i:(?<![a-z])psd|(?:dbm?w?|(?<![a-z])[mun]?w)[\W_]*(?:per)?[\W_]*[kmg]?hz)",
    "dBm": rf"(?i:dbmw?){_END}",
    "dBW": rf"(?i:dbw){_END}",
    "dB": rf"(?i:db){_END}",
    "a kind of dB": "dB",
    **{
        unit: rf"(?:(?<![A-Za-z])|(?<=max)|(?<=oise)|(?<=ower))(?<!sigma_)(?<!sigma2_)(?<!var_)"
        rf"(?:{unit}|{unit.lower()}|(?i:{prefix}watts?))(?![A-Za-z])"
        for unit, prefix in zip(_LINEAR, ("kilo", "", "milli", "micro", "nano", "pico", "femto"), strict=True)
    },
    "deg": rf"(?:(?<![A-Za-z])deg|Deg|DEG)(?i:rees?)?{_END}|°",
    "nat": rf"(?:(?<![A-Za-z])nat|Nat)s?{_END}",
    "bit/s": r"(?i:(?<![a-z])[kmg]?(?:bps|bit/s)(?![\W_]*(?:per)?[\W_]*hz))",
}
NAMED_UNITS = ("dBm", "dBW", "dB", *_LINEAR, "deg", "nat")


def unit_in(name: str) -> str | None:
    """The unit that a name such as `Pmax_dBm`, `noise (W)` or `thetaDeg` gives."""
    name = unicodedata.normalize("NFKC", name).replace("\u03bc", "u")
    return next((unit for unit, pattern in _IN_NAMES.items() if re.search(pattern, name)), None)


def in_milliwatts(unit: str) -> float:
    """One of a linear unit of power, or 0 of a logarithmic one."""
    return parse_power(f"{int(unit in _LINEAR)}{unit}")


def parse_number(text: str) -> float:
    try:
        if not math.isnan(number := float(text)):
            return number
    except ValueError:
        pass
    hint = " Give one value, with a decimal point." if "," in text else ""
    raise ValueError(f"{text!r} is not a plain number.{hint}")


def parse_ratio(text: str) -> float:
    """`0.1` or `-10dB`."""
    if not text.lower().endswith("db"):
        return parse_number(text)
    if (decibels := parse_number(text[:-2])) > 3000:
        raise ValueError(f"{text!r} is too large.")
    return 10 ** (decibels / 10)


def parse_angle(text: str) -> float:
    """`0.52`, `0.52rad` or `30deg`, in radians."""
    if match := re.fullmatch(r"(.*?)\s*(deg|°)", text):
        return math.radians(parse_number(match[1]))
    return parse_number(text.removesuffix("rad"))


def parse_power(text: str | float) -> float:
    """Return a power such as `-10dBm`, `0.1 mW`, `2W`, `3dBW` or `5uW` in milliwatts.

    A bare number is returned as it is. Raises `ValueError` for anything but a finite power of zero or more.
    """
    plain = unicodedata.normalize("NFKC", str(text)).translate(ASCII_MINUS).replace("\u03bc", "u").strip()
    match = _POWER.fullmatch(plain)
    if match is None:
        hint = " Use a decimal point, and no thousands separator." if "," in plain else ""
        raise ValueError(f"{text!r} is not a power such as 0.1, -10dBm or 2W (units: {_UNITS}).{hint}")
    number, unit = float(match[1] + match[2]), match[3] or ""
    key = unit.lower()
    if key == "db":
        raise ValueError(f"{text!r} is a ratio, not a power: write {number:g}dBm or {number:g}dBW.")
    if key == "dbm/hz":
        raise ValueError(f"{text!r} is a density: add 10·log10(bandwidth in Hz) and give the result in dBm.")
    if key == "mw" and unit[0] == "M":
        raise ValueError(f"{text!r} could be megawatts or milliwatts: write mW, or use W or kW.")

    if key in _ONE_MILLIWATT:
        try:
            power = 10.0 ** ((number - _ONE_MILLIWATT[key]) / 10)
        except OverflowError:
            power = math.inf
    elif key in _EXPONENTS or not key:
        if number < 0:
            raise ValueError(
                f"{text!r} is negative, and a power cannot be. For decibels write {number:g}dBm, in one word."
            )
        exponent = _EXPONENTS.get(key, 0)
        power = number * 10**exponent if exponent >= 0 else number / 10**-exponent
    else:
        raise ValueError(f"{text!r} has the unknown unit {unit!r}. Use one of {_UNITS}.")
    if not math.isfinite(power):
        raise ValueError(f"{text!r} is too large to be a power.")
    return power
