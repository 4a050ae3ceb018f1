"""Faults to inject: `kill:3@10`, `freeze:3@10`, `cut:2-3@10`, `loss:0.05` and `link:2-3@10:rate_gbps=1`.

`@10-20` ends at frame 20. A link's change may also be timed in the mission's seconds: `@1.5s-3s`. In a mission of
hours any fault may be timed so, and frames are counted through all of its tasks, in the order of their capture.
"""

import math
import re
from bisect import bisect_left
from collections.abc import Sequence
from typing import Literal, Protocol

from protocol.base.errors import InputError
from protocol.base.record import Record
from protocol.messages.control import Conditions, LinkChange, LinkOutage
from protocol.plan import Plan

FORMS = (
    "kill:SATELLITE@FRAME, freeze:SATELLITE@FRAME, cut:A-B@FRAME, loss:FRACTION or "
    "link:A-B@FRAME:rate_gbps=R,delay_ms=D,loss=F (link:down for the downlink); @FRAME-FRAME also ends it, "
    "and in a mission of hours @600s-900s gives the times"
)
LINK_SETTINGS = {"rate_gbps": (1e-12, 1e6), "delay_ms": (0.0, 1e7), "loss": (0.0, 1.0)}  # With their ranges.
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SECONDS = rf"@(?P<from_s>{_NUMBER})s(?:-(?P<until_s>{_NUMBER})s)?"
_WHEN = r"@(?P<frame>\d{1,9})(?:-(?P<until>\d{1,9}))?"
_PATTERNS = (
    rf"(?P<kind>kill|freeze):(?P<a>\d{{1,9}})(?:{_WHEN}|{_SECONDS})",
    rf"(?P<kind>cut):(?P<a>\d{{1,9}})-(?P<b>\d{{1,9}})(?:{_WHEN}|{_SECONDS})",
    rf"(?P<kind>loss):(?P<fraction>{_NUMBER})",
    rf"(?P<kind>link):(?:(?P<a>\d{{1,9}})-(?P<b>\d{{1,9}})|down)(?:{_WHEN}|{_SECONDS}):(?P<settings>.+)",
)


class Fault(Record):
    """A `link` with no `satellites` is the downlink. Its `settings` are in the mission's own time.

    In a mission of hours, `mission_s` is when it begins and ends, since frames do not follow each other evenly there.
    """

    spec: str
    kind: Literal["kill", "freeze", "cut", "loss", "link"]
    satellites: tuple[int, ...] = ()
    frame: int | float = 0
    until_frame: int | float | None = None
    fraction: float = 0.0
    settings: tuple[tuple[str, float], ...] = ()
    mission_s: tuple[float, float | None] | None = None

    def times_s(self, plan: Plan) -> tuple[float, float | None]:
        """When it begins and ends, in the plan's own seconds."""
        (begin, end), unit_s = (
            (self.mission_s, plan.time_scale or 1.0)
            if self.mission_s
            else ((self.frame, self.until_frame), plan.slot_s)
        )
        return begin * unit_s, end and end * unit_s


class Strikable(Protocol):
    """An agent that faults can be done to. None of these waits for it."""

    def kill(self) -> None: ...

    def restart(self) -> None: ...

    def freeze(self) -> None: ...

    def thaw(self) -> None: ...


def parse_fault(spec: str, plan: Plan) -> Fault:
    match = next(filter(None, (re.fullmatch(pattern, spec.strip().lower()) for pattern in _PATTERNS)), None)
    if match is None or (match["kind"] in ("kill", "freeze", "cut") and match["from_s"] and not plan.timeline):
        raise InputError(f"--fault {spec}: expected {FORMS}")
    parts, count = match.groupdict(), len(plan.satellites)
    if parts["kind"] == "loss":
        if float(parts["fraction"]) > 1:
            raise InputError(f"--fault {spec}: the fraction of chunks lost is between 0 and 1")
        return Fault(spec=spec, kind="loss", fraction=float(parts["fraction"]))
    satellites = tuple(int(parts[name]) for name in "ab" if parts.get(name))
    frame, until = _frames(parts, plan.slot_s / (plan.time_scale or 1.0))
    if max(satellites, default=0) >= count:
        raise InputError(f"--fault {spec}: the satellites are 0 to {count - 1}")
    if len(satellites) == 2 and satellites[1] not in plan.topology.neighbours(satellites[0]):
        raise InputError(f"--fault {spec}: satellites {satellites[0]} and {satellites[1]} are not neighbours")
    if frame >= len(plan.frames) and parts["frame"]:
        raise InputError(f"--fault {spec}: the frames are 0 to {len(plan.frames) - 1}")
    is_timed = parts["from_s"] and parts["kind"] != "link"  # A table of link changes may run on past the end.
    if is_timed and plan.environment and float(parts["from_s"]) > plan.environment.end_s:
        raise InputError(f"--fault {spec}: the mission ends at {plan.environment.end_s:g} s")
    if not frame < (math.inf if until is None else until) or until == math.inf:
        raise InputError(f"--fault {spec}: it must end after it begins")
    fields = {"spec": spec, "kind": parts["kind"], "satellites": satellites, "frame": frame, "until_frame": until}
    if plan.timeline:
        fields |= _in_a_mission(parts, plan)
    return Fault.model_validate(fields | {"settings": _settings(spec, parts.get("settings"))})


def _frames(parts: dict[str, str], slot_s: float) -> tuple[float, float | None]:
    if parts["frame"]:
        return int(parts["frame"]), int(parts["until"]) if parts["until"] else None
    return float(parts["from_s"]) / slot_s, float(parts["until_s"]) / slot_s if parts["until_s"] else None


def _in_a_mission(parts: dict[str, str], plan: Plan) -> dict[str, object]:
    captures_s = [frame.capture_s or 0.0 for frame in plan.frames]
    if not parts["frame"]:
        times_s = [float(parts[name]) if parts[name] else None for name in ("from_s", "until_s")]
        first, until = (None if time_s is None else bisect_left(captures_s, time_s) for time_s in times_s)
        return {"mission_s": times_s, "frame": first, "until_frame": until}

    def time_s(frame: int) -> float:
        """Beyond the last frame, the count goes on in slots."""
        last = min(frame, len(captures_s) - 1)
        return captures_s[last] + (frame - last) * plan.slot_s / (plan.time_scale or 1.0)

    return {"mission_s": (time_s(int(parts["frame"])), time_s(int(parts["until"])) if parts["until"] else None)}


def _settings(spec: str, text: str | None) -> tuple[tuple[str, float], ...]:
    settings = []
    for item in text.split(",") if text else ():
        name, _, value = item.partition("=")
        if name not in LINK_SETTINGS or not re.fullmatch(_NUMBER, value):
            raise InputError(f"--fault {spec}: {item!r} is not a number for one of {', '.join(LINK_SETTINGS)}")
        lowest, highest = LINK_SETTINGS[name]
        if not lowest <= float(value) <= highest:
            raise InputError(f"--fault {spec}: {name} is between {lowest:g} and {highest:g}")
        settings.append((name, float(value)))
    return tuple(settings)


def with_faults(conditions: Conditions, faults: Sequence[Fault], plan: Plan) -> Conditions:
    """The faults that the agents emulate themselves. `plan` is in bench seconds."""
    cuts = tuple(
        LinkOutage(
            link=plan.topology.link_between(*fault.satellites),
            from_s=fault.times_s(plan)[0],
            until_s=fault.times_s(plan)[1],
        )
        for fault in faults
        if fault.kind == "cut"
    )
    changes = tuple(_change(fault, plan) for fault in faults if fault.kind == "link")
    kept = 1.0
    for fault in faults:
        kept *= 1 - fault.fraction
    return conditions.model_copy(update={"cuts": cuts, "changes": changes, "loss": 1 - kept})


def _change(fault: Fault, plan: Plan) -> LinkChange:
    settings, time_scale = dict(fault.settings), plan.time_scale or 1.0
    return LinkChange(
        link=plan.topology.link_between(*fault.satellites) if fault.satellites else None,
        from_s=fault.times_s(plan)[0],
        until_s=fault.times_s(plan)[1],
        rate_bps=settings["rate_gbps"] * 1e9 / time_scale if "rate_gbps" in settings else None,
        delay_s=settings["delay_ms"] / 1e3 * time_scale if "delay_ms" in settings else None,
        loss=settings.get("loss", 0.0),
    )
