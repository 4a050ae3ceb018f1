"""Changes one key of a scenario's tables, as --set and a sweep do."""

import re
from typing import Any

from ground.scenario.schema import Scenario, entry_name
from ground.scenario.tomlfile import keys_of, parse_toml
from protocol.base.errors import InputError

Table = dict[str, Any]

_NUMBERED = ("satellite", "link")
_NAMED = ("task", "station")
_WHICH = "say which one, as in satellite.3.cores or link.3-4.down"


def parse_override(text: str) -> tuple[str, Any]:
    """Splits "key=value", where the value is TOML, a bare word, or empty for the default."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not key or not equals:
        raise InputError(f"--set {text}: write it as KEY=VALUE, as in isl.eta=0.1")
    if _is_a_tasks(key, "frame_widths") and value and not value.startswith("["):
        value = f"[{','.join(value.replace(',', ' ').split())}]"
    try:
        return key, parse_toml(f"value = {value}", f"--set {key}")["value"] if value else None
    except InputError:
        if value.startswith(("[", "{", '"')):
            raise
        return key, float(value) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", value) else value


def is_a_path(key: str) -> bool:
    return key == "orbit.elements" or _is_a_tasks(key, "area")


def _is_a_tasks(key: str, name: str) -> bool:
    return key.startswith("task.") and key.endswith(f".{name}")


def assign(data: Table, key: str, value: Any) -> None:
    """Sets a dotted key, or removes it for None. A key of [[task]] or [[station]] without a name is set in all."""
    *path, name = key.split(".")
    is_known = (*path[:1], name) in keys_of(Scenario)
    if value is None and is_known and path and path[0] not in (*data, *_NUMBERED, *_NAMED):
        return  # An empty [power] is not the same as none.
    for table in _tables(data, path, key):
        if value is None and name in table:
            del table[name]
        elif value is not None or not is_known:  # An unknown key stays in, to be refused.
            table[name] = value
        if value is not None and path[:1] == ["task"] and name in ("area", "frame_widths"):
            table.pop("area" if name == "frame_widths" else "frame_widths", None)


def _tables(data: Table, path: list[str], key: str) -> list[Table]:
    if not path:
        return [data]
    kind, which = path[0], ".".join(path[1:])
    if kind in _NUMBERED:
        return [_numbered_entry(data, kind, which, key)]
    if kind in _NAMED:
        return _named_entries(data, kind, which, key)
    if which:
        raise InputError(
            f"{key}: a key is a table and a name, as in isl.eta, task.NAME.source, satellite.3.cores or link.3-4.down"
        )
    table = data.setdefault(kind, {})
    if not isinstance(table, dict):
        raise InputError(f"{key}: {kind} is not a table")
    return [table]


def _named_entries(data: Table, kind: str, which: str, key: str) -> list[Table]:
    """The [[task]] or [[station]] entry of that name, or all of them."""
    is_one_table = kind == "task" and isinstance(data.setdefault(kind, {}), dict)
    entries = [data[kind]] if is_one_table else _own_entries(data, kind, key)
    if not entries:
        raise InputError(f"{key}: the scenario has no [[{kind}]]")
    names = [entry_name(kind, n, entry.get("name")) for n, entry in enumerate(entries)]
    if which and which not in names:
        raise InputError(f"{key}: no {kind} is called {which!r}; the names are {', '.join(map(str, names))}")
    return [entries[names.index(which)]] if which else entries


def _numbered_entry(data: dict[str, Any], kind: str, which: str, key: str) -> dict[str, Any]:
    """The [[satellite]] or [[link]] entry that "3" or "3-4" names, added if there is none."""
    if not re.fullmatch(r"[0-9]{1,9}" if kind == "satellite" else r"[0-9]{1,9}-[0-9]{1,9}", which):
        raise InputError(f"{key}: {_WHICH}")
    ends = [int(end) for end in which.split("-")]
    entries = _own_entries(data, kind, key)
    field = "index" if kind == "satellite" else "between"
    spellings = ends if kind == "satellite" else [ends, ends[::-1], tuple(ends), tuple(ends[::-1])]
    if not any(entry.get(field) in spellings for entry in entries):
        entries.append({field: spellings[0]})
    found: dict[str, Any] = next(entry for entry in entries if entry.get(field) in spellings)
    return found


def _own_entries(data: Table, kind: str, key: str) -> list[Table]:
    """Puts copies in place of the entries, since they may be a caller's."""
    entries = data.get(kind, [])
    if not isinstance(entries, list | tuple) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{key}: {kind} must be a list of tables, each headed [[{kind}]]")
    data[kind] = copies = [dict(entry) for entry in entries]
    return copies
