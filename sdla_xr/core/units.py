"""Quantities as engineers write them, such as "25 GHz": formatting and parsing."""

import math
import re
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

from sdla_xr.core.errors import SdlaError

# The unit in which the package holds a quantity. "1" is a fraction, and "V/V" a voltage gain.
Unit: TypeAlias = Literal[
    "s", "Hz", "Bd", "V", "ohm", "F", "H", "m", "dB", "dB/m", "UI", "ppm", "deg", "V/V", "1"
]

_PREFIXES = dict(zip(range(12, -18, -3), [*"TGMk", "", *"munpf"], strict=True))
# Powers of ten. Only m and M depend on case: nothing here is measured in peta.
_POWERS = {"t": 12, "g": 9, "M": 6, "k": 3, "": 0, "m": -3, "u": -6, "μ": -6, "n": -9, "p": -12}
_POWERS |= {"f": -15, "tera": 12, "giga": 9, "mega": 6, "meg": 6, "kilo": 3, "milli": -3}
_POWERS |= {"micro": -6, "nano": -9, "pico": -12, "femto": -15}
_LARGE, _SMALL, _ANY, _NONE = range(0, 13), range(-15, 1), range(-15, 13), range(1)
_NUMBER = re.compile(r"([+-]?(?:(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?|inf\b))(.*)", re.I)
_BIT_RATE = re.compile(r"[kmgt]?(b/s|bps|bits?/s|t/s)", re.I)
_SAME_SIGNS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}\N{MICRO SIGN}\N{OHM SIGN}", "--μΩ")
_METRES = {"cm": "0.01", "in": "0.0254", "inch": "0.0254", "inches": "0.0254", '"': "0.0254"}
_METRES |= {"mil": "0.0000254", "mils": "0.0000254", "ft": "0.3048"}


class _Kind(NamedTuple):
    """How one kind of quantity is written."""

    name: str
    example: str
    # The spellings of the unit, in lower case, and the powers of ten that may stand before them.
    spellings: str
    powers: range
    # Units that take no prefix, with their size in the unit.
    others: tuple[tuple[str, str], ...] = ()


_FRACTIONS = (("%", "0.01"), ("ppm", "1e-6"))
_KINDS: dict[Unit, _Kind] = {
    "s": _Kind("a time", "25 ps", "s sec secs second seconds", _SMALL),
    "Hz": _Kind("a frequency", "25 GHz", "hz hertz", _LARGE),
    "Bd": _Kind("a symbol rate", "10.3125 GBd", "bd baud sym/s symbols/s hz", _LARGE),
    "V": _Kind("a voltage", "800 mV", "v volt volts", range(-15, 4)),
    "ohm": _Kind("an impedance", "50 ohm", "ohm ohms ω", _ANY),
    "F": _Kind("a capacitance", "100 nF", "f farad farads", _SMALL),
    "H": _Kind("an inductance", "2 nH", "h henry henries", _SMALL),
    "m": _Kind(
        "a length", "10 in", "m metre metres meter meters", range(-9, 4), (*_METRES.items(),)
    ),
    "dB": _Kind("a level in dB", "6 dB", "db", _NONE),
    "dB/m": _Kind("a loss for each length", "0.8 dB/in", "", _NONE),
    "UI": _Kind("a part of a unit interval", "0.3 UI", "ui", range(-3, 1)),
    "1": _Kind("a fraction", "5 %", "", _NONE, _FRACTIONS),
    "ppm": _Kind("a frequency offset", "5000 ppm", "ppm", _NONE, (("%", "1e4"),)),
    "deg": _Kind(
        "an angle", "45 deg", "deg degree degrees °", _NONE, (("rad", repr(math.degrees(1))),)
    ),
    "V/V": _Kind("a voltage gain", "-6 dB", "v/v", _NONE, _FRACTIONS),
}


def si(value: float, unit: str, digits: int = 4) -> str:
    """Format a quantity with an SI prefix: `si(2.5e-11, "s")` is "25 ps"."""
    size = abs(float(f"{value:.{digits}g}"))
    if 0 < size < float("inf") and unit != "dB":
        for power, prefix in _PREFIXES.items():
            if size >= (scale := 10.0**power):
                return f"{value / scale:.{digits}g} {prefix}{unit}"
    return f"{value:.{digits}g} {unit}"


def is_quantity(text: str) -> bool:
    """Return whether `text` begins with a number, and so is not a word such as "auto"."""
    return _NUMBER.match(_normalize(text)) is not None


def parse_quantity(text: str, unit: Unit, name: str = "") -> float:
    """Return text such as "25 ps", "10.3125G" or "1e9" as a number in `unit`.

    The arithmetic is decimal, so "25 ps" is exactly the float 25e-12. `name` begins an error.
    """
    match = _NUMBER.fullmatch(_normalize(text))
    if match is None:
        raise unit_error(text, "", unit, name)
    number, suffix = Decimal(match[1]), match[2].replace(" ", "")
    if unit == "V/V" and suffix.lower() == "db":
        return float(10 ** (min(number, Decimal(10_000)) / 20))
    size = unit_size(suffix, unit)
    # "800m" is 0.8, as in SPICE, but "5 m" and a delay of "5m" are more likely metres.
    is_metres = suffix == "m" and (unit == "s" or match[2] != suffix)
    if size is None and not is_metres:
        size = _prefix_size(suffix, _KINDS[unit].powers)
    if size is None:
        raise unit_error(text, suffix, unit, name)
    return float(number * size)


def parse_any_quantity(text: str) -> float | None:
    """Return the value of text whose kind is not known, such as a sweep's label, or None."""
    for unit in _KINDS:
        with suppress(SdlaError):
            return parse_quantity(text, unit)
    return None


@lru_cache(maxsize=256)
def unit_size(spelling: str, unit: Unit) -> Decimal | None:
    """Return the size of a written unit in `unit`, such as 1e-9 for "ns"; None if it is not one."""
    kind, written = _KINDS[unit], _normalize(spelling).strip("()[]").replace(" ", "")
    lower = written.lower()
    if unit == "dB/m":
        metres = unit_size(written[3:], "m") if lower.startswith("db/") else None
        return 1 / metres if metres else None
    if size := dict(kind.others).get(lower):
        return Decimal(size)
    if written == "f":  # femto, as in SPICE; a farad is "F"
        return None
    for word in kind.spellings.split():
        if lower.endswith(word) and (scale := _prefix_size(written[: -len(word)], kind.powers)):
            return scale
    return None


def find_unit(spelling: str) -> tuple[Unit, Decimal] | None:
    """Return the package's unit for a written one of any kind, and its size in that unit."""
    return next(((u, size) for u in _KINDS if (size := unit_size(spelling, u))), None)


def unit_error(given: str, spelling: str, unit: Unit, name: str = "") -> SdlaError:
    """Return the error for `given`, whose unit `spelling` is not one of `unit`'s kind."""
    kind = _KINDS[unit]
    cure = f'Give {kind.name}, such as "{kind.example}"'
    if unit == "Bd" and _BIT_RATE.fullmatch(spelling):
        code, cause = "units.wrong_kind", "is a bit rate"
        cure = 'Give the symbol rate, such as "10 GBd": the bit rate for NRZ, and half for PAM4'
    elif spelling[:1] in ("m", "M") and unit_size(spelling[0].swapcase() + spelling[1:], unit):
        code, cause = "units.ambiguous", "may have the wrong prefix: m is milli, and M is mega"
    elif found := find_unit(spelling):
        code, cause = "units.wrong_kind", f"is {_KINDS[found[0]].name}"
    else:
        code, cause = "units.unknown", "is not a number with a known unit"
    return SdlaError(f"{name}{': ' if name else ''}{given!r} {cause}. {cure}", code=code)


def any_case_pattern(*words: str) -> str:
    """Return a regular expression for these words in any case, for readers that have no flags."""

    def letter(sign: str) -> str:
        if sign.lower() != sign.upper():
            return f"[{sign.lower()}{sign.upper()}]"
        return re.sub(r"[.^$*+?()[\]{}|\\]", r"\\\g<0>", sign)

    return f"({'|'.join(''.join(map(letter, word)) for word in words)})"


def describe_text(unit: Unit) -> tuple[str, str]:
    """Return an example of a quantity as text, and a regular expression for all such text.

    The expression refuses a unit of another kind. It leaves the prefix to `parse_quantity`.
    """
    kind = _KINDS[unit]
    words = [*kind.spellings.split(), *dict(kind.others), *(["db"] if unit == "V/V" else [])]
    words += ["\N{OHM SIGN}"] if unit == "ohm" else []
    written = r"[dD][bB] */.+" if unit == "dB/m" else any_case_pattern(*words)
    prefix = any_case_pattern(*filter(None, _POWERS), "\N{MICRO SIGN}")
    signs = "[-+\N{MINUS SIGN}\N{EN DASH}]?"
    number = f"{signs}([0-9_.]+([eE]{signs}[0-9]+)?|[iI][nN][fF])"
    return kind.example, rf"^\s*{number}\s*[(\[]?{prefix}?\s*({written})?[)\]]?\s*$"


def _normalize(text: str) -> str:
    """Give one form to the micro, ohm and minus signs and to spaces, as pasted from documents."""
    return " ".join(text.translate(_SAME_SIGNS).split())


def _prefix_size(prefix: str, allowed: range) -> Decimal | None:
    power = _POWERS.get(prefix if prefix == "M" else prefix.lower())
    return Decimal(10) ** power if power is not None and power in allowed else None
