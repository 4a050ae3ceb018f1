"""Makes a scenario from a file, from tables, or from another scenario."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ground.scenario.overrides import assign, is_a_path, parse_override
from ground.scenario.schema import Scenario
from ground.scenario.tomlfile import read_toml, validate
from ground.scenario.unsupported import why_unsupported
from protocol.base.errors import InputError
from protocol.base.formats import Format

# Keys have only been added, and every older file means what it did, so the version is still 1.
SCENARIO_FORMAT = Format("scenario", Scenario, validate=partial(validate, why_unsupported=why_unsupported))


def load_scenario(path: Path, overrides: Iterable[str] = ()) -> Scenario:
    """`overrides` are "key=value" strings. Paths are relative to the file, and in an override to the current folder."""
    data = SCENARIO_FORMAT.upgrade(read_toml(path), path)
    values = dict(map(parse_override, overrides))
    for key, value in values.items():
        is_path = is_a_path(key) and isinstance(value, str)
        assign(data, key, _resolved(Path(value), Path.cwd(), f"--set {key}") if is_path else value)
    place = f"{path} with --set" if values else str(path)
    scenario = scenario_from_dict(data, path.parent, place)
    scenario.compression.check_installed(place)
    return scenario


def scenario_from_dict(data: Mapping[str, Any], base: Path, place: str = "scenario") -> Scenario:
    """Paths become absolute. No file is opened until the scenario is laid out."""
    scenario = SCENARIO_FORMAT.load(dict(data), place)
    tasks, orbit = list(scenario.tasks), scenario.orbit
    for n, task in enumerate(tasks):
        if isinstance(task.area, Path):
            area = _resolved(task.area, base, f"{place}: {scenario.task_key(n)}.area")
            tasks[n] = task.model_copy(update={"area": area})
    if orbit.elements:
        orbit = orbit.model_copy(update={"elements": _resolved(orbit.elements, base, f"{place}: orbit.elements")})
    return scenario.model_copy(update={"task": tasks[0], "later_tasks": tuple(tasks[1:]), "orbit": orbit})


def with_values(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    """A checked copy with dotted keys changed. None restores a default.

    "satellite.3.cores" is satellite 3's, "task.NAME.deadline_s" is one task's, and "task.deadline_s" is every task's.
    """
    data = scenario.model_dump(exclude_none=True)
    for key, value in values.items():
        assign(data, key, value)
    return scenario_from_dict(data, Path.cwd())


def _resolved(path: Path, base: Path, place: str) -> Path:
    if any(character < " " for character in str(path)):
        raise InputError(f"{place}: {str(path)!r} holds a control character; write a Windows path in single quotes")
    return (base / (path.expanduser() if path.parts[:1] == ("~",) else path)).absolute()
