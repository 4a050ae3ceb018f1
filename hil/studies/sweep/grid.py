"""The points of a sweep: every combination of the values that --vary gives, under every strategy."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any

from ground.costs.profile import Profile
from ground.planning.strategies import strategy_for
from ground.scenario import Scenario, parse_override, with_values
from protocol.base.errors import InputError

MAX_POINTS = 100_000

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")


@dataclass(frozen=True)
class Point:
    base: Scenario
    values: Mapping[str, Any]
    strategy: str
    per_frame: bool
    profile: Profile | None = None


def parse_axes(options: Iterable[str]) -> dict[str, list[Any]]:
    """Each option is KEY=A,B,C, where an item is a value as --set takes it, or a range FIRST:LAST[:STEP]."""
    axes: dict[str, list[Any]] = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        items = _split(text)
        if not key or not all(items):
            raise InputError(f"--vary {option}: write it as KEY=A,B,C or KEY=FIRST:LAST:STEP, as in isl.eta=0.1,1")
        if key in axes:
            raise InputError(f"--vary {key} is given twice; list all its values in one")
        axes[key] = [
            None if value == "default" else parse_override(f"{key}={value}")[1]
            for item in items
            for value in _expand(key, item)
        ]
    return axes


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _expand(key: str, item: str) -> list[str]:
    if not (match := _RANGE.fullmatch(item)):
        return [item]
    first, last, step = map(Decimal, match.groups(default="1"))  # Decimal, so that 0.1:0.3:0.1 reaches 0.3.
    if step == 0 or (last - first) / step < 0:
        raise InputError(f"--vary {key}={item}: a step of {step} never gets from {first} to {last}")
    count = math.floor((last - first) / step) + 1
    _check_count(count)
    return [f"{first + index * step:f}" for index in range(count)]


def _check_count(count: int) -> None:
    if count > MAX_POINTS:
        raise InputError(f"the sweep has {count:,} points, and the limit is {MAX_POINTS:,}")


def grid(
    base: Scenario,
    axes: Mapping[str, Sequence[Any]],
    strategies: Sequence[str],
    per_frame: bool,
    profile: Profile | None = None,
) -> list[Point]:
    """Checks every point first, so that a slip in the last value does not show up hours later."""
    for strategy in strategies:
        strategy_for(strategy)
    _check_count(math.prod(map(len, axes.values())) * len(strategies))
    if profile:  # Each point goes to a worker, which needs only the tables.
        boards = tuple(
            board.model_copy(update={"samples": (), "relay_samples": (), "heat_samples": ()})
            for board in profile.boards
        )
        profile = profile.model_copy(update={"boards": boards})
    points = []
    for combination in itertools.product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        try:
            with_values(base, values)
        except InputError as error:
            raise InputError(f"--vary at {describe(values)}: {str(error).removeprefix('scenario: ')}") from error
        points += [Point(base, values, strategy, per_frame, profile) for strategy in dict.fromkeys(strategies)]
    return points


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {cell(value)}" for key, value in values.items())


def cell(value: Any) -> str | float:
    """A one-frame task is its width, so that it plots on a numeric axis."""
    if isinstance(value, list) and len(value) == 1:
        return cell(value[0])
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, list | dict | bool):
        return json.dumps(value, default=str)
    return "default" if value is None else value if isinstance(value, int | float) else str(value)
