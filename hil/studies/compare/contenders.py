"""What a comparison sets against each other: strategies by name, plug-ins and plan files."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ground.checking.planfile import load_plan
from ground.mission import lay_out, lay_out_hours
from ground.planning import STRATEGIES
from ground.planning.strategies import strategy_for
from ground.scenario import Scenario
from hil.output.plan_names import OPTIMAL
from hil.studies.compare.results import Origin
from protocol.base.errors import InputError
from protocol.plan import Plan

USUAL = (OPTIMAL, "common-ratio", "local", "direct")
THREE_WAYS = (OPTIMAL, "fitted", "profile")


@dataclass(frozen=True)
class Contender:
    """One side of a comparison. If it has no `plan`, `infeasible` says why.

    `max_ratio` is the limit on its ratios that brings it up to the baseline's quality.
    A user's own plan or strategy is taken as it is, whatever its quality.
    """

    name: str
    origin: Origin
    strategy: str
    is_own: bool = False
    file: Plan | None = None
    plan: Plan | None = None
    infeasible: str | None = None
    psnr_db: float | None = None
    max_ratio: float | None = None


def _known() -> dict[str, Contender]:
    known = {name: Contender(name, "paper", name) for name in STRATEGIES}
    origins: tuple[Origin, ...] = ("fitted", "profile")
    for origin in origins:
        for strategy in STRATEGIES.values():
            if origin == "fitted" or not strategy.descent:
                name = origin if strategy.name == OPTIMAL else f"{origin}-{strategy.name}"
                known[name] = Contender(name, origin, strategy.name)
    return known


def contenders(asked: Sequence[str], scenario: Scenario, has_profile: bool) -> list[Contender]:
    """Each word is a plan file, or strategies with commas between them. A plug-in is planned by the profile, if any."""
    words = asked or (THREE_WAYS if has_profile else USUAL)
    parts = [part.strip() for word in words for part in ([word] if Path(word).is_file() else word.split(","))]
    known, found = _known(), dict[str, Contender]()
    for part in dict.fromkeys(parts):
        if contender := known.get(part.lower()):
            if contender.origin != "paper" and not has_profile:
                raise InputError(f"the strategy {contender.name} needs --profile")
        elif part.lower().endswith(".json") or Path(part).is_file():
            contender = _from_file(Path(part), scenario, taken={*known, *found})
        else:
            name = _free_name(strategy_for(part).name, taken={*known, *found})
            contender = Contender(name, "profile" if has_profile else "paper", part, is_own=True)
        found[contender.name] = contender
    if has_profile and not any(each.origin == "profile" and not each.is_own for each in found.values()):
        found["profile"] = known["profile"]
    return list(found.values())


def _from_file(path: Path, scenario: Scenario, taken: set[str]) -> Contender:
    plan = load_plan(path).stretched(1.0).model_copy(update={"time_scale": None})
    differences = (
        _from_mission(plan, scenario) if plan.timeline or scenario.spans_orbits else _from_task(plan, scenario)
    )
    differences = {"camera": plan.camera != scenario.camera.image} | differences
    if differing := [what for what, differs in differences.items() if differs]:
        raise InputError(f"{path}: this plan is for another task than the scenario's; it differs in its {differing[0]}")
    return Contender(_free_name(path.stem, taken), "file", plan.strategy, is_own=True, file=plan)


def _from_task(plan: Plan, scenario: Scenario) -> dict[str, bool]:
    mission = lay_out(scenario)
    return {
        "frames": [frame.width for frame in plan.frames] != list(mission.widths),
        "ring": (len(plan.satellites), plan.source) != (mission.satellites, scenario.ring.source),
        "slot": not math.isclose(plan.slot_s, mission.slot_s, rel_tol=1e-6),
    }


def _from_mission(plan: Plan, scenario: Scenario) -> dict[str, bool]:
    mission = lay_out_hours(scenario)
    planned, asked = (
        [(t.source, round(t.start_s, 3), t.images, t.deadline_s) for t in it.tasks] for it in (plan, mission)
    )
    return {
        "tasks": planned != asked,
        "stations": not plan.environment or plan.environment.stations != mission.environment.stations,
        "ring": len(plan.satellites) != mission.satellites,
        "slot": not math.isclose(plan.slot_s, mission.slot_s, rel_tol=1e-6),
    }


def _free_name(wanted: str, taken: set[str]) -> str:
    """A name that suits a folder and is not yet taken."""
    name = re.sub(r"[^\w-]+", "-", wanted, flags=re.ASCII).strip("-")[:60] or "plan"
    while name.lower() in map(str.lower, taken):
        name += "-own"
    return name
