"""Each task of a mission as if it were the only one.

The simplex method's time grows with the square of a program's size, and most tasks do not compete. A task alone lacks
only the others' demands, so the least costs of the tasks alone add up to a lower bound on the whole mission's.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from ground.planning.hours.epochs import Epochs
from ground.planning.hours.limits import at_rest
from ground.planning.hours.problem import Lot, MissionProblem

FEWEST_TASKS = 4  # Fewer are quicker together.


def tasks_alone(problem: MissionProblem, epochs: Epochs) -> Iterator[tuple[MissionProblem, Epochs]]:
    """A problem for each task, with the epochs from its capture until it is due. Yields nothing for a few tasks."""
    if len(problem.tasks) < FEWEST_TASKS:
        return
    resting, lots = at_rest(problem, epochs.edges_s), defaultdict[int, list[Lot]](list)
    for lot in problem.lots:
        lots[lot.task].append(lot)
    for task in problem.tasks:
        first = epochs.at(problem.ready_s[task])
        last = max(epochs.ends[task], epochs.at(problem.last_ready_s[task]) + 1)
        openings = [opening for opening in epochs.openings if first <= opening.epoch < last]
        interval = min((opening.interval for opening in openings), default=0)
        own = replace(
            problem,
            lots=lots[task],
            start_s=epochs.edges_s[first],
            charge_wh={n: states.charge_wh[first] for n, states in enumerate(resting) if states.charge_wh},
            temperature_c={n: states.temperature_c[first] for n, states in enumerate(resting) if states.temperature_c},
        )
        openings = [o._replace(epoch=o.epoch - first, interval=o.interval - interval) for o in openings]
        yield own, Epochs(epochs.edges_s[first : last + 1], openings, {task: max(epochs.ends[task] - first, 0)})
