"""What a user should be told, as a code and fields. Programs read the code; wording is added where it is shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Notice:
    code: str
    severity: Literal["detail", "info", "warning"]
    fields: Mapping[str, Any]


def detail(code: str, /, **fields: object) -> Notice:
    """A step that matters only to someone who asked for every step."""
    return Notice(code, "detail", fields)


def info(code: str, /, **fields: object) -> Notice:
    return Notice(code, "info", fields)


def warning(code: str, /, **fields: object) -> Notice:
    """A reason to distrust a result."""
    return Notice(code, "warning", fields)
