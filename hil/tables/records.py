"""Turns logs whose values each carry their name into tables: JSON objects, and `Power: 970 mW` as sketches print it."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from protocol.base.errors import InputError
from protocol.base.limits import MAX_TEXT_FILE_BYTES

Values = dict[str, str]

_LINES_TRIED = 200
_ARRAY = re.compile(rb"\s*(\[\s*)+\{")
_LEADING_STAMP = re.compile(
    r"\s*\[?(?P<time>(?:\d+[-/.]\d+[-/.]\d+[T ])?\d\d?:\d\d:\d\d[\d.,:+Z-]*?|\d{10}[\d.]*)\]?(?:\s*->|[\s,;]|:\s)"
)
_PAIR = re.compile(
    r"(?<![\w:])(?P<name>[A-Za-z][\w .()\[\]]{0,40}?)\s*(?:=|(?<!\d):|:(?=\s))\s*"
    r"(?P<value>[-+]?\d[\d.:TZ+-]*(?:[eE][-+]?\d+)?(?: ?[munk\u00b5]?(?:W|V|A|s)\b(?!\s*[:=]))?|nan\b|ovf\b)"
)


def as_table(path: Path, texts: Iterator[bytes]) -> tuple[Iterator[bytes], int]:
    """A log of named values as a table, and the number of its first line. Any other text is left alone.

    The header is line 0, so that each row is on the line where it began.
    """
    first = next(texts, b"")
    if _ARRAY.match(first):
        first = _one_a_line(path, first, texts)
    texts = chain([first], texts)
    lines = [line.decode() for line in first.split(b"\n", _LINES_TRIED)[:_LINES_TRIED] if line.strip()]
    # Titles have named values too, but a table's rows do not.
    closing = lines[len(lines) // 2 :]
    for parse in (_object, _pairs):
        if 2 * sum(bool(parse(line)) for line in closing) > len(closing):
            names = list(dict.fromkeys(name for line in lines for name in parse(line)))
            return _rows(texts, parse, names), 0
    return texts, 1


def _one_a_line(path: Path, first: bytes, texts: Iterator[bytes]) -> bytes:
    """A JSON array of objects, or of lists of them, is read whole. Its objects then count as its lines."""
    data = bytearray(first)
    for text in texts:
        data += text
        if len(data) > MAX_TEXT_FILE_BYTES:
            raise InputError(f"{path}: too large for one JSON array; write one object a line")
    try:
        objects = [each for item in json.loads(data) for each in (item if isinstance(item, list) else [item])]
        return "".join(f"{json.dumps(each)}\n" for each in objects).encode()
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not whole JSON: {error}") from error


def _rows(texts: Iterator[bytes], parse: Callable[[str], Values], names: list[str]) -> Iterator[bytes]:
    out = io.StringIO()
    writer = csv.DictWriter(out, names, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    record: Values = {}
    count = 0

    def close() -> None:
        if record:
            writer.writerow(record)
        out.write("\n" * (count - 1 if record else count))

    for text in texts:
        for line in text.decode().splitlines():
            # A line without its end may be cut short inside a number.
            values = parse(line) if parse is _object or text.endswith(b"\n") else {}
            if parse is _object and line.strip() and not values:
                values = {names[0]: "unreadable"}  # A word in place of a row is left out with a notice.
            if values and (parse is _object or not record or record.keys() & values.keys() - {"time"}):
                close()
                record, count = {}, 0
            record, count = values | record, count + 1
        yield out.getvalue().encode()
        out.seek(0)
        out.truncate()
    close()
    yield out.getvalue().encode()


def _stamp(line: str) -> tuple[Values, str]:
    found = _LEADING_STAMP.match(line)
    return ({"time": found["time"]}, line[found.end() :]) if found else ({}, line)


def _pairs(line: str) -> Values:
    stamp, rest = _stamp(line[:2000])
    pairs = {pair["name"].strip(): pair["value"] for pair in _PAIR.finditer(rest)}
    is_all_named = not re.search(r"\d", _PAIR.sub("", rest))
    return stamp | pairs if pairs and is_all_named else {}


def _object(line: str) -> Values:
    """The values of the JSON object on a line, which may follow an MQTT topic or a console's timestamp."""
    start = line.find('{"')
    try:
        values = dict(_flat("", json.JSONDecoder().raw_decode(line, start)[0])) if start >= 0 else {}
    except (ValueError, RecursionError):
        return {}
    has_time = any(re.search(r"(^|\.)(time|timestamp|ts|unixtime)$", name, re.I) for name in values)
    return values if has_time or not values else _stamp(line)[0] | values


def _flat(name: str, value: object) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for part, inner in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flat(f"{name}.{part}" if name else str(part), inner)
    else:
        yield name, "" if value is None else " ".join(str(value).split())
