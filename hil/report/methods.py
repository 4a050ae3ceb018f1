"""A paragraph on methods, for a paper: the versions, boards, meters and labels behind a result."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from ground.costs.profile import Profile
from ground.station.journal import BoardFacts
from hil.output.format_numbers import counted, duration
from hil.output.plan_names import plan_name
from hil.report.page import LABEL_MEANINGS
from hil.results.mission_verdict import flown_part
from hil.results.run import Run
from hil.results.timeline import FlownTimeline
from hil.results.verdict import labelled
from hil.studies.compare import fairness, wording
from hil.studies.compare.results import Comparison
from protocol.messages.hardware import BoardInfo, MeterInfo
from protocol.plan import Camera

PROJECT = "smec-testbed"
NAMED_FAULTS = 6  # A table of link changes may give hundreds.
LIBRARIES = ("python", "numpy", "cvxpy", "clarabel", "zstandard")
QUIET = "in which nothing moved and each satellite was taken to idle"
CLOCKS = {
    "hardware": "clock set through cpufreq",
    "emulated": "paced to emulate each clock",
    "simulated": "a virtual board",
}


def run_methods(run: Run) -> str:
    verb = "simulated" if run.header.simulated else "flew"
    return " ".join([f"We {verb} {plan_name(run.plan)}, with {_versions(run.header.software)}.", *_setup(run)])


def comparison_methods(comparison: Comparison, first: Run | None) -> str:
    """`first` is the comparison's first run, which describes the bench. It is None if that folder is gone.

    The tables and figures go into a paper without the report's verdict, so unequal terms are stated here too.
    """
    entries = wording.flown(comparison)
    whole = sum(flight.complete for entry in comparison.strategies for flight in entry.flights)
    parts = [
        f"We compared {counted(len(entries), 'plan')} ({', '.join(entry.title for entry in entries)}) in "
        f"{counted(whole, 'complete run')}, {'simulated' if comparison.simulated else 'flown in turns on one bench'}.",
        f"Figures are means over the runs, with {100 * comparison.confidence:g} % confidence intervals by Student's t."
        if comparison.has_intervals
        else wording.SINGLE_RUNS,
    ]
    if not comparison.complete:
        parts.append("Other runs were not finished or lost images, and are left out.")
    if unequal := fairness.differences(comparison, entries):
        parts.append(f"The comparison is not like for like: {'; '.join(unequal)}.")
    if first is None:
        return " ".join([*parts, "The runs' folders are gone, so the versions, boards and meters are not known."])
    parts += [f"The runs used {_versions(first.header.software)}.", _task(first), *_bench(first, comparison.repeats)]
    if timeline := first.outcome.timeline:
        parts += _mission(first, timeline)
        if timeline.skipped_s and not comparison.simulated:
            parts.append(f"The bench skipped the quiet hours, {QUIET}.")
    labels = {result.label for entry in entries for result in entry.results.values()}
    return " ".join([*parts, _meanings(labels)])


def calibration_methods(profile: Profile) -> str:
    parts = [
        f"We calibrated with {_versions(profile.software)}, on {profile.imagery.description}, as images of "
        f"{_image(profile.camera)}{', measuring each point once' if profile.quick else ''}."
    ]
    for board in profile.boards:
        codecs = " and ".join(sorted({point.codec for point in board.points}))
        meter = f"came from {_meter(board.info.meter)}" if board.info.meter else "was modelled, for want of a meter"
        parts.append(
            f"The board {board.name} was {_board(board.info)}. It compressed with {codecs or 'no codec'} in "
            f"{counted(len(board.samples), 'sample')}, of which {sum(bool(s.set_aside) for s in board.samples)} were "
            f"set aside. Its cycles are {board.info.cycles_label} ({board.info.cycles_method}), and its power {meter}."
        )
        if board.thermal:
            seconds = len(board.heat_samples)
            parts.append(f"A first-order thermal model was fitted to {seconds} s of its heating and cooling.")
    labels = {label for board in profile.boards for label in (board.info.cycles_label, board.power_label)}
    return " ".join([*parts, "Each model is judged by its error on points held out of its fit.", _meanings(labels)])


def _setup(run: Run) -> Iterator[str]:
    summary = run.outcome
    labels, hours = summary.labels, summary.timeline
    yield _task(run)
    yield from _bench(run)
    if hours:
        yield from _mission(run, hours)
        if hours.skipped_s and not summary.simulated:
            yield f"The bench flew {flown_part(hours)}, and skipped the rest, {QUIET}."
    if faults := [fault.spec for fault in run.header.faults]:
        more = f", and {len(faults) - NAMED_FAULTS} more" if len(faults) > NAMED_FAULTS else ""
        yield f"The run was given {counted(len(faults), 'fault')} to inject: {', '.join(faults[:NAMED_FAULTS])}{more}."
    if summary.missing:
        yield f"Only {summary.images_delivered} of {counted(summary.images_planned, 'image')} arrived."
    kinds = {
        "latency": labels.latency_s,
        "processing energy": labelled(summary, "processing", labels.energy_j.processing),
        "link energy": labels.energy_j.scatter,
        "image quality": summary.psnr_db.overall and labels.psnr_db,
        "stored data": hours and hours.labels.stored_bits,
        "charge": hours and hours.emptiest and hours.labels.charge_wh,
        "temperature": hours and hours.hottest and hours.labels.temperature_c,
        "every prediction": labels.predicted_latency_s,
    }
    yield f"As to their origin, {'; '.join(f'{name} is {label}' for name, label in kinds.items() if label)}."
    used = {labels.latency_s, labels.energy_j.processing, labels.energy_j.scatter, labels.psnr_db, labels.cycles}
    yield _meanings({*used, labels.predicted_latency_s, *(kind for mix in labels.shares.values() for kind in mix)})


def _task(run: Run) -> str:
    plan = run.plan
    pixels = "" if run.header.simulated else f", taken from {run.header.images}"
    screening = f" Before compressing, workers ran the screening step {plan.screening}." if plan.screening else ""
    return (
        f"A ring of {counted(len(plan.satellites), 'satellite')} had to deliver {counted(plan.images, 'image')} of "
        f"{_image(plan.camera)} in {counted(len(plan.frames), 'frame')}{pixels}; the codec was {plan.codec}.{screening}"
    )


def _mission(run: Run, timeline: FlownTimeline) -> Iterator[str]:
    stations = run.plan.environment.stations if run.plan.environment else ()
    yield f"The mission had {counted(len(run.tasks), 'task')} and {counted(len(stations), 'ground station')}."
    if window := timeline.window:
        yield f"Only its window from {duration(window.from_s)} to {duration(window.until_s)} was flown."
    if timeline.emptiest:
        yield "Batteries were ideal, and their model has not been validated."
    if timeline.hottest:
        yield "Temperatures came from a first-order model."


def _bench(run: Run, rounds: int = 1) -> Iterator[str]:
    """In a comparison of several `rounds`, `run` is the first, and the seed rises by one each round."""
    header, boards, seed = run.header, run.outcome.mission.boards, run.header.seed or 0
    counted_as = f"{boards:g} {'board' if boards == 1 else 'boards'}"
    if header.simulated:
        costs = "a calibrated profile" if run.plan.profile else "the paper's models"
        seeds = f"seed {seed}" if rounds == 1 else f"seeds {seed} to {seed + rounds - 1}, one for each round"
        yield (
            f"No board or meter was used: the flight code ran on a simulated clock ({seeds}), with "
            f"all costs from {costs}, and a satellite's computer counted as {counted_as}."
        )
        return
    facts = [agent.description.board for agent in run.log.boards.values()]
    kinds = "; ".join(f"{count} on {kind}" for kind, count in Counter(map(_board, facts)).items())
    yield f"The satellites ran as agents on {counted(len({board.host_id for board in facts}), 'host')}: {kinds}."
    yield (
        f"A satellite's computer counted as {counted_as} of that kind, and a second of the mission took "
        f"{header.time_scale:g} s on the bench. Links were emulated at the plan's rates."
    )
    if methods := sorted({row.cycles_method for row in run.satellites if row.cycles}):
        yield f"Cycles are {run.outcome.labels.cycles}: {'; '.join(methods)}."
    if meters := Counter(_meter(host.meter) for host in run.meters):
        read = "; ".join(f"on {counted(count, 'host')} by {meter}" for meter, count in meters.items())
        yield f"Power was read {read}. Processing energy is what lay above the idle baseline."
        if len(facts) > sum(len(host.satellites) for host in run.meters):
            yield "Where there was no meter, it is the paper's cubic power law on the cycles taken."
    else:
        yield "No meter was read: processing energy is the paper's cubic power law on the cycles taken."


def _versions(software: Mapping[str, str]) -> str:
    libraries = ", ".join(f"{name} {software[name]}" for name in LIBRARIES if name in software)
    return f"{PROJECT} {software.get(PROJECT, 'of an unknown version')}" + (f" ({libraries})" if libraries else "")


def _image(camera: Camera) -> str:
    size = f"{camera.width_px} \N{MULTIPLICATION SIGN} {camera.height_px}"
    return f"{size} pixels ({counted(camera.bands, 'band')} of {camera.bits_per_sample} bits)"


def _board(board: BoardFacts | BoardInfo) -> str:
    details = (counted(board.cores, "core"), board.power_mode, CLOCKS[board.frequency_control])
    return f"{board.model or board.machine} ({', '.join(filter(None, details))})"


def _meter(meter: MeterInfo) -> str:
    return (
        f"{meter.name} ({meter.label}; a value every {meter.interval_s:.2g} s, with a stated error of "
        f"{100 * meter.relative_error:.2g} %), which covers {meter.covers}"
    )


def _meanings(labels: Iterable[str | None]) -> str:
    used = set(labels)
    return (
        f"Here {'; '.join(f'{label} means {meaning}' for label, meaning in LABEL_MEANINGS.items() if label in used)}."
    )
