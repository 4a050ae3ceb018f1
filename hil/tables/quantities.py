"""What a column may hold, and how its heading and its unit are recognised."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "kilo": "k", "mega": "m", "giga": "g"}
# U (V) is a voltage in volts, so a single letter that stands apart is a prefix only after a name, or inside brackets.
_UNIT = re.compile(
    r"(?:^|_)(?P<prefix>[munkg]|(?:milli|micro|nano|kilo|giga|mega(?=_?h))_?|(?<=_)(?:[mk]_|u_(?!v)))?"
    r"(?P<unit>w|watts?|a|amps|amperes?|v|volts|hz|hertz|s|secs?|seconds?)$"
)
_PREFIX_APART = re.compile(r"([(\[][munkg\u00b5\u03bc])[ _](?=\w+[)\]])", re.IGNORECASE)


@lru_cache(4096)
def key(heading: str) -> str:
    """A heading, unit or word without its letter case and punctuation."""
    return re.sub(r"[\W_]+", "_", heading.casefold().replace("\u03bc", "u")).strip("_")


@dataclass(frozen=True)
class Quantity:
    """What a column holds. `names` are its usual headings, and `units` gives the SI value of each unit."""

    names: tuple[str, ...]
    units: Mapping[str, float] = field(default_factory=dict)

    def unit_of(self, heading: str) -> str | None:
        # A hyphen joins a name, not a unit: I_Pi-A is the current of board A, and may well be in milliamperes.
        last = _name_and_unit(re.sub(r"(?<=\w)-(?=\w$)", "", heading))[1]
        return next((unit for unit in self.units if key(unit) == last), None)

    def is_named(self, heading: str) -> bool:
        has_unit = self.unit_of(heading) is not None
        return key(heading) in self.names or (has_unit and _name_and_unit(heading)[0] in self.names)


def unit_key(unit: str) -> str:
    return _name_and_unit(unit)[1]


@lru_cache(4096)
def _name_and_unit(heading: str) -> tuple[str, str]:
    """The last word as a unit's symbol, so that mA, m A, milli-amps and milliamperes are all the same."""
    if (found := _UNIT.search(key(_PREFIX_APART.sub(r"\1", heading)))) is None:
        name, _, last = key(heading).rpartition("_")
        return name, last
    prefix, unit = (found["prefix"] or "").rstrip("_"), found["unit"]
    return found.string[: found.start()], _PREFIXES.get(prefix, prefix) + ("hz" if unit[0] == "h" else unit[0])


FREQUENCY = Quantity(("freq", "frequency", "clock", "f"), {"MHz": 1e6, "GHz": 1e9, "kHz": 1e3, "Hz": 1.0})
POWER = Quantity(("power", "p"), {"W": 1.0, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "kW": 1e3})
CURRENT = Quantity(("current", "i"), {"A": 1.0, "mA": 1e-3, "uA": 1e-6, "nA": 1e-9})
TIME = Quantity(
    ("time", "timestamp", "time_stamp", "datetime", "date_time", "t", "epoch", "unix_time", "elapsed", "elapsed_time"),
    {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0},
)
