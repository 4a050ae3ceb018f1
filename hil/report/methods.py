"""A paragraph on methods, for a paper: the versions, boards, meters and labels behind a result."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from ground.costs.profile import Profile
from ground.station.journal import BoardFacts
from hil.output.format_numbers import counted, duration
from hil.output.plan_names import plan_name
from hil.results.run import Run
from hil.results.timeline import FlownTimeline
from hil.results.verdict import labelled
from hil.studies.compare.results import Comparison
from protocol.messages.hardware import BoardInfo, MeterInfo
from protocol.plan import Camera

PROJECT = "smec-testbed"
LIBRARIES = ("python", "numpy", "cvxpy", "clarabel", "zstandard")
CLOCKS = {
    "hardware": "clock set through cpufreq",
    "emulated": "paced to emulate each clock",
    "simulated": "a virtual board",
}
MEANINGS = {
    "measured": "read from a real clock, counter or sensor",
    "estimated": "a measurement passed through an assumption, such as CPU time multiplied by a nominal clock",
    "simulated": "from a virtual board or a simulated run",
    "modelled": "computed",
    "mixed": "a sum of several kinds",
}


def run_methods(run: Run) -> str:
    verb = "simulated" if run.header.simulated else "flew"
    return " ".join([f"We {verb} {plan_name(run.plan)}, with {_versions(run.header.software)}.", *_setup(run)])


def comparison_methods(comparison: Comparison, first: Run | None) -> str:
    """`first` is its first run, which tells the bench. None if that folder is gone."""
    plans = [entry.title for entry in comparison.strategies if entry.results]
    whole = sum(flight.complete for entry in comparison.strategies for flight in entry.flights)
    text = (
        f"We compared {counted(len(plans), 'plan')} ({', '.join(plans)}) in {counted(whole, 'complete run')}, "
        f"{'simulated' if comparison.simulated else 'flown in turns on one bench'}. Figures are means over the runs, "
        f"with {100 * comparison.confidence:g} % confidence intervals by Student's t."
    )
    if first is None:
        return f"{text} The runs' folders are gone, so the versions, boards and meters are not known."
    labels = {result.label for entry in comparison.strategies for result in entry.results.values()}
    used = f"The runs used {_versions(first.header.software)}."
    return " ".join([text, used, _task(first), *_bench(first), _meanings(labels)])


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
        yield from _hours(run, hours)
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
    yield _meanings({*used, labels.predicted_latency_s, *labels.shares.get("processing", ())})


def _task(run: Run) -> str:
    plan = run.plan
    pixels = "" if run.header.simulated else f", taken from {run.header.images}"
    return (
        f"A ring of {counted(len(plan.satellites), 'satellite')} had to deliver {counted(plan.images, 'image')} of "
        f"{_image(plan.camera)} in {counted(len(plan.frames), 'frame')}{pixels}; the codec was {plan.codec}."
    )


def _hours(run: Run, timeline: FlownTimeline) -> Iterator[str]:
    stations = run.plan.environment.stations if run.plan.environment else ()
    yield f"The mission had {counted(len(run.tasks), 'task')} and {counted(len(stations), 'ground station')}."
    if window := timeline.window:
        yield f"Only its window from {duration(window.from_s)} to {duration(window.until_s)} was flown."
    if not run.header.simulated:
        span_s = timeline.end_s - timeline.begin_s
        yield (
            f"The bench flew {duration(span_s - timeline.skipped_s)} of {duration(span_s)}, and skipped the rest, in "
            "which nothing moved and each satellite was taken to idle."
        )
    if timeline.emptiest:
        yield "Batteries were ideal, and their model has not been validated."
    if timeline.hottest:
        yield "Temperatures came from a first-order model."


def _bench(run: Run) -> Iterator[str]:
    header, boards = run.header, f"{run.outcome.mission.boards:g}"
    if header.simulated:
        costs = "a calibrated profile" if run.plan.profile else "the paper's models"
        yield (
            f"No board or meter was used: the flight code ran on a simulated clock (seed {header.seed or 0}), with "
            f"all costs from {costs}, and a satellite's computer counted as {boards} boards."
        )
        return
    facts = [agent.description.board for agent in run.log.boards.values()]
    kinds = "; ".join(f"{count} on {kind}" for kind, count in Counter(map(_board, facts)).items())
    yield f"The satellites ran as agents on {counted(len({board.host_id for board in facts}), 'host')}: {kinds}."
    yield (
        f"A satellite's computer counted as {boards} such boards, and a second of the mission took "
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
    return f"Here {'; '.join(f'{label} means {meaning}' for label, meaning in MEANINGS.items() if label in used)}."
