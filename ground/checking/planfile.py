"""Plans as JSON files."""

from collections.abc import Iterable
from pathlib import Path

from ground.checking.checker import problems
from ground.scenario import Scenario, load_scenario, parse_override, scenario_from_dict
from ground.scenario.tables import CpuSettings
from ground.scenario.tomlfile import check_nesting, validate
from protocol.base.errors import InputError
from protocol.base.formats import Format
from protocol.base.textfile import read_json, read_text, write_text
from protocol.plan import Plan
from protocol.plan.plan import from_version_1

PLAN_FORMAT = Format("plan", Plan, "`smec plan SCENARIO -o PLAN`", (from_version_1,), validate=validate)


def save_plan(plan: Plan, path: Path) -> None:
    check_destination(path)
    try:
        write_text(path, plan.model_dump_json(indent=1) + "\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def check_destination(path: Path) -> None:
    """A plan may replace an older plan, but no other file: a slip of -o must not cost anyone their scenario."""
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
    if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or _holds_a_plan(path))):
        raise InputError(f"{path}: exists and is not a plan; choose another name")


def load_plan(path: Path) -> Plan:
    """Reads a plan file of any version. It may have been edited, as long as it still passes the checker."""
    data = PLAN_FORMAT.upgrade(read_json(path), path)
    check_nesting(data.get("scenario"), str(path))
    plan = PLAN_FORMAT.load(data, path)
    if plan.scenario:
        scenario_from_dict(plan.scenario, path.parent, f"{path}: scenario")
    if problem := next(problems(plan), None):
        raise InputError(f"{path}: {problem}")
    return plan


def load_scenario_or_plan(path: Path, overrides: Iterable[str] = ()) -> Scenario | Plan:
    """A plan is named .json, or starts with a brace, which TOML never does."""
    if path.suffix.lower() != ".json" and not read_text(path).lstrip().startswith("{"):
        return load_scenario(path, overrides)
    values = dict(map(parse_override, overrides))
    if values.keys() - {"cpu.boards"}:
        raise InputError(f"{path}: --set changes a scenario, and this is a finished plan; only cpu.boards can be set")
    plan = load_plan(path)
    if not values:
        return plan
    # The shares and clocks stay; only the computer that flies them changes.
    boards = validate(CpuSettings, {"boards": values["cpu.boards"]}, "--set cpu").boards
    scenario = plan.scenario and plan.scenario | {"cpu": plan.scenario.get("cpu", {}) | {"boards": boards}}
    return plan.model_copy(update={"boards": boards, "scenario": scenario})


def _holds_a_plan(path: Path) -> bool:
    try:
        data = read_json(path)
    except InputError:
        return False
    return isinstance(data, dict) and data.get("format") == "smec-plan"
