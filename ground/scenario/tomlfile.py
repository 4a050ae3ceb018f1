"""Reads TOML into typed records, with errors that name the file, the key and the cause."""

import difflib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

import tomli
from pydantic import BaseModel, ValidationError

from protocol.base.errors import InputError
from protocol.base.limits import MAX_NESTING
from protocol.base.textfile import read_text

# Room for the longest task with a comment on every frame. The parser is slow, so a larger file is refused unread.
MAX_TOML_BYTES = 16 * 2**20

Model = TypeVar("Model", bound=BaseModel)

_PLAIN_WORDS = {
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "list_type": "must be a list",
    "int_type": "must be a whole number",
    "float_type": "must be a number",
    "bool_type": "must be true or false",
    "string_type": "must be text in quotes",
    "path_type": "must be a path in quotes",
}


def read_toml(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > MAX_TOML_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_TOML_BYTES // 2**20} MiB")
    return parse_toml(read_text(path), str(path))


def parse_toml(text: str, place: str) -> dict[str, Any]:
    try:
        data = tomli.loads(text)
    except tomli.TOMLDecodeError as error:
        if text.lstrip().startswith("{"):
            raise InputError(f"{place}: not valid TOML: it looks like JSON, such as a plan or an area") from error
        raise InputError(f"{place}: not valid TOML: {error}{_hint(text, error)}") from error
    except RecursionError as error:
        raise InputError(f"{place}: nested more than {MAX_NESTING} deep") from error
    except ValueError as error:
        raise InputError(f"{place}: a number has too many digits") from error
    check_nesting(data, place)
    return data


def check_nesting(data: object, place: str) -> None:
    level = [data]
    for _ in range(MAX_NESTING + 1):
        containers = [
            item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)
        ]
        if not containers:
            return
        level = [item for container in containers for item in container]
    raise InputError(f"{place}: nested more than {MAX_NESTING} deep")


def validate(
    model: type[Model], data: object, place: str, why_unsupported: Callable[[str], str | None] = lambda name: None
) -> Model:
    """`why_unsupported` may say of an unknown key that it asks for something which does not exist."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        problems = error.errors(include_url=False)
        # A misspelt key is also a missing one, and the misspelling is what to report.
        problem = next((item for item in problems if item["type"] == "extra_forbidden"), problems[0])
        key, kind = _dotted(problem["loc"]), problem["type"]
        if kind == "extra_forbidden":
            raise InputError(
                f"{place}: unknown key {key}; {_advice(model, problem['loc'], why_unsupported)}"
            ) from error
        if kind == "missing":
            raise InputError(f"{place}: {key} is missing") from error
        cause = _PLAIN_WORDS.get(kind) or problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if kind == "too_long":
            cause = f"holds more than the limit of {problem['ctx']['max_length']} items"
        elif kind == "too_short":
            cause = "must not be empty"
        elif kind == "tuple_type" and isinstance(problem["input"], dict):
            cause += f"; head each entry [[{key}]], in double brackets"
        elif isinstance(problem["input"], str | int | float) and kind != "value_error":
            cause += f", not {_shown(problem['input'])}"
        raise InputError(f"{place}: {key}: {cause}" if key else f"{place}: {cause}") from error


def _hint(text: str, error: Exception) -> str:
    """The usual causes in a file that came through a word processor, a spreadsheet or Windows."""
    lines, number = text.split("\n"), getattr(error, "lineno", 0)
    line = lines[number - 1].split("#")[0] if 0 < number <= len(lines) else ""
    if any(mark in line for mark in "\u201c\u201d\u2018\u2019"):
        return "; use straight quotes"
    if "\u00a0" in line:
        return "; the line holds a no-break space"
    if "\\" in line:
        return "; write a Windows path in single quotes"
    if "," in line and "[" not in line and "{" not in line:
        return "; write numbers with a decimal point, and lists in brackets"
    return ""


def _shown(value: str | float) -> str:
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number that large"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 40 else f"{text[:40]}..."


def _dotted(location: Sequence[str | int]) -> str:
    parts = (f"[{p}]" if isinstance(p, int) else f".{p if p.isprintable() else repr(p):.60}" for p in location)
    return "".join(parts).removeprefix(".")


def _advice(model: type[BaseModel], location: Sequence[str | int], why_unsupported: Callable[[str], str | None]) -> str:
    """What to say of an unknown key: its right table, its right spelling, why it is absent, or the valid keys."""
    *tables, name = (part for part in location if isinstance(part, str))
    keys = list(keys_of(model))
    beside = [key[-1] for key in keys if list(key[:-1]) == tables]
    name = name[:60].lower()
    if name not in beside and (elsewhere := [".".join(key) for key in keys if key[-1] == name]):
        return f"did you mean {' or '.join(elsewhere)}?"
    misspelt = difflib.get_close_matches(name, beside, 1, 0.85)
    if not misspelt and (why := why_unsupported(name)):
        return why
    overlapping = [key for key in beside if name in key or key in name]
    if close := misspelt or overlapping or difflib.get_close_matches(name, beside, 1, 0.7):
        return f"did you mean {'.'.join((*tables, close[0]))}?"
    return f"the valid keys there are {', '.join(beside)}"


def keys_of(annotation: Any, tables: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Every key that a file of this model may have, with the tables that hold it."""
    for inner in get_args(annotation):
        yield from keys_of(inner, tables)
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            if not field.exclude:
                key = (*tables, field.alias or name)
                yield key
                yield from keys_of(field.annotation, key)
