"""Says why a mission cannot be flown: the limit, the satellite and the time, and changes with which it can.

The limit is read from the prices of the flows that deliver the most. Each change is found by bisection, and is offered
only after the whole planner has made a plan with it.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ground.costs.profile import Profile
from ground.mission import LongMission, lay_out_hours
from ground.mission.hours import LONGEST_WAIT_S
from ground.planning.hours.flows import Flows, fullest
from ground.planning.hours.limits import Breach, Limit, first_breach
from ground.planning.hours.method import first_guards, relaxed_epochs
from ground.planning.hours.problem import MissionProblem
from ground.planning.hours.search import Attempt, attempted
from ground.planning.hours.setting import problem_of
from ground.scenario import Scenario, with_values
from protocol.base.errors import InfeasibleError, InputError, SmecError
from protocol.base.limits import MAX_MISSION_S

Changes = dict[str, float]
Remedy = Callable[[float], Changes]  # From 0, which changes nothing, to 1, which is as far as it can reasonably go.

MOST_REMEDIES = 2
HALVINGS = 4
LARGEST_FACTOR = 256.0


def refusal(attempt: Attempt, scenario: Scenario, profile: Profile | None) -> InfeasibleError:
    problem = attempt.problem
    if breach := first_breach(problem):
        cause, limits, tasks = _at_rest(problem, breach), [(breach.limit, breach.satellite)], []
    else:
        assert attempt.shortfall
        program = attempt.shortfall.program
        flows = fullest(problem, program.epochs, program.guards, program.is_relaxed)
        binding = _binding(flows)
        limits, tasks = [(each.limit, each.satellite) for each in binding], sorted(flows.undelivered_bits)
        if flows.program.problem is not problem:  # One task falls short alone, and others may too.
            tasks = sorted({*tasks, *attempt.shortfall.undelivered_bits})
        cause = _shortfall(flows, binding[0] if binding else None)
    search = _Search(attempt, scenario, profile)
    found = search.advice(_remedies(attempt, limits, tasks)) or search.together(_every_remedy(attempt))
    advice = ", or with ".join(map(_worded, found))
    advice = (
        f"It can be flown with {advice}"
        if advice
        else "No wider limit or later deadline was found with which it can; capture fewer images, or add a station"
    )
    under = "" if problem.strategy.is_optimal else f" under {problem.strategy.name}"
    return InfeasibleError(f"the mission cannot be flown{under}: {cause}. {advice}")


def _worded(changes: Changes) -> str:
    return " and ".join(f"{key} = {value:.10g}" for key, value in changes.items())


def _at_rest(problem: MissionProblem, breach: Breach) -> str:
    satellite = problem.ring.satellites[breach.satellite]
    if breach.limit is Limit.BATTERY and satellite.battery:
        limit = f"the battery of satellite {breach.satellite} is under its floor of {satellite.battery.floor_wh:.4g} Wh"
    else:
        limit = f"the temperature of satellite {breach.satellite} is over thermal.max_c less thermal.margin_k"
    return f"even with no work, {limit} at {_seconds(breach.time_s)}"


def _seconds(time_s: float) -> str:
    return f"{time_s:.2f}".rstrip("0").rstrip(".") + " s" if time_s < 100 else f"{time_s:.0f} s"


def _binding(flows: Flows) -> list[Breach]:
    """Each kind of store that has a price, at its dearest satellite and time. The weightiest comes first."""
    found = []
    for limit, store in flows.program.stores.items():
        prices, weight = store.limit_prices()
        if prices.any():
            epoch, satellite = np.unravel_index(prices.argmax(), prices.shape)
            found.append((weight, Breach(limit, int(satellite), flows.program.epochs.edges_s[epoch + 1])))
    return [breach for _, breach in sorted(found, key=lambda both: -both[0])]


def _shortfall(flows: Flows, breach: Breach | None) -> str:
    problem, undelivered = flows.program.problem, flows.undelivered_bits
    if not undelivered:
        return "its bits fit as a steady flow, but not with the room that whole strips and delays need"
    stranded = [index for index in undelivered if _is_stranded(flows, index)]
    index = max(stranded or undelivered, key=undelivered.__getitem__)
    task = problem.ring.tasks[index]
    part = _rounded(100 * undelivered[index] / (task.images * problem.ring.camera.image_bits), round, figures=2)
    due = "its deadline" if task.deadline_s else "the end of the mission"
    what = f"about {part:g} % of task {task.name}" if part < 100 else f"task {task.name}"
    lost = f"{what} cannot be down by {due} at {_seconds(problem.due_s[index])}"
    if stranded:
        return f"{lost}, because {_of_no_way(flows, index)}"
    if breach and breach.limit is Limit.BUDGET:  # It has the same price at every time until the mission's end.
        breach = breach._replace(time_s=min(breach.time_s, problem.due_s[index]))
    return f"{lost}, because {_of_store(problem, breach) if breach else _of_time(flows, index)}"


def _is_stranded(flows: Flows, task: int) -> bool:
    """Whether the task's last frame can reach no contact before the task is due."""
    problem, epochs = flows.program.problem, flows.program.epochs
    last = next(lot for lot in reversed(problem.lots) if lot.task == task)
    first, topology = epochs.at(last.ready_s), problem.ring.open_topology
    in_contact = {o.contact.satellite for o in epochs.openings if first <= o.epoch < epochs.ends[task]}
    return all(topology.route(last.satellite, n) is None for n in in_contact)


def _of_no_way(flows: Flows, task: int) -> str:
    problem, epochs = flows.program.problem, flows.program.epochs
    last = next(lot for lot in reversed(problem.lots) if lot.task == task)
    if problem.strategy.compresses_all and not problem.may_compress(task, last.satellite):
        return f"satellite {last.satellite} may not compress"
    if epochs.at(last.ready_s) >= epochs.ends[task]:
        return f"satellite {last.satellite} captures its last frame only at {_seconds(last.ready_s)}"
    return f"satellite {last.satellite} has no way to a station from {_seconds(last.ready_s)} until then"


def _of_store(problem: MissionProblem, breach: Breach) -> str:
    n, when = breach.satellite, _seconds(breach.time_s)
    satellite = problem.ring.satellites[n]
    if breach.limit is Limit.BATTERY and satellite.battery:
        return f"the battery of satellite {n} reaches its floor of {satellite.battery.floor_wh:.4g} Wh at {when}"
    if breach.limit is Limit.HEAT and (thermal := satellite.thermal):
        return f"satellite {n} reaches its temperature limit of {thermal.max_c - thermal.margin_k:g} °C at {when}"
    if breach.limit is Limit.STORAGE:
        return f"the storage of satellite {n} is full at {when}, with {(satellite.storage_bits or 0.0) / 8e9:g} GB"
    return f"satellite {n} has spent its energy budget of {satellite.energy_budget_j:g} J by {when}"


def _of_time(flows: Flows, task: int) -> str:
    """Names the downlink, CPU or link whose time has the highest price."""
    program = flows.program
    problem, edges_s, openings = program.problem, program.epochs.edges_s, program.epochs.openings
    stations, antennas = program.station_time.prices(), program.antenna_time.prices()
    cpus, links = program.cpu_time.prices(), program.link_time.prices()
    weights = [stations.sum() + antennas.sum(), cpus.sum(), links.sum()]
    if max(weights) <= 0:
        return _of_no_way(flows, task)
    if weights[0] == max(weights):
        dearest = max(openings, key=lambda o: stations[o.interval, o.contact.station] + antennas[o.interval].max())
        name = problem.environment.stations[dearest.contact.station].name
        return (
            f"the downlink from satellite {dearest.contact.satellite} to {name} is full at {_seconds(dearest.start_s)}"
        )
    if weights[1] == max(weights):
        epoch, satellite = np.unravel_index(cpus.argmax(), cpus.shape)
        return f"the CPU of satellite {satellite} is fully used at {_seconds(edges_s[epoch])}"
    epoch, forwards, sender = np.unravel_index(links.argmax(), links.shape)
    receiver = (sender + (1 if forwards else -1)) % len(problem.workers)
    return f"the link from satellite {sender} to {receiver} is full at {_seconds(edges_s[epoch])}"


def _remedies(attempt: Attempt, limits: list[tuple[Limit, int]], tasks: list[int]) -> Iterator[Remedy]:
    """Remedies in the order to try them: for the limits that bind, then later deadlines, then the rest."""
    scenario = attempt.mission.scenario
    by_limit = [list(_for_limit(scenario, limit, satellite)) for limit, satellite in limits]
    yield from (own[0] for own in by_limit if own)
    with_deadlines = [n for n, task in enumerate(scenario.tasks) if task.deadline_s]
    short = [n for n in with_deadlines if n in tasks]
    if attempt.relaxed and with_deadlines:
        yield partial(_later, scenario, short or with_deadlines)
    yield from (remedy for own in by_limit for remedy in own[1:])
    if short and short != with_deadlines:
        yield partial(_later, scenario, with_deadlines)
    if not tasks and not limits:
        yield from _for_limit(scenario, Limit.STORAGE, 0)
    if attempt.problem.ring.is_calibrated and scenario.cpu.boards:
        yield partial(_larger, {"cpu.boards": scenario.cpu.boards})
    if not limits:
        yield partial(_larger, {"isl.rate_gbps": scenario.isl.rate_gbps})
        if scenario.downlink.rate_gbps:
            yield partial(_larger, {"downlink.rate_gbps": scenario.downlink.rate_gbps})


def _every_remedy(attempt: Attempt) -> list[Remedy]:
    """One remedy for each limit that the scenario sets."""
    scenario, satellites = attempt.mission.scenario, attempt.problem.ring.satellites
    limits = [(Limit.BUDGET, n) for n, satellite in enumerate(satellites) if satellite.energy_budget_j is not None]
    limits += [(Limit.HEAT, 0), (Limit.STORAGE, 0)]
    remedies = [remedy for limit, n in limits for remedy in _for_limit(scenario, limit, n)]
    if scenario.power:
        remedies.append(list(_for_limit(scenario, Limit.BATTERY, 0))[1])
    return [*remedies, partial(_later, scenario, [n for n, task in enumerate(scenario.tasks) if task.deadline_s])]


def _for_limit(scenario: Scenario, limit: Limit, satellite: int) -> Iterator[Remedy]:
    def power(key: str) -> Changes:
        """The key that holds for this satellite. If that is its own, the same key of each other that has one."""
        own = {f"satellite.{s.index}.{key}": s.power_values[key] for s in scenario.satellite if key in s.power_values}
        return own if f"satellite.{satellite}.{key}" in own else {f"power.{key}": getattr(scenario.power, key)}

    if limit is Limit.BATTERY:
        floors = power("min_charge")
        yield lambda reach: {key: _rounded(value * (1 - reach), math.floor) for key, value in floors.items()}
        yield partial(_larger, power("battery_wh"))
        yield partial(_larger, power("solar_w"))
    elif limit is Limit.HEAT and (thermal := scenario.thermal):
        yield lambda reach: {"thermal.max_c": _rounded(thermal.max_c + LARGEST_FACTOR**reach - 1)}
    elif limit is Limit.STORAGE and scenario.storage:
        image_gb = scenario.camera.image.image_bits / 8e9
        least_gb = scenario.storage.capacity_gb or image_gb
        all_gb = max(2 * image_gb * sum(sum(task.frame_widths or ()) for task in scenario.tasks), least_gb)
        yield lambda reach: {"storage.capacity_gb": _rounded(least_gb * (all_gb / least_gb) ** reach)}
    elif limit is Limit.BUDGET:
        budgets = {s.index: s.energy_budget_j for s in scenario.satellite if s.energy_budget_j is not None}
        least_j = budgets[satellite] or 1e-3
        yield lambda reach: {f"satellite.{satellite}.energy_budget_j": _rounded(least_j * 1e6**reach)}


def _fixed(changes: Changes, reach: float) -> Changes:
    return changes


def _larger(values: Changes, reach: float) -> Changes:
    return {key: _rounded(value * LARGEST_FACTOR**reach) for key, value in values.items()}


def _later(scenario: Scenario, tasks: list[int], reach: float) -> Changes:
    deadlines_s = {f"{scenario.task_key(n)}.deadline_s": scenario.tasks[n].deadline_s or 1.0 for n in tasks}
    return {
        key: min(_rounded(seconds * (1 + LONGEST_WAIT_S / 2 / seconds) ** reach), MAX_MISSION_S)
        for key, seconds in deadlines_s.items()
    }


def _rounded(value: float, direction: Callable[[float], int] = math.ceil, figures: int = 3) -> float:
    step = 10.0 ** (math.floor(math.log10(abs(value))) - figures + 1) if value else 1.0
    return float(f"{direction(value / step) * step:.4g}")


def _narrowed(too_little: float, enough: float, works: Callable[[float], bool]) -> tuple[float, float]:
    for _ in range(HALVINGS):
        middle = (too_little + enough) / 2
        too_little, enough = (too_little, middle) if works(middle) else (middle, enough)
    return too_little, enough


class _Search:
    """Finds the least of a remedy that is enough. Relaxed flows narrow it down, and the whole planner confirms it."""

    def __init__(self, attempt: Attempt, scenario: Scenario, profile: Profile | None) -> None:
        self._attempt, self._scenario, self._profile = attempt, scenario, profile
        self._longest = attempt.mission

    def advice(self, remedies: Iterable[Remedy]) -> list[Changes]:
        """Alternatives that change different keys."""
        found: list[Changes] = []
        for remedy in remedies:
            is_new = remedy(1.0) and all(changes.keys().isdisjoint(remedy(1.0)) for changes in found)
            if len(found) < MOST_REMEDIES and is_new and (changes := self.least(remedy)):
                found.append(changes)
        return found

    def together(self, remedies: list[Remedy]) -> list[Changes]:
        """Several remedies at once, without those that are not needed."""

        def joined(chosen: list[Remedy], reach: float) -> Changes:
            return {key: value for remedy in chosen for key, value in remedy(reach).items()}

        if not self._may_work(joined(remedies, 1.0)):
            return []
        for remedy in list(remedies):
            if self._may_work(joined(fewer := [other for other in remedies if other is not remedy], 1.0)):
                remedies = fewer
        for n, remedy in enumerate(remedies):  # Each goes only as far as it must, given the others.
            others = joined([*remedies[:n], *remedies[n + 1 :]], 1.0)
            if (changes := self.least(partial(joined, [partial(_fixed, others), remedy]))) is None:
                return []
            remedies[n] = partial(_fixed, changes)
        return [joined(remedies, 1.0)] if remedies else []

    def least(self, remedy: Remedy) -> Changes | None:
        too_little, enough = 0.0, 1 / 16
        while not self._may_work(remedy(enough)):
            if enough == 1:
                return None
            too_little, enough = enough, 2 * enough
        too_little, enough = _narrowed(too_little, enough, lambda reach: self._may_work(remedy(reach)))
        step, too_little = enough - too_little, enough
        while not self._works(remedy(enough)):
            if enough == 1:
                return None
            too_little, enough, step = enough, min(enough + step, 1.0), 4 * step
        if enough - too_little > 1 / 64:
            enough = _narrowed(too_little, enough, lambda reach: self._works(remedy(reach)))[1]
        return remedy(enough)

    def _may_work(self, changes: Changes) -> bool:
        before = self._attempt.problem
        try:
            mission = self._laid_out(changes)
            boards = changes.get("cpu.boards", before.ring.boards or 1.0)
            problem = problem_of(mission, before.strategy, self._profile, boards)
            if first_breach(problem):
                return False
            guards = first_guards(problem)
            flows = fullest(problem, relaxed_epochs(problem, guards), guards, is_relaxed=True, needs_prices=False)
        except SmecError:
            return False
        return not flows.undelivered_bits

    def _laid_out(self, changes: Changes) -> LongMission:
        """The orbits are followed again only where the changes reach further than they have been."""
        mission = self._attempt.mission
        scenario = with_values(mission.scenario, changes)
        pairs = zip(mission.tasks, scenario.tasks, strict=True)
        tasks = tuple(task.model_copy(update={"deadline_s": own.deadline_s}) for task, own in pairs)
        end_s = max(mission.environment.end_s, *(task.start_s + (task.deadline_s or 0.0) for task in tasks))
        if scenario.downlink != mission.scenario.downlink:
            return lay_out_hours(scenario, end_s)
        if end_s > self._longest.environment.end_s:
            self._longest = lay_out_hours(scenario, end_s)
        environment = self._longest.environment.model_copy(update={"end_s": end_s})
        return replace(mission, scenario=scenario, tasks=tasks, environment=environment)

    def _works(self, changes: Changes) -> bool:
        try:
            changed = with_values(self._scenario, changes)
            return bool(attempted(changed, self._attempt.problem.strategy, self._profile).found)
        except (InputError, InfeasibleError):
            return False
