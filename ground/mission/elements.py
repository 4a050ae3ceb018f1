"""Reads orbital elements: TLE with or without name lines, and OMM as JSON, CSV, XML or KVN.

A bad checksum, a shifted column, an epoch that is not ISO 8601 with seconds, and an OMM in other units, in a frame
other than TEME or for a theory other than SGP4 are refused. Of a satellite that is listed twice, the epoch nearest the
start is used.
"""

import re
from dataclasses import dataclass
from datetime import timezone
from functools import cache
from pathlib import Path
from typing import Any

from sgp4.alpha5 import from_alpha5
from sgp4.io import compute_checksum
from skyfield.api import EarthSatellite, load

from ground.mission import omm
from protocol.base.errors import InputError
from protocol.base.textfile import read_json, read_text

MAX_ELEMENT_SETS = 100_000
_MAX_CHARACTERS = 64 * 2**20
_TLE_COLUMNS = 69
_ANGLE = r" *\d+\.\d+"
_EXPONENTIAL = r"[ +-][ \d]{5}[ +-]\d"
# SGP4's own parser takes whatever it finds, and the checksum cannot tell a letter O from a zero.
_TLE_FIELDS = {
    "1": (("epoch", 18, 32, r"\d\d *\d+\.\d+"), ("drag term", 53, 61, _EXPONENTIAL),
          ("first derivative", 33, 43, r"[ +\-0]\.\d+"), ("second derivative", 44, 52, _EXPONENTIAL)),
    "2": (("inclination", 8, 16, _ANGLE), ("right ascension", 17, 25, _ANGLE), ("eccentricity", 26, 33, r" *\d+"),
          ("argument of perigee", 34, 42, _ANGLE), ("mean anomaly", 43, 51, _ANGLE), ("mean motion", 52, 63, _ANGLE)),
}  # fmt: skip


@dataclass(frozen=True)
class ElementSet:
    name: str
    number: int
    satellite: Any  # Skyfield's EarthSatellite.

    def is_called(self, name: str) -> bool:
        """By its name, or by its catalogue number in digits or in Alpha-5. `name` is in capitals."""
        number = str(from_alpha5(name)) if re.fullmatch(omm.ALPHA_5, name) else name.lstrip("0")
        return name == self.name.upper() or number == str(self.number)


@cache
def timescale() -> Any:
    """From the tables inside Skyfield, so nothing is downloaded."""
    return load.timescale(builtin=True)


def read_elements(path: Path) -> list[ElementSet]:
    """Every element set, in the file's order. The content tells the format, whatever the file is called."""
    text = read_text(path).replace("\xa0", " ")
    if len(text) > _MAX_CHARACTERS or max(map(text.count, ("{", "<EPOCH", "\nEPOCH"))) > MAX_ELEMENT_SETS:
        raise InputError(f"{path}: past the limit of {MAX_ELEMENT_SETS:,} element sets or 64 MiB")
    is_json = re.search(r'\A\s*(\[\s*[{\]]|\{\s*["}])|"MEAN_MOTION"\s*:', text)
    document = read_json(path) if is_json else None
    try:
        entries = _omm_entries(text) if document is None else omm.from_json(document)
        if entries is None:
            found = _from_tle(_lines(text, 3 * MAX_ELEMENT_SETS))
        else:
            found = [_from_omm(omm.checked(place, entry)) for place, entry in entries]
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if not found:
        raise InputError(f"{path}: no orbital elements; expected TLE, or OMM as JSON, CSV, XML or KVN")
    return found


def _omm_entries(text: str) -> omm.Entries | None:
    if re.match(r"\s*<", text):
        return omm.from_xml(text)
    if re.search(omm.KVN_LINE, text):
        return omm.from_kvn(_lines(text, 50 * MAX_ELEMENT_SETS))
    if re.search(omm.MEAN_MOTION, text):
        return omm.from_csv(_lines(text, MAX_ELEMENT_SETS + 1))
    return None


def _lines(text: str, limit: int) -> list[tuple[int, str]]:
    """The lines that say something, with their numbers."""
    if text.count("\n") > 2 * limit:
        raise InputError(f"past the limit of {MAX_ELEMENT_SETS:,} element sets")
    numbered = enumerate(text.split("\n"), start=1)
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;"') and not line.lstrip().startswith("#")]
    if len(lines) > limit:
        raise InputError(f"past the limit of {MAX_ELEMENT_SETS:,} element sets")
    return lines


def _from_tle(lines: list[tuple[int, str]]) -> list[ElementSet]:
    found = []
    name, name_line = "", 0
    remaining = ((number, line.strip()) for number, line in lines)
    for number, line in remaining:
        if re.match(r"1 +\w?\d+[A-Z ] ", line):
            second_number, second = next(remaining, (number, ""))
            if not second.startswith("2 "):
                raise InputError(f"line {number}: this first line of a TLE has no second line after it")
            _check_tle_line(number, line)
            _check_tle_line(second_number, second)
            if line[2:7] != second[2:7]:
                raise InputError(f"line {second_number}: satellite {second[2:7]} follows a line for {line[2:7]}")
            satellite = EarthSatellite(line, second, ts=timescale())
            found.append(_element_set(name or line[2:7].lstrip("0 "), satellite.model.satnum, satellite))
            name = ""
        elif re.match(r"2 +\w?\d+ +\d+\.", line):
            raise InputError(f"line {number}: this second line of a TLE has no first line before it")
        else:
            name, name_line = line.removeprefix("0 "), number
    if name and found:
        raise InputError(f"line {name_line}: no elements follow {name!r:.40}; is the file cut short?")
    return found


def _check_tle_line(number: int, line: str) -> None:
    if len(line) != _TLE_COLUMNS or not line.isascii():
        raise InputError(
            f"line {number}: a TLE line has {_TLE_COLUMNS} ASCII characters in fixed columns, and this one has "
            f"{len(line.encode('ascii', 'ignore'))}; copy it again, with its spaces"
        )
    if line[-1] != str(checksum := compute_checksum(line)):
        raise InputError(f"line {number}: the checksum is {line[-1]}, but the digits give {checksum}; copy it again")
    for field, start, stop, pattern in _TLE_FIELDS[line[0]]:
        if not re.fullmatch(pattern, line[start:stop]):
            raise InputError(f"line {number}, column {start + 1}: {line[start:stop]!r} is not a valid {field}")


def _from_omm(message: omm.Omm) -> ElementSet:
    epoch = message.EPOCH.astimezone(timezone.utc) if message.EPOCH.tzinfo else message.EPOCH
    # Skyfield wants these too, though none moves the satellite; and it refuses catalogue numbers past 339,999.
    unused = dict.fromkeys(("EPHEMERIS_TYPE", "ELEMENT_SET_NO", "REV_AT_EPOCH", "NORAD_CAT_ID"), 0)
    unused |= {"MEAN_MOTION_DOT": 0, "MEAN_MOTION_DDOT": 0}
    fields = message.model_dump() | unused | {"CLASSIFICATION_TYPE": "U", "OBJECT_ID": ""}
    satellite = EarthSatellite.from_omm(timescale(), fields | {"EPOCH": f"{epoch:%Y-%m-%dT%H:%M:%S.%f}"})
    return _element_set(str(message.OBJECT_NAME), message.NORAD_CAT_ID, satellite)


def _element_set(name: str, number: int, satellite: Any) -> ElementSet:
    printable = "".join(filter(str.isprintable, " ".join(name.split())))[:60]
    return ElementSet(printable or str(number), number, satellite)
