"""Known exports whose headings leave out the units, and the units that they use."""

import re
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Dialect:
    """One program's export. `columns` gives a heading's pattern and its unit for each option, such as `power`.

    It applies if each pattern fits a heading, and `others` are headings too. With `means`, a row is the mean since the
    row before.
    """

    columns: dict[str, tuple[str, str]]
    others: tuple[str, ...] = ()
    means: bool = False


_DIALECTS = {
    "Joulescope statistics": Dialect(
        {"time": ("time", "s"), "power": ("power", "W")}, ("current", "voltage", "charge", "energy"), means=True
    ),
    "Joulescope power": Dialect({"time": ("time", "s"), "power": (r"JS\d+-\w+\.p", "W")}),
    "Joulescope waveform": Dialect(
        {"time": ("time", "s"), "current": (r"JS\d+-\w+\.i", "A"), "voltage": (r"JS\d+-\w+\.v", "V")}
    ),
    "Keysight data log": Dialect({"current": (r"Curr avg \d", "A"), "voltage": (r"Volt avg \d", "V")}),
    "Keysight current": Dialect({"current": (r"Curr avg \d", "A")}),
    "jtop": Dialect({"power": ("Power TOT|power cur", "mW")}),
    "Tasmota": Dialect({"time": (r"(StatusSNS\.)?Time", ""), "power": (r"(StatusSNS\.)?ENERGY\.Power(\.\d)?", "W")}),
    "Shelly": Dialect({"power": (r"(.+\.)?apower", "W")}),
    "Home Assistant": Dialect({"power": ("state", "")}, ("entity_id", "last_changed")),
}
SIGNATURES = ("Curr avg 1", "Curr avg 2", "Curr avg 3", "Curr avg 4", "Power TOT", "power cur", "last_changed")


def known_columns(headings: Sequence[str]) -> tuple[dict[str, list[tuple[str, str]]], bool]:
    """For each option, the headings that fit it, with their unit. Also whether the rows are means."""
    for dialect in _DIALECTS.values():
        found = {
            option: [(heading, unit) for heading in headings if re.fullmatch(pattern, heading)]
            for option, (pattern, unit) in dialect.columns.items()
        }
        if all(found.values()) and set(dialect.others) <= set(headings):
            return found, dialect.means
    return {}, False
