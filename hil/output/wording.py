"""The sentence for each notice, by its code. Each takes the notice's fields."""

from collections.abc import Callable

from hil.output.format_numbers import counted
from hil.output.imagery_wording import IMAGERY_WORDS
from hil.output.run_warnings import RUN_WARNINGS
from protocol.base.notices import Notice


def word(notice: Notice) -> str:
    return WORDS[notice.code](**notice.fields)


def _time_left(left_s: float) -> str:
    return f"about {left_s / 60:.0f} min left" if left_s > 90 else f"about {left_s:.0f} s left"


def _meter_stopped(board: str, silent_s: float, has_ended: bool, cause: str | None) -> str:
    what = "stopped" if has_ended else f"has given no reading for {silent_s:.0f} s"
    return f"the external meter of {board} {what}, so readings are missing" + (f": {cause}" if cause else "")


WORDS: dict[str, Callable[..., str]] = {
    **RUN_WARNINGS,
    **IMAGERY_WORDS,
    # Bringing up a bench, and flying on it.
    "no-boards": lambda testbed: f"{testbed} lists no [[board]], so every satellite is an agent on this machine",
    "images": lambda description: f"Images: {description}.",
    "starting": lambda agents: f"Starting {counted(agents, 'agent')}.",
    "other-code": lambda board: f"board {board} runs other code than smec deploy would install now",
    "staged": lambda tiles, board: f"Staged {tiles} tiles on {board}; it had the others.",
    "rehearsing": lambda: "Rehearsing a few frames, to find what the work needs and what this bench sustains.",
    "simulating-baselines": lambda: "Simulating the paper's plan, local processing and direct download.",
    "time-scale": lambda time_scale, slot_s, run_s: (
        f"Time scale {time_scale:g}: a slot lasts {slot_s:.3g} s, and the run about {run_s:.0f} s."
    ),
    "mission-time-scale": lambda time_scale: (
        f"Time scale {time_scale:g}. The times in which no satellite has anything to do are skipped."
    ),
    "profile-unused": lambda path: (
        f"note: {path} is not used: no satellite of this bench is of a kind that it measured"
    ),
    "meter-lag": lambda board, lag_s: f"The external meter of {board} shows a step in load {lag_s:.2f} s late.",
    "meter-unmoved": lambda board: (
        f"the external meter of {board} did not follow a step in that board's load, so its lag is taken as zero; "
        "check that it feeds this board alone, or give its lag_s"
    ),
    "meter-stopped": _meter_stopped,
    # Calibrating.
    "meter-paced": lambda board: f"the external meter of {board} is not read: a paced host's clocks are not real",
    "calibrating": lambda boards: f"Calibrating {', '.join(boards)}.",
    "resuming": lambda done, total: f"Resuming: {done} of {total} trials are done already.",
    "cooling": lambda board: f"waiting for {board} to cool",
    "heating": lambda boards, minutes: f"Heating {', '.join(boards)}, and then cooling, for {minutes:.3g} min in all.",
    "heat-unmetered": lambda board: f"the heating of {board} is not fitted: that needs real clocks and a power meter",
    "time-left": _time_left,
    # Comparing and sweeping.
    "left-out": lambda strategy, reason: f"{strategy} is left out: {reason}",
    "study-run": lambda number, runs, turn, name, left_s: (
        f"Run {number} of {runs}: {name}, round {turn}{'' if left_s is None else f'; {_time_left(left_s)}'}."
    ),
    "resuming-study": lambda done, total: f"Resuming: {done} of {total} runs are done already.",
    "study-interrupted": lambda: "Interrupted. The same command resumes with the runs that are left.",
    "sweep-stopped": lambda table, done, total: f"the sweep stopped early; {table} holds {done} of {total} points",
}
