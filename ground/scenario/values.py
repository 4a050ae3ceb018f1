"""The kinds of value that a scenario's keys take, with their bounds."""

import unicodedata
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from protocol.base import limits


def _whole(value: object) -> object:
    """Spreadsheets and sweeps write 20 as 20.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def lower_case(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


def _is_a_name(name: str) -> str:
    if not 0 < len(name) <= 60:
        raise ValueError("must be 1 to 60 characters long")
    if name != name.strip():
        raise ValueError("must not begin or end with a space")
    if any(character == "=" or unicodedata.category(character) == "Cc" for character in name):
        raise ValueError("must hold no control character, and no =, which --set could not tell from its own")
    return name


# Strict, or `true` would pass for 1.
Integer = Annotated[int, Field(strict=True), BeforeValidator(_whole)]
Number = Annotated[float, Field(strict=True)]
Index = Annotated[Integer, Field(ge=0, lt=limits.MAX_SATELLITES)]
Width = Annotated[Integer, Field(ge=0, le=limits.MAX_FRAME_WIDTH)]
Cores = Annotated[Integer, Field(ge=1, le=limits.MAX_CORES)]
Gigahertz = Annotated[Number, Field(ge=1e-9, le=1e3)]
GigabitRate = Annotated[Number, Field(ge=1e-9, le=1e6)]
Watts = Annotated[Number, Field(ge=0, le=1e6)]
Decibels = Annotated[Number, Field(ge=-300, le=300)]
Loss = Annotated[Number, Field(ge=0, le=300)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
WattHours = Annotated[Number, Field(ge=1e-9, le=1e9)]
Celsius = Annotated[Number, Field(gt=-273.15, le=1e4)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=360)]
Height = Annotated[Number, Field(ge=-500, le=50_000)]
Elevation = Annotated[Number, Field(ge=0, lt=90)]
Name = Annotated[str, AfterValidator(_is_a_name)]
