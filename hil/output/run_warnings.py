"""The sentence for each warning about a run, by its code. Each takes the warning's fields."""

from collections.abc import Callable, Sequence

from hil.output.format_numbers import counted, duration, figure, plural

LISTED = 8


def _named(satellites: Sequence[int]) -> str:
    rest = f" and {len(satellites) - LISTED} more" if len(satellites) > LISTED else ""
    return f"{plural(len(satellites), 'satellite')} {', '.join(map(str, satellites[:LISTED]))}{rest}"


def _others(satellites: Sequence[int], worst: int) -> str:
    others = [n for n in satellites if n != worst]
    return f", and {_named(others)} also broke it" if others else ""


RUN_WARNINGS: dict[str, Callable[..., str]] = {
    "partial": lambda: "this run is partial: its record stops before its end, so its totals may be too low",
    "host-overloaded": lambda share, time_scale: (
        f"THE HOST DID NOT KEEP UP: the emulator, not the plan, set {100 * share:.0f} % of the latency. "
        f"Do not use these latencies; run again with --time-scale {time_scale:g}"
    ),
    "workers-starved": lambda satellites, slowdown: (
        f"the workers of {_named(satellites)} waited for a CPU: jobs took up to {slowdown:.1f} times as long as their "
        "own work. Stop other programs, or raise --time-scale"
    ),
    "energy-distorted": lambda: (
        "do not use this run's metered energy: a host that is late changes what the meters read, by more than their "
        "stated uncertainty"
    ),
    "other-bench": lambda text: text,
    "trouble": lambda time_s, what: f"the ring had trouble that was not injected; first, at {time_s:.1f} s, {what}",
    "too-few-boards": lambda boards, needed: (
        f"the work needs {counted(needed, 'board')} in a satellite and had {boards:g}, so it queued, and the latency "
        f"grows with the length of the task; set cpu.boards = {needed}"
    ),
    "latency-bound": lambda frames, first_frame, bound_s: (
        f"{counted(frames, 'frame')} broke the mission's latency bound of {bound_s:.3g} s, first frame {first_frame}"
    ),
    "quality-floor": lambda segments, floor_db: (
        f"{counted(segments, 'strip')} fell under the floor of {floor_db:g} dB; see psnr_db in segments.csv"
    ),
    "energy-budget": lambda satellite, energy_j, budget_j: (
        f"satellite {satellite} broke its energy budget: it spent {figure(energy_j)} J of {figure(budget_j)} J; "
        "see energy.csv"
    ),
    "missed-deadline": lambda tasks: (
        f"{counted(len(tasks), 'task')} missed the deadline: {', '.join(tasks[:LISTED])}; see tasks.csv"
    ),
    "battery-floor": lambda satellites, worst, short_wh: (
        f"the battery of satellite {worst} went {figure(short_wh)} Wh under its floor{_others(satellites, worst)}; "
        "see timeline.csv"
    ),
    "too-hot": lambda satellites, worst, over_k: (
        f"satellite {worst} went {figure(over_k)} K over its temperature limit{_others(satellites, worst)}; "
        "see timeline.csv"
    ),
    "halted": lambda satellites: (
        f"{_named(satellites)} stopped compressing for a low battery or for heat, so the flight left its plan"
    ),
    "missed-downlink": lambda times, first_s, on_bench: (
        f"data missed its planned downlink {counted(times, 'time')}, first at {duration(first_s)} of the mission"
        + (
            ". A late host can cause that as well as slow work: see if a larger --time-scale ends it"
            if on_bench
            else ""
        )
    ),
    "no-state": lambda satellites: f"{_named(satellites)} never reported charge, temperature or stored data",
    "no-clock-level": lambda satellites: (
        f"{_named(satellites)} had no clock level within a factor of 2 of the plan's, so energy and latency are not "
        "those of this plan; set cpu.min_frequency_ghz, or plan from a profile of these boards"
    ),
    "wrong-clock": lambda satellites, set_hz, found_hz: (
        f"the clock of {_named(satellites)} was not the one that was set: satellite {satellites[0]} ran at "
        f"{found_hz / 1e6:.4g} MHz for {set_hz / 1e6:.4g} MHz; see readings.csv and segments.csv"
    ),
    "throttled": lambda satellites: f"{_named(satellites)} throttled, and so ran below the planned clock for a time",
    "under-voltage": lambda satellites: f"{_named(satellites)} had under-voltage; check the power supply",
    "meter": lambda satellites, text: f"the meter of {_named(satellites)}: {text}",
    "telemetry-lost": lambda satellites: (
        f"some telemetry of {_named(satellites)} never reached the ground, so the totals are too low"
    ),
    "stopped": lambda satellites: (
        f"{_named(satellites)} stopped in mid-run; what was done in the last moments before that may be uncounted"
    ),
}
